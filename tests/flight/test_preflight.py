"""What is refused, before any motor turns."""

import re
import socket
import time

import pytest

from saloc_torch.errors import SalocError
from saloc_torch.experiments.fly import Flight, FlySettings
from saloc_torch.experiments.fly_targets import scripted_target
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
    ],
)
def test_a_drone_that_is_not_ready_stays_down(world, emulated, message):
    drone = world.add_drone(**emulated)
    assert_refused(world, drone, f"{drone.uri} is not ready to fly: .*{message}")


def test_a_locked_drone_must_be_restarted(world):
    drone = world.add_drone()
    drone.body.interlocks.locked = True
    assert_refused(world, drone, "restart it")


def test_a_flight_mode_left_by_another_client_is_noticed(world):
    drone = world.add_drone()
    drone.emulator.services.parameters.values["flightmode.althold"] = 1
    assert_refused(world, drone, "flightmode.althold is 1, not 0")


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
