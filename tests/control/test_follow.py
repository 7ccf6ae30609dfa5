"""Keeping a distance, facing the target, and the yaw of a drone that is far from it."""

import math

import numpy as np
import pytest
from benchmark_control import IMPERFECT, Charge
from single_mpc import make_solver

import saloc_torch
from saloc_torch import MPCProblem, Tracker
from saloc_torch.control.namespace import wrapped

CAMERA = {"distance": 0.8, "height": 0.3, "face": True, "keep_away": 0.6}


@pytest.mark.parametrize(("distance", "bearing"), [(5, 0.01), (5, 0.3), (10, 2), (30, 0.3)])
def test_the_yaw_does_not_swing_far_from_the_target(chase, straight, distance, bearing):
    far = straight((distance * math.cos(bearing), distance * math.sin(bearing), 0))
    steps = np.abs(np.diff(chase(MPCProblem(), far, (0, 0, 0), 6).commands[:, 2]))
    assert steps.max() < 0.2
    assert steps.sum() < 2


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("solver", ["acados", "torch"])
def test_it_faces_the_target_smoothly_across_pi(chase, straight, solver, wraps):
    def seen(state):
        return np.append(state[:8], wrapped(state[8]) if wraps else state[8])

    # A turn of −0.6 rad from just above −π, to a target that is at a bearing just below π.
    bearing, start = math.pi - 0.3, (0, 0, 1.3, 0, 0, 0, 0, 0, -math.pi + 0.3)
    path = straight((0.8 * math.cos(bearing), 0.8 * math.sin(bearing), 1))
    problem = MPCProblem(follow=CAMERA)
    if wraps:  # the plant then takes the command relative to its own yaw, as a firmware does
        mpc, state, yaws = make_solver(solver, problem), np.array(start), []
        for _ in range(75):
            command = mpc.command(seen(state), problem.follow.place(state, path(0)), path(0))
            assert abs(command[2] - seen(state)[8]) < 0.3
            state = np.array(problem.model.step(seen(state), command, 0.02))
            yaws.append(state[8])
    else:
        yaws = chase(problem, path, start, 1.5, solver).states[:, 8]
    turns = np.diff(np.unwrap(yaws))
    assert -0.06 < turns.min() <= turns.max() < 1e-3
    assert wrapped(np.array(yaws[-1] - bearing)) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("plant", ["nominal", "rotorpy"])
@pytest.mark.slow
def test_a_run_is_scored_against_the_wanted_place(tmp_path, plant):
    settings = {"method": "kalman-ca", "duration": 3, "follow": CAMERA, "plant": plant, **IMPERFECT}
    run = saloc_torch.run(out=tmp_path, mpc={"preset": "agile"}, **settings)
    trace = run.tables["trace"]
    x, y, z = (trace[f"target_{axis}"] - trace[f"pursuer_{axis}"] for axis in "xyz")
    np.testing.assert_allclose(trace["tracking_error"], np.hypot(np.hypot(x, y) - 0.8, z + 0.3), atol=1e-5)
    np.testing.assert_allclose(
        trace["facing_error"], np.abs(np.arctan2(y, x) - trace["pursuer_yaw"]), atol=1e-6
    )
    assert trace["tracking_error"][-25:].max() < 0.04
    # RotorPy's yaw is three times slower than the model's, so it trails a steady turn further.
    assert trace["facing_error"][-50:].max() < (0.1 if plant == "rotorpy" else 0.05)
    assert run.tables["scores"]["shadow_tracking_error"].max() < 0.02
    assert run.summary["radius"] > 0  # keep_away gave the method one


@pytest.mark.slow
def test_the_radius_keeps_a_charging_target_off_where_a_fixed_margin_does_not(tmp_path):
    def nearest(caution):
        follow = {"distance": 0.65, "keep_away": 0.6, "caution": caution}
        settings = {"scenario": Charge, "method": "imm", "duration": 5, "follow": follow, **IMPERFECT}
        return saloc_torch.run(out=tmp_path / str(caution), **settings).summary

    cautious, fixed = nearest(1), nearest(0)
    assert cautious["too_near"] == 0
    assert fixed["too_near"] > 0.02
    assert fixed["infeasible_ticks"] > 0


def test_before_a_first_sighting_it_stays_where_it_is():
    tracker, state = Tracker("hold", follow=CAMERA), np.array([1, 2, 1, 0, 0, 0, 0, 0, 2.5])
    assert tracker.command(0, state) == pytest.approx((0, 0, 2.5, 0.028 * 9.81), abs=1e-5)
    assert tracker.command(0.02, state * np.nan) == pytest.approx((0, 0, 2.5, 0.028 * 9.81))


def test_a_predictor_that_has_no_radius_is_not_silently_given_a_fixed_margin():
    with pytest.warns(RuntimeWarning, match="fixed margin"):
        Tracker(saloc_torch.make_predictor("hold"), follow=CAMERA)
