"""Flights in which nothing goes wrong, judged on where the drone truly went."""

import math

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from saloc_torch.experiments.fly_settings import FlySettings
from saloc_torch.flight.link.telemetry import Status


def test_adaptive_tracks_the_lemniscate_overweight_and_late(world):
    drone = world.add_drone(drone="crazysim", protocol=7, mass_error=0.15, latency=0.04)
    outcome = world.fly(drone, drone="crazysim", method="adaptive", scenario="lemniscate", duration=10)
    misses = outcome.misses(drone)
    assert outcome.ending == ("finished", "")
    assert np.linalg.norm(misses[250:], axis=1).mean() < 0.05
    assert np.abs(misses[:, 2]).mean() < 0.02
    drone.assert_landed()

    assert outcome.summary["tracking_error"] == pytest.approx(
        np.linalg.norm(misses, axis=1).mean(), abs=0.003
    )
    assert outcome.summary["learned_model"]["mass"] == pytest.approx(1.15 * 0.028, rel=0.01)
    assert outcome.summary["round_trip"] == pytest.approx(0.04, abs=0.005)
    regret = EventAccumulator(str(world.folder)).Reload().Scalars("regret/total")
    assert regret[-1].value == pytest.approx(outcome.summary["regret"], rel=1e-4)
    assert FlySettings.load(world.folder / "settings.yaml").drone == "crazysim"


def test_regret_does_not_charge_an_overweight_drone_for_staying_up(world):
    hover = np.array([[time, 0, 0, 0.5] for time in range(3)])
    outcome = world.fly(world.add_drone(mass_error=0.15, latency=0.04), method="hold", scenario=hover)
    nominal_charge = 100 * (outcome.trace["command_thrust"].mean() - 0.029 * 9.81) ** 2
    assert nominal_charge > 0.15
    assert abs(outcome.summary["average_regret"]) < 0.02 and outcome.summary["mean_cost"] < 0.02


def test_the_papers_mpc_sags_under_the_same_weight(world):
    drone = world.add_drone(mass_error=0.15)
    outcome = world.fly(drone, learn_model=False)
    assert outcome.misses(drone)[-1, 2] < -0.15
    drone.assert_landed()


@pytest.mark.parametrize(
    ("emulated", "named"),
    [
        (
            {"drone": "cf21-brushless", "heading": 170, "start": (0.6, -0.5), "wind": (1.5, -1, 0)},
            "cf21-brushless",
        ),
        ({"drone": "cf21-thrust-upgrade", "protocol": 7, "arming": "manual"}, "cf21"),
        ({"latency": 0.06, "jitter": 0.04, "loss": 0.1, "mass_error": 0.25}, "cf21"),
    ],
    ids=["turned away in wind", "wrong profile on old firmware", "heavy on a bad link"],
)
def test_an_awkward_drone_still_tracks(world, emulated, named):
    drone = world.add_drone(**emulated)
    outcome = world.fly(drone, drone=named, method="optimal")
    assert outcome.ending == ("finished", "")
    assert np.linalg.norm(outcome.misses(drone)[-25:], axis=1).mean() < 0.05
    assert abs(drone.rows[-1].yaw) < 0.1
    assert drone["z"].max() < 1.1
    assert drone.speeds().max() < 1.0
    drone.assert_landed(0.5)


def test_a_track_file_is_followed_to_its_end(world, tmp_path):
    rows = [f"{t / 10},{0.02 * t},0,0.6" for t in range(31)]
    (track := tmp_path / "line.csv").write_text("\n".join(["t,x,y,z", *rows]))
    drone = world.add_drone()
    outcome = world.fly(drone, scenario=str(track), duration=None)
    assert outcome.summary["duration"] == 3 and not any("lost" in event for event in outcome.times)
    assert drone.at(outcome.started + 3) == pytest.approx([0.6, 0, 0.6], abs=0.08)
    drone.assert_landed()


def test_a_dry_run_sends_nothing_to_a_drone_that_arms_itself(world, monkeypatch):
    drone, setpoints = world.add_drone(protocol=7), []
    monkeypatch.setattr(drone.body.commander, "receive", setpoints.append)
    outcome = world.fly(drone, dry_run=True, duration=60)
    assert outcome.ending == ("finished", "This was a dry run.")
    assert outcome.summary["duration"] == 5
    assert not setpoints
    assert drone["thrust"].max() == 0


def test_a_chase_from_below_a_second_drone_keeps_its_separation(world):
    pursuer = world.add_drone(mass_error=0.15, latency=0.04, start=(-0.5, 0))
    target = world.add_drone(drone="cf21-brushless", latency=0.04, start=(0.5, 0), seed=1)
    outcome = world.fly(
        pursuer, target_uri=target.uri, target_drone="cf21-brushless", offset=-0.4, duration=4
    )
    assert outcome.ending == ("finished", "")
    assert np.linalg.norm(pursuer["x y z"] - target["x y z"], axis=1).min() > 0.3

    end = outcome.started + 4
    assert target.at(end) == pytest.approx([math.sin(2.4), math.sin(1.6), 1], abs=0.06)
    assert pursuer.at(end) - target.at(end) == pytest.approx([0, 0, -0.4], abs=0.12)
    pursuer.assert_landed()
    target.assert_landed()


def test_a_drone_that_we_only_listen_to_is_followed_and_left_alone(world, monkeypatch):
    pursuer = world.add_drone(start=(-1.3, 0))
    target, setpoints = (
        world.add_drone(carried=True, arming="manual", latency=0.08, jitter=0.04, loss=0.2),
        [],
    )
    monkeypatch.setattr(target.body.commander, "receive", setpoints.append)
    outcome = world.fly(pursuer, target_uri=target.uri, listen=True, duration=5)
    times = outcome.started + np.arange(3, 5, 0.1)
    assert outcome.ending == ("finished", "")
    assert np.linalg.norm(pursuer.at(times) - target.at(times) - (0, 0, 0.4), axis=1).mean() < 0.06
    assert np.linalg.norm(pursuer["x y z"] - target["x y z"], axis=1).min() > 0.3
    assert not setpoints and not target.rows[-1].status & Status.ARMED
    pursuer.assert_landed()


def test_a_late_and_uneven_source_is_placed_by_its_timestamps(world):
    random, start = np.random.default_rng(0), [math.inf]
    world.after("Tracking.", 0, lambda: start.append(world.now()))

    def position(time):
        return np.array([0.4 * max(time - start[-1], 0) - 0.5, 0.7, 0.5])

    class Camera:
        def read(self):
            time = world.now() - 0.2  # ignoring this delay would cost 8 cm more
            return [(time, position(time))] if random.random() < 0.4 else []

    drone = world.add_drone(start=(-0.5, 0))
    outcome = world.fly(drone, Camera(), method="kalman-cv", duration=4)
    end = outcome.started + 4
    assert outcome.ending == ("finished", "")
    assert outcome.trace["target_x"][-1] == pytest.approx(position(end - 0.02)[0], abs=0.01)
    assert drone.at(end) == pytest.approx(position(end) + np.array([0, 0, 0.4]), abs=0.08)
    drone.assert_landed()
