"""What is refused, before any motor turns."""

import re
import socket
import time

import pytest

from saloc_torch.errors import SalocError
from saloc_torch.experiments.fly import Flight, FlySettings, scripted_target
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian import preflight
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.simulation.scenarios import resolve


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(preflight, "LONGEST_WAIT", 1.5)


@pytest.fixture
def silent_uri():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        yield f"udp://127.0.0.1:{listener.getsockname()[1]}"


def assert_refused(world, drone, message, *source, **settings):
    with pytest.raises(SalocError, match=message):
        world.fly(drone, *source, **settings)
    assert drone["thrust"].max() == 0
    assert not world.folder.exists()


@pytest.mark.parametrize(
    ("emulated", "message"),
    [
        ({"faults": ["battery"]}, "battery has 3.20 V"),
        ({"faults": ["diverge"]}, "has not converged"),
        ({"start": (2.5, 0)}, "outside the fence"),
        ({"latency": 0.3}, "round trip"),
        ({"parameters": ["stabilizer.estimator=1"]}, "stabilizer.estimator is 1, not 2"),
    ],
)
def test_a_drone_that_is_not_ready_stays_down(world, emulated, message):
    drone = world.add_drone(**emulated)
    assert_refused(world, drone, f"{drone.uri} is not ready to fly: .*{message}")


def test_a_locked_drone_must_be_restarted(world):
    drone = world.add_drone()
    drone.body.supervisor.emergency_stop = True
    assert_refused(world, drone, "restart it")


def test_parameters_left_by_another_program_are_put_right_and_restored(world):
    drone, in_flight = (
        world.add_drone(True, parameters=["stabilizer.controller=4", "flightmode.althold=1"]),
        {},
    )
    before = dict(drone.body.parameters)
    world.after("Tracking.", 0, lambda: in_flight.update(drone.body.parameters))
    outcome = world.fly(drone, duration=0.1)
    assert outcome.ending == ("finished", "")
    assert in_flight == before | {"stabilizer.controller": 1, "flightmode.althold": 0}
    assert drone.body.parameters == before
    assert f"{drone.uri} has stabilizer.controller at 4. It is set to 1 for this flight." in outcome.times
    drone.assert_landed()


def test_firmware_older_than_the_thrust_curve_is_refused(world):
    drone = world.add_drone(firmware="2025.09 +37")
    assert_refused(world, drone, r'has firmware 2025.09 \+37, .* from 2025.12.1 on.* `firmware: "2025.09"`')


@pytest.mark.parametrize(
    ("firmware", "profile", "warned"),
    [
        ("2025.09 +37", {"firmware": "2025.09"}, False),
        ("2024.2", {"thrust_gain": 1.2e5}, False),
        ("NA", {}, True),
    ],
)
def test_other_firmware_flies_with_its_own_curve_or_a_warning(world, firmware, profile, warned):
    drone = world.add_drone(firmware=firmware, parameters=["stabilizer.controller=2"])
    outcome = world.fly(drone, drone={"name": "cf21", **profile}, dry_run=True, duration=0.1)
    assert outcome.summary["status"] == "finished"
    assert any("names no firmware release (NA)" in event for event in outcome.times) == warned


def test_two_drones_must_stand_apart(world):
    pursuer, target = world.add_drone(), world.add_drone(start=(0.2, 0))
    assert_refused(world, pursuer, "take-off needs 0.6 m", target_uri=target.uri)


def test_a_source_on_the_wrong_clock_is_noticed(world):
    class Source:
        def read(self):
            return [(time.time(), (1, 0, 1))]

    assert_refused(world, world.add_drone(), "time.monotonic", Source())


def test_a_drone_that_never_answers_is_named(silent_uri):
    with pytest.raises(
        SalocError, match=re.escape(f"Cannot connect to {silent_uri} within 0.3 s: no answer")
    ):
        Link(silent_uri, 0.3, Clock())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"uri": "tcp://127.0.0.1:1"}, "not a Crazyflie URI"),
        ({"uri": "udp://127.0.0.1"}, "not a Crazyflie URI"),
        ({"uri": ""}, "not a Crazyflie URI"),
        ({"drone": "crazysin"}, "Did you mean 'crazysim'"),
        ({"drone": {"name": "cf21", "mas": 0.03}}, "Did you mean 'mass'"),
        ({"drone": {"name": "cf21", "mass": 0.3}}, "cannot fly 0.3 kg"),
        ({"drone": {"name": "cf21", "firmware": 2025.1}}, "a release in quotes"),
        ({"mpc": {"model": {"mass": 0.03}}}, "the mass is the profile's"),
        ({"scenario": "sinusoid"}, r"sinusoid does not fit the fence .* after 8\.8 s"),
        ({"safety": {"fence_high": (2, 2, 0.3)}}, "must span"),
        ({"listen": True}, "need a target_uri"),
        ({"source": "mocap"}, "file.py:Class"),
        ({"source": "collections:Counter"}, "needs a method read"),
        ({"source": "collections:Counter", "offset": 0.1}, "offset must be at least 0.35"),
        ({"source": "collections:Counter", "method": "optimal"}, "whose plan is known"),
    ],
)
def test_bad_settings_are_refused_before_connecting(silent_uri, settings, message):
    with pytest.raises(SalocError, match=message):
        Flight(FlySettings(**{"uri": silent_uri, **settings}))


@pytest.mark.parametrize("scenario", ["lemniscate", "star", "lissajous", "letters", "star-lissajous"])
def test_the_default_fence_fits_the_closed_curves(silent_uri, scenario):
    settings = FlySettings(uri=silent_uri, scenario=scenario)
    assert (
        scripted_target(
            resolve(scenario), settings, Envelope(settings.safety, settings.mpc.max_tilt)
        ).duration
        == 90
    )
