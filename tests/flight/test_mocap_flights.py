"""Flights on nothing but forwarded poses, through the real motion capture client and radio driver."""

import numpy as np
import pytest

from saloc_torch import Flight, FlySettings, SalocError

pytestmark = pytest.mark.filterwarnings("ignore:The target's sightings have stopped")


def add_drone(world, **settings):
    return world.add_drone(radio=True, mocap=True, mass_error=0.15, latency=0.04, **settings)


def chase(world, drone, mocap=(), **settings):
    mocap = {"uri": drone.emulator.cameras.server.uri, "body": "cf1", "target": "rover", **dict(mocap)}
    return world.fly(drone, mocap=mocap, **settings)


@pytest.mark.slow
def test_it_follows_a_ground_robot_through_gaps_and_passing_faults(world):
    drone = add_drone(world, heading=170, cameras={"gaps": True, "up": "y", "rover_pace": 0.5})
    before = dict(drone.body.parameters)
    faults = {"body-hidden": 0.2, "body-flipped": 0.8, "body-frozen": 0.2, "bodies-swapped": 0.2}
    for start, (name, duration) in enumerate(faults.items(), 1):
        world.after("Tracking.", start, lambda fault=(name, duration): drone.body.suffer(*fault))
    outcome = chase(world, drone, {"up": "y"}, duration=5, method="adaptive")
    assert outcome.ending == ("finished", "")
    times = outcome.started + outcome.trace["t"][100:]
    points = np.array([drone.emulator.cameras.rover(time) for time in times]) + np.array([0, 0, 0.4])
    assert np.linalg.norm(drone.at(times) - points, axis=1).mean() < 0.04
    assert np.abs(drone.at(times, "yaw")).max() < 0.15
    drone.assert_landed()
    assert drone.body.parameters == pytest.approx(before)


@pytest.mark.parametrize(
    ("fault", "reason", "impact"),
    [
        ("body-frozen", "cf1 is frozen", 0.8),
        ("body-flipped", "flipped", 0.4),
    ],
)
@pytest.mark.slow
def test_a_fault_that_stays_means_a_landing(world, fault, reason, impact):
    drone = add_drone(world, cameras={"rover_pace": 0})
    world.after("Moving to the start.", 0, lambda: drone.body.suffer(fault))
    status, said = chase(world, drone).ending
    assert status == "aborted" and reason in said
    drone.assert_landed(impact)


@pytest.mark.parametrize("mocap", [False, True])
@pytest.mark.slow
def test_with_no_noise_it_takes_off_hovers_and_lands(world, mocap):
    if mocap:
        drone = add_drone(world, noise=0, cameras={"noise": 0, "rover_pace": 0, "multicast": True})
        outcome = chase(world, drone, duration=0.5)
    else:
        drone = world.add_drone(noise=0, mass_error=0.15)
        outcome = world.fly(drone, scenario=np.array([[time, 0, 0, 0.4] for time in range(4)]), duration=0.5)
    assert outcome.ending == ("finished", "") and not any("Holding" in event for event in outcome.times)
    drone.assert_landed()


@pytest.mark.slow
def test_it_gives_way_to_a_further_rigid_body(world):
    drone = add_drone(world)
    goal = np.array([[time, -0.6, 0.76, 0.6] for time in range(9)])  # the rover passes it after 3 s
    mocap = {"target": None, "others": ["rover"], "pillars": True}
    outcome = chase(world, drone, mocap, scenario=goal, avoid={"distance": 0.5}, duration=4)
    times = outcome.started + outcome.trace["t"]
    rover = np.array([drone.emulator.cameras.rover(time)[:2] for time in times])
    assert outcome.ending == ("finished", "")
    assert np.linalg.norm(rover - goal[0, 1:3], axis=1).min() < 0.1
    assert 0.45 < np.linalg.norm(rover - drone.at(times, "x y"), axis=1).min() < 0.7
    drone.assert_landed()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"avoid": None}, "go together"),
        ({"avoid": {"distance": 0.1}}, "at least"),
        ({"target_uri": "usb://1"}, "second"),
    ],
)
def test_further_bodies_need_a_distance_and_a_lone_drone(settings, cause):
    usual = {"uri": "usb://0", "mocap": {"uri": "vrpn://pc", "others": ["hat"]}, "avoid": {"distance": 0.5}}
    with pytest.raises(SalocError, match=cause):
        FlySettings(**usual | settings)


def test_an_estimate_that_is_frozen_from_the_start_does_not_pass_for_one_with_no_noise(world):
    drone = world.add_drone(noise=0, faults=["freeze"])
    status, said = world.fly(drone).ending
    assert status == "aborted" and "stands still at a thrust" in said
    assert drone["z"].max() < 1 and drone.rows[-1].z == 0


@pytest.mark.slow
def test_two_drones_get_their_own_poses_and_land_on_them_without_the_tracker(world):
    pursuer, target = add_drone(world), add_drone(world, start=(1, 0))
    world.after("Moving to the start.", 0, world.kill_tracker)
    hover = np.array([[time, 1, 0, 0.35] for time in range(4)])
    outcome = chase(world, pursuer, {"target": "cf2"}, target_uri=target.uri, scenario=hover)
    assert outcome.summary["landed"] == {"pursuer": True, "target": True}
    pursuer.assert_landed()
    target.assert_landed()


@pytest.mark.parametrize(
    ("mistake", "reason"),
    [
        ({"cameras": {"up": "y"}, "wind": (0, -1, 0)}, "give --mocap.up y"),
        ({"cameras": {"heading_error": -90}}, "to the right of the pursuer's nose"),
        (
            {"faults": ["bodies-swapped"], "cameras": {"rover_pace": 0}},
            "rover did, so the rigid bodies seem to be swapped",
        ),
    ],
)
def test_a_mistake_shows_in_the_first_centimetres(world, mistake, reason):
    drone = add_drone(world, **mistake)
    status, said = chase(world, drone, {"target": None}).ending
    assert status == "aborted" and reason in said
    assert np.ptp(drone["x y z"], axis=0).max() < 0.2 and drone.body.airframe.hardest_impact < 0.7
    assert drone.rows[-1].z == 0 and drone.rows[-1].thrust < 1e-3


@pytest.mark.parametrize(
    ("mistake", "reason"),
    [
        ({"cameras": {"up": "y"}, "start": (0, 1)}, "height of -1.00 m. The stream seems to have y up"),
        ({"cameras": {"up": "y"}, "start": (0, -1)}, "height of 1.00 m. The stream seems to have y up"),
        ({"faults": ["bodies-swapped"]}, "cf1 is moving"),
    ],
)
def test_a_mistake_shows_before_arming(world, monkeypatch, mistake, reason):
    monkeypatch.setattr("saloc_torch.flight.guardian.preflight.LONGEST_WAIT", 1.5)
    drone = add_drone(world, **mistake)
    with pytest.raises(SalocError, match=reason):
        chase(world, drone, {"target": None})
    assert drone["thrust"].max() == 0 and drone.body.parameters["stabilizer.estimator"] == 1


def test_a_flow_deck_over_a_real_target_gets_a_warning(world):
    drone = add_drone(world, parameters=["deck.bcFlow2=1"])
    mocap = {"uri": drone.emulator.cameras.server.uri, "body": "cf1", "target": "rover"}
    with Flight(FlySettings(uri=drone.uri, method="hold", mocap=mocap), clock=world) as flight:
        assert "has a Flow deck" in flight.describe()


def test_a_rigid_body_is_the_only_target():
    with pytest.raises(SalocError, match="Give one target"):
        FlySettings(uri="usb://0", source="lab.py:Hat", mocap={"uri": "vrpn://pc", "target": "hat"})
