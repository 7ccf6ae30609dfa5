import runpy
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

import saloc_torch
from saloc_torch.experiments.run import RunSettings, Simulation
from saloc_torch.report.style import COLOURS

EXAMPLES = Path(__file__).parents[1] / "examples"


def make(**settings):
    return gymnasium.make("saloc_torch.gym:Pursuit-v0", **settings)


def test_it_passes_gymnasiums_checker_with_no_warning():
    with warnings.catch_warnings(action="error"):
        check_env(make(scenario="adversarial", dropout=0.3, sensor_delay=0.04).unwrapped)


@pytest.mark.slow
def test_a_tracker_that_plays_it_has_the_cost_of_a_run(tmp_path):
    mean_cost = runpy.run_path(str(EXAMPLES / "play_gymnasium.py"))["mean_cost"]
    run = saloc_torch.run(scenario="star", duration=10, out=tmp_path)
    assert mean_cost == pytest.approx(run.summary["mean_cost"], rel=1e-3)


@pytest.mark.slow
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


def random_actions(steps, *shape):
    return np.random.default_rng(0).uniform(-1, 1, (steps, *shape, 4)).astype(np.float32)


@pytest.mark.slow
def test_the_native_vector_environment_equals_single_ones_across_their_episodes():
    short = np.outer(np.arange(0, 0.5, 0.03), [1, 0.5, 0])
    settings = {
        "scenario": ["star", "adversarial", short],
        "starts": [[-1, 0, 0], [0, 2, 0]],
        "duration": 1.1,
    }
    settings |= {"dropout": 0.2, "sensor_delay": 0.03, "latency": 0.03, "num_envs": 3}
    native, singles = (
        gymnasium.make_vec("saloc_torch.gym:Pursuit-v0", vectorization_mode=mode, **settings)
        for mode in (None, "sync")
    )
    assert (
        type(native).__name__ == "PursuitVectorEnv" and native.observation_space == singles.observation_space
    )
    steps = [(native.reset(seed=3), singles.reset(seed=3))]
    steps += [(native.step(actions), singles.step(actions)) for actions in random_actions(130, 3)]
    for ours, theirs in steps:
        assert data_equivalence(ours[:-1], theirs[:-1]) and ours[-1].keys() == theirs[-1].keys()
        for key in ("time", "tracking_error", "regret"):
            np.testing.assert_allclose(ours[-1][key], theirs[-1][key], atol=1e-9)
        assert list(map(len, ours[-1]["sightings"])) == list(map(len, theirs[-1]["sightings"]))
    firsts = np.concatenate([ours[-1]["tracking_error"][ours[-1]["time"] == 0] for ours, _ in steps])
    assert set(firsts.round(6)) == {1, 2} and any(ours[-1]["regret"].any() for ours, _ in steps)


def chase(observation):
    x, y, z = observation["target"] - 0.8 * observation["state"][3:6]
    return [-y, x, 0, 0.15 + z]


@pytest.mark.parametrize("scenario", ["star", "adversarial"])
def test_a_policy_has_in_a_run_the_cost_and_regret_that_it_has_in_the_environment(tmp_path, scenario):
    settings = {"scenario": scenario, "duration": 1.5, "sensor_rate": 20}
    run = Simulation(RunSettings(method=saloc_torch.Policy(chase), seed=2, out=tmp_path, **settings)).run(
        draw=False
    )
    env, rewards = make(**settings), []
    env.reset(seed=1)
    for action in random_actions(10):  # an episode that is given up leaves no trace
        env.step(action)
    observation, _ = env.reset(seed=2)
    for _ in range(75):
        observation, reward, _, over, info = env.step(chase(observation))
        rewards.append(reward)
    assert over and (run.summary["method"], run.summary["status"]) == ("chase", "finished")
    np.testing.assert_allclose(rewards, -run.tables["trace"]["cost"], rtol=1e-8)
    assert info["regret"] == pytest.approx(run.tables["scores"]["regret"][25])


def test_a_tracker_as_a_controller_flies_as_its_method_does_and_a_bad_command_is_named(tmp_path):
    def run(method):
        return Simulation(RunSettings(method=method, duration=0.5, out=tmp_path, overwrite=True)).run(
            draw=False
        )

    class Mine:
        def __init__(self, problem, seed):
            tracker = saloc_torch.Tracker("paper", problem, seed=seed)
            self.observe, self.command = tracker.observe, tracker.command

        observe = command = None

    assert run(Mine).summary["regret"] == pytest.approx(run("paper").summary["regret"])
    with pytest.raises(saloc_torch.SalocError, match=r"An action must have shape \(4,\)"):
        run(saloc_torch.Policy(lambda observation: [0, 0]))


def test_a_frame_shows_each_drone_on_its_side():
    env = make(scenario="star", starts=[[-1, 0, 0]], render_mode="rgb_array")
    env.reset(seed=0)
    frame = env.render()
    assert (frame.shape, frame.dtype) == ((320, 320, 3), np.uint8)
    assert ["#" + bytes(frame[160, column]).hex() for column in (120, 200)] == [
        each.lower() for each in COLOURS[:2]
    ]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"render_mode": "human"}, "rgb_array"),
        ({"scenario": []}, "at least one"),
        ({"starts": [0, 1, 0]}, r"shape \(3,\)"),
        ({"compensate": True}, "for run and compare"),
        ({"num_envs": 0}, "num_envs"),
    ],
)
def test_what_an_environment_cannot_do_is_named(settings, cause):
    with pytest.raises(saloc_torch.SalocError, match=cause):
        gymnasium.make_vec("saloc_torch.gym:Pursuit-v0", **settings)
