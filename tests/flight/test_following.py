"""Flights that follow at a distance, face their target, and go round obstacles."""

import math

import fly_tracking
import numpy as np
import pytest

from saloc_torch import Flight, FlySettings, SalocError


def line(start, end, seconds):
    return np.column_stack((np.linspace(0, seconds, 50), np.linspace(start, end, 50)))


def test_an_agile_drone_keeps_its_distance_and_faces_its_target_across_a_half_turn(world):
    drone = world.add_drone(mass_error=0.15, latency=0.04, start=(0.9, -0.8))
    passing = line((0, -1, 0.5), (0, 1, 0.5), 4)
    follow = {"distance": 0.8, "height": 0.2, "face": True}
    outcome = world.fly(drone, scenario=passing, duration=4, follow=follow, mpc={"preset": "agile"})
    assert outcome.ending == ("finished", "")
    late = outcome.trace["t"] > 2
    away, times = outcome.misses(drone)[late], outcome.started + outcome.trace["t"][late]
    assert np.hypot(*away[:, :2].T) == pytest.approx(0.8, abs=0.04)
    assert away[:, 2] == pytest.approx(0.2, abs=0.02)
    yaw = np.interp(times, drone["t"], np.unwrap(drone["yaw"]))
    assert np.abs(np.angle(np.exp(1j * yaw) / -(away[:, 0] + 1j * away[:, 1]))).max() < math.radians(8)
    assert np.ptp(np.unwrap(drone["yaw"])[drone["t"] > outcome.started] // math.pi) == 1
    assert np.abs(np.diff(np.unwrap(drone["yaw"]))).max() < 0.02 * math.radians(180)
    assert drone.rows[-1].yaw == pytest.approx(math.remainder(yaw[-1], math.tau), abs=0.5)  # no turn to land
    drone.assert_landed()
    assert FlySettings.load(world.folder / "settings.yaml").mpc.command_weights == pytest.approx(
        world.flight._plan.drones[0].problem.command_weights
    )


@pytest.mark.slow
def test_an_agile_drone_comes_to_rest_after_a_gust(tmp_path):
    first, second = fly_tracking.swings_after_a_gust(tmp_path / "run", seconds=2)
    assert first > 15 and second < 3


def test_a_second_drone_is_followed_at_its_own_height(world):
    pursuer, target = world.add_drone(start=(-0.4, 0)), world.add_drone(start=(0.6, 0))
    scenario = line((-1.2, 0, 0.5), (-1.2, 0.6, 0.5), 2)  # its way to the start passes the pursuer
    follow = {"distance": 0.7, "keep_away": 0.4, "caution": 0}  # a new predictor's radius would add to it
    outcome = world.fly(pursuer, target_uri=target.uri, scenario=scenario, follow=follow)
    assert outcome.ending == ("finished", "")
    assert np.linalg.norm(pursuer["x y z"] - target["x y z"], axis=1).min() > 0.3
    apart = pursuer.at(outcome.started + 1.9) - target.at(outcome.started + 1.9)
    assert (math.hypot(*apart[:2]), apart[2]) == pytest.approx((0.7, 0), abs=0.08)
    pursuer.assert_landed()
    target.assert_landed()


def test_obstacles_are_kept_out_of_on_the_way_to_the_start_and_in_landing(world):
    drone = world.add_drone(mass_error=0.15, latency=0.04, start=(-1, 0.05))
    obstacles = [{"at": (-0.3, 0), "radius": 0.25}, {"at": (0.6, 0, 0.1), "radius": 0.25}]
    hover = line((0.6, 0, 0.7), (0.6, 0, 0.7), 4)
    outcome = world.fly(drone, scenario=hover, duration=4, obstacles=obstacles)
    assert outcome.ending == ("finished", "")
    assert np.linalg.norm(outcome.misses(drone)[-1]) < 0.1
    for each in world.flight.settings.obstacles:
        assert each.clearance(drone["x y z"]).min() > -0.01
    drone.assert_landed()


def test_a_drone_under_an_obstacle_stays_down(world):
    with pytest.raises(SalocError, match=r"obstacle at \(0.0, 0.0, 0.5\) is in the pursuer's way"):
        world.fly(world.add_drone(), obstacles=[{"at": (0, 0, 0.5), "radius": 0.1}])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"follow": {"distance": 1}, "offset": 0.5}, "follow takes the place of offset"),
        ({"follow": {"distance": 1}, "target_uri": "usb://1"}, "follow.keep_away, or follow.height"),
        ({"follow": {"height": 1}}, "A pursuer over lemniscate does not fit"),
        ({"obstacles": [{"at": (0, 0), "radius": 1.5}], "target_uri": "usb://1"}, "second drone would fly"),
        ({"vehicle": "unicycle", "learn_model": False}, "crazyflie"),
    ],
)
def test_what_cannot_be_flown_is_refused_before_connecting(settings, message):
    with pytest.raises(SalocError, match=message):
        Flight(FlySettings(uri="usb://0", duration=5, **settings))


def test_a_gap_in_a_recording_causes_no_leap_in_flight(world):
    drone, walk = world.add_drone(start=(-1.0, 0.0)), line((-0.7, 0, 0.6), (0.9, 0, 0.6), 4)
    outcome = world.fly(drone, scenario=walk[(walk[:, 0] < 1.5) | (walk[:, 0] > 2.3)], duration=3.8)
    trace = outcome.trace
    assert outcome.ending == ("finished", "") and trace["t"][-1] > 3.5
    assert np.abs(trace["forecast_x"] - (-0.7 + 0.4 * (trace["t"] + 1))).max() < 0.6
    assert np.abs(drone.at(outcome.started + trace["t"])[:, 0] - (-0.7 + 0.4 * trace["t"])).max() < 0.5
