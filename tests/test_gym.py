import runpy
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import saloc_torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def make(**settings):
    return gymnasium.make("saloc_torch.gym:Pursuit-v0", **settings)


def test_it_passes_gymnasiums_checker_with_no_warning():
    with warnings.catch_warnings(action="error"):
        check_env(make(scenario="adversarial", dropout=0.3, sensor_delay=0.04).unwrapped)


def test_a_tracker_that_plays_it_has_the_cost_of_a_run(tmp_path):
    mean_cost = runpy.run_path(str(EXAMPLES / "play_gymnasium.py"))["mean_cost"]
    run = saloc_torch.run(scenario="star", duration=10, out=tmp_path)
    assert mean_cost == pytest.approx(run.summary["mean_cost"], rel=1e-3)


def test_a_tracker_flies_rotorpy_through_a_poor_camera():
    example = runpy.run_path(str(EXAMPLES / "fly_rotorpy.py"))
    assert example["result"]["time"][-1] >= 10 and example["error"] < 0.2


def test_seeds_differ_a_fall_ends_an_episode_and_a_bad_action_is_named():
    env = make(scenario="random-walk")
    assert not np.array_equal(env.reset(seed=1)[0]["target"], env.reset()[0]["target"])
    with pytest.raises(saloc_torch.SalocError, match="finite"):
        env.unwrapped.step(np.full(4, np.nan))
    lost = [env.step(np.float32([0, 0, 0, -1]))[2] for _ in range(120)]
    assert lost.index(True) * 0.02 == pytest.approx((2 * 25 / 9.81) ** 0.5, abs=0.04)
