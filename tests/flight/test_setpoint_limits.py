"""Any setpoint may be the last that a drone hears for half a second."""

import math

import numpy as np
import pytest
from fly_rig import rush
from hypothesis import given
from hypothesis import strategies as st

from saloc_torch import MPCProblem
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.setpoint_limits import HELD, SetpointLimits, most_acceleration
from saloc_torch.flight.safety import SafetyLimits

AGILE = {"mpc": {"preset": "agile"}, "duration": 2}


@given(st.floats(0.01, 4), st.floats(-2, 2), st.floats(0.3, 5))
def test_the_most_acceleration_just_reaches_the_wall(room, speed, braking):
    times = np.arange(0, 15, 1e-4)
    held = most_acceleration(room, speed, braking)
    speeds = speed + np.cumsum(np.where(times < HELD, held, -braking)) * 1e-4
    assert np.cumsum(speeds).max() * 1e-4 == pytest.approx(room, abs=5e-3)


@given(st.floats(0.2, 1.9), st.floats(-1.5, 1.5), st.floats(-3, 3), st.floats(-0.5, 0.5), st.floats(0, 0.5))
def test_the_mpc_and_the_guardian_keep_half_the_weight_on_the_motors(height, climb, yaw, roll, thrust):
    problem = MPCProblem(preset="agile")
    state = np.array([1.5, 0, height, 0.5, 0, climb, 0, 0, yaw])
    limits = SetpointLimits(state, problem.model, problem, Envelope(SafetyLimits(), problem.max_tilt))
    sent, (low, high) = limits.apply(np.array([roll, 0, yaw, thrust])), limits.for_plan()
    assert min(sent[3], *low[:, 3]) > 0.499 * problem.model.mass * 9.81
    assert sent[3] < problem.max_thrust + 1e-9 and (low <= high).all()
    assert sent[3] * math.cos(sent[0]) * math.cos(sent[1]) > low[0, 3] - 1e-9
    assert limits.apply(sent) == pytest.approx(sent)


@pytest.mark.parametrize(
    ("start", "end", "onset"),
    [
        ((0, 0, 1.4), (0, 0, 0.36), 0.6),
        ((0, 0, 0.8), (0, 0, 0.36), 0.58),
        ((0.9, 0, 0.4), (1.74, 0, 0.4), 0.64),
    ],
    ids=["sinking", "sinking low", "rushing at the fence"],
)
def test_a_fade_in_the_hardest_moment_is_ridden_out(world, start, end, onset):
    drone = world.add_drone(True, mass_error=0.15, latency=0.04, start=start[:2])
    world.after("Tracking.", onset, lambda: drone.body.suffer("link-loss", 0.5))
    outcome = world.fly(drone, scenario=rush(start, end, 1.3), **AGILE)
    assert outcome.ending == ("finished", "")
    path = drone.at(outcome.started + outcome.trace["t"])
    assert path[:, 2].min() > 0.1 and path[:, 0].max() < 2
    assert np.linalg.norm(drone.at(outcome.started + onset + 0.5, "vx vz")) > 0.4  # it was held, and hard
    drone.assert_landed()


def test_a_target_that_outclimbs_the_drone_does_not_shake_it_out_of_the_air(world):
    drone = world.add_drone(mass_error=0.15, latency=0.04)
    outcome = world.fly(drone, scenario=rush((0, 0, 0.5), (0, 0, 1.5), 1.3), **AGILE)
    assert outcome.ending == ("finished", "") and drone["z"].max() > 1.3
    drone.assert_landed()


def test_a_drone_that_is_lighter_than_its_least_thrust_still_lands(world):
    drone = world.add_drone(mass_error=-0.15)
    world.fly(drone, scenario=rush((0, 0, 0.4), (0, 0, 0.5), 1), duration=0.2, mpc={"min_thrust": 0.26})
    drone.assert_landed()


def test_a_least_thrust_holds_in_the_air_and_not_on_the_ground(world):
    drone = world.add_drone()
    outcome = world.fly(
        drone, scenario=rush((0, 0, 0.7), (0, 0, 0.4), 1), duration=1, mpc={"min_thrust": 0.26}
    )
    assert outcome.trace["command_thrust"].min() == pytest.approx(0.26, abs=0.002)
    drone.assert_landed()
