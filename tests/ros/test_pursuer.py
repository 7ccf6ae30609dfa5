"""A state is checked against itself, on motions whose derivatives are known in closed form."""

import math

import numpy as np
import pytest

pytest.importorskip("rclpy")

from ros_lab import odometry

from saloc_torch.ros.pursuer import STATES, Pursuer


def flight(time, pace=1.0, yaw=2.0, wind=(0, 0)):
    """A drone's state on a figure of eight, tilted as its acceleration, drag and the wind require."""
    rates, sizes = pace * np.array([1, 2, 0.7]), np.array([1, 0.4, 0.2])
    position, velocity = sizes * np.sin(rates * time), sizes * rates * np.cos(rates * time)
    x, y, z = -(rates**2) * position + 0.24 * velocity + (-wind[0], -wind[1], 9.81)
    forward, left = x * math.cos(yaw) + y * math.sin(yaw), y * math.cos(yaw) - x * math.sin(yaw)
    return np.array(
        [*position, *velocity, -math.atan2(left, math.hypot(forward, z)), math.atan2(forward, z), yaw]
    )


def told(pursuer, motion=flight, seconds=3, rate=25, **convention):
    """When it first disagreed, if it did."""
    for time in np.arange(seconds * rate + 1) / rate:
        message = odometry(time, motion(time), **convention)
        pursuer.add(time, message.pose.pose, message.twist.twist)
        if pursuer.disagreement:
            return time
    return None


@pytest.mark.parametrize("twist", ["body", "world", "none"])
@pytest.mark.parametrize("inverted", [False, True])
def test_each_convention_gives_the_true_state(twist, inverted):
    pursuer, sent = Pursuer(twist, inverted, True), twist.replace("none", "zero")
    assert told(pursuer, seconds=2, twist=sent, signs=(1, -1 if inverted else 1, 1)) is None
    state = pursuer.state(2.02, STATES)
    assert state[:3] == pytest.approx(flight(2.02)[:3], abs=1e-3)
    assert state[3:9] == pytest.approx(flight(2)[3:], abs=0.02 if twist == "none" else 1e-9)
    assert np.isnan(pursuer.state(2.3, STATES)).all()


def test_a_robots_speed_and_turn_rate_come_from_its_poses_alone():
    def circle(time):
        return np.array([math.sin(time + 2), -math.cos(time + 2), 0, 0, 0, 0, 0, 0, time + 2])

    pursuer = Pursuer("none", False, False)
    told(pursuer, circle, seconds=1.2)  # its yaw has just passed π
    assert pursuer.state(1.2, ("speed", "turn_rate")) == pytest.approx([1, 1], abs=0.01)


@pytest.mark.parametrize(
    ("believed", "convention", "advice", "within"),
    [
        (("body", False), {"twist": "world"}, "give --twist world", 0.5),
        (("world", False), {}, "give --twist body", 0.5),
        (("body", False), {"twist": "zero"}, "give --twist none", 1),
        (("body", False), {"signs": (1, -1, 1)}, "give --inverted-pitch", 2),
        (("body", True), {}, "give --no-inverted-pitch", 2),
    ],
)
def test_a_wrong_convention_is_named_and_put_right(believed, convention, advice, within):
    pursuer = Pursuer(*believed, True)
    time = told(pursuer, **convention)
    assert time <= within and advice in pursuer.disagreement
    assert pursuer.state(time, STATES[:9]) == pytest.approx(flight(time), abs=0.02)


@pytest.mark.parametrize(
    ("factors", "cause"),
    [
        ((1, 1, 1, 1e3, 1e3, 1e3, 1, 1, 1), "in either frame"),
        ((1, 1, 1, 1, 1, 1, -1, 1, 1), "against its tilt"),
    ],
)
def test_a_state_that_fits_no_convention_is_no_state(factors, cause):
    pursuer = Pursuer("world", False, True)
    time = told(pursuer, lambda time: flight(time) * factors, twist="world")
    assert cause in pursuer.disagreement and np.isnan(pursuer.state(time, STATES)).all()


@pytest.mark.parametrize("seed", range(4))
def test_noise_a_late_velocity_jumps_and_gusts_are_no_disagreement(seed):
    chance = np.random.default_rng(seed)
    pace, yaw, jump = chance.uniform(0.2, 1.5), chance.uniform(-3, 3), chance.normal(0, 0.5, 3)
    noise = np.repeat([chance.choice([0.001, 0.05]), 0.03, 0.01], 3)

    def motion(time):
        state = flight(time, pace, yaw, (2 * math.tanh(2 * time - 6), 0)) + chance.normal(0, noise)
        state[:3] += jump * (time > 1.5)
        state[3:6] += flight(time - 0.1, pace)[3:6] - flight(time, pace)[3:6]
        return state

    assert told(Pursuer("body", False, True), motion, seconds=6) is None
