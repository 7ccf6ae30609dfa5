import math

import numpy as np
import pytest

from saloc_torch import MPCProblem, SalocError
from saloc_torch.simulation.scenarios import lasting, make_scenario, resolve, switch_times
from saloc_torch.simulation.sensors import Sensor
from saloc_torch.simulation.targets import Script, SimulatedTarget
from saloc_torch.tracks.track import Track

ORIGIN, LEADS = np.array([0.0, 0.0, 1.0]), 0.1 * np.arange(11)


def test_curves_are_the_papers_formulas():
    t = np.linspace(0, 20, 50)
    lemniscate, sinusoid = (
        make_scenario(name).reference(t, ORIGIN, ORIGIN) for name in ("lemniscate", "sinusoid")
    )
    np.testing.assert_allclose(lemniscate[:, :2].T, [np.sin(t / 2), 1 + np.sin(t / 2) * np.cos(t / 2)])
    np.testing.assert_allclose(
        sinusoid.T, [0.2 * t, -np.sin(t), t**0, 0.2 * t**0, -np.cos(t), 0 * t], atol=1e-4
    )


@pytest.mark.parametrize("name", ["star", "letters", "random-walk"])
def test_speed_is_half_a_metre_a_second(name):
    scenario = make_scenario(name)
    path = np.array(
        [scenario.reference(time + LEADS, ORIGIN, ORIGIN)[0, :3] for time in np.arange(0, 40, 0.02)]
    )
    speeds = np.linalg.norm(np.diff(path, axis=0), axis=1) / 0.02
    assert np.median(speeds) == pytest.approx(0.5) and speeds.max() < 0.5001


def test_the_adversary_flees_and_turns_once_a_second():
    scenario, pursuer = make_scenario("adversarial", seed=3), np.array([-2.0, 0, 1])
    velocities = np.array(
        [scenario.reference(t + LEADS, ORIGIN, pursuer)[0, 3:5] for t in np.arange(0, 200, 0.5)]
    )
    np.testing.assert_allclose(np.linalg.norm(velocities, axis=1), math.exp(-1.5))
    np.testing.assert_array_equal(velocities[::2], velocities[1::2])
    headings = np.arctan2(velocities[:, 1], velocities[:, 0])
    assert 1.4 < np.abs(headings).max() <= math.pi / 2


@pytest.mark.parametrize("name", ["lemniscate-adversarial", "star-lissajous"])
def test_a_switch_starts_where_the_target_is(name):
    scenario, target = make_scenario(name), np.array([4.0, -3.0, 1.0])
    for time in switch_times(scenario, 90):
        target = target + np.array([1.0, 2.0, 0.0])
        np.testing.assert_allclose(scenario.reference(time + LEADS, target, ORIGIN)[0, :3], target)


def perfect_path(scenario, seconds):
    """Where a target that keeps to its reference is at each tick."""
    path = [scenario.start()]
    for time in np.arange(0, seconds, 0.02):
        path.append(scenario.reference(time + np.array([0, 0.02]), path[-1], ORIGIN)[1, :3])
    return np.array(path)


@pytest.mark.parametrize("name", ["lemniscate", "lissajous", "star", "letters"])
def test_a_figure_has_the_speed_and_size_asked_for(name):
    times = np.linspace(0, 600, 30_000)
    usual, path = (
        make_scenario(each).path(times) for each in (name, {"name": name, "speed": 1.3, "size": 2})
    )
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() / 600 == pytest.approx(1.3, rel=0.01)
    np.testing.assert_allclose(np.ptp(path, axis=0), 2 * np.ptp(usual, axis=0), rtol=0.01)


def test_random_targets_turn_and_flee_as_asked():
    moves = np.diff(
        perfect_path(make_scenario({"name": "random-walk", "speed": 2, "turn_every": 0.4}), 4), axis=0
    )
    np.testing.assert_allclose(np.linalg.norm(moves, axis=1), 0.04)
    assert (np.abs(np.diff(moves[:, 0])) > 1e-9).nonzero()[0].tolist() == list(range(19, 199, 20))
    fleeing = make_scenario({"name": "adversarial", "speed": 3, "falloff": 0.5, "evasion": 1})
    np.testing.assert_allclose(
        fleeing.reference(LEADS, ORIGIN, ORIGIN - [0, 2, 0])[0, 3:], [0, 3 / math.e, 0], atol=1e-12
    )


def test_a_part_that_comes_back_goes_on_where_it_left_off():
    scenario = make_scenario({"name": "switching", "parts": ["lemniscate", "random-walk"], "every": 2})
    moves = np.diff(perfect_path(scenario, 8), axis=0).reshape(2, 2, 100, 3)
    np.testing.assert_allclose(
        moves[:, 0].reshape(-1, 3), np.diff(perfect_path(make_scenario("lemniscate"), 4), axis=0), atol=1e-9
    )
    np.testing.assert_allclose(np.linalg.norm(moves[:, 1], axis=-1), 0.01)
    assert switch_times(scenario, 8) == [2, 4, 6] and switch_times(scenario, 2) == []


def test_switches_within_a_part_count():
    inner = {"name": "switching", "parts": ["star", "letters"], "every": 3}
    scenario = make_scenario({"name": "switching", "parts": [inner, "sinusoid"], "at": [4, 10]})
    assert switch_times(scenario, 16) == [3, 4, 10, 12, 15]


def test_a_recording_among_the_parts_is_replayed_as_it_is_with_no_jump(tmp_path):
    times = np.arange(0, 1.51, 0.02)
    rows = np.stack(
        (times, 50 + np.sin(6 * times), 3 * times, 4 + times), axis=1
    )  # more than a drone can fly
    np.savetxt(tmp_path / "fast.csv", rows, delimiter=",", header="t,x,y,z", comments="")
    recipe = resolve({"name": "switching", "parts": ["star", tmp_path / "fast.csv"], "every": 1})
    assert [part.file for part in recipe.parts() if part.file] == [str(tmp_path / "fast.csv")]
    scenario = make_scenario(recipe)
    assert lasting(scenario, 90) == pytest.approx(3.5)
    target = SimulatedTarget(Script(scenario, 90), Sensor(), 0, MPCProblem())
    moves = np.diff([target.sense(0.02 * tick, np.zeros(9)).truth[:3] for tick in range(176)], axis=0)
    np.testing.assert_allclose([*moves[50:100], *moves[150:]], np.diff(rows[:, 1:], axis=0), atol=1e-9)
    assert np.linalg.norm(moves, axis=1).max() < 0.14


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"name": "star", "speed": 0}, "speed must be"),
        ({"name": "adversarial", "evasion": 2}, "evasion must be"),
        ({"name": "lemniscate", "sped": 1}, "Did you mean 'speed'"),
        ({"name": "switching", "every": 5}, "needs the option 'parts'"),
        ({"name": "switching", "parts": ["star"], "every": 5}, "two or more parts"),
        ({"name": "switching", "parts": ["star", "stra"], "every": 5}, "Unknown scenario 'stra'"),
        ({"name": "switching", "parts": ["star", "letters"]}, "either `every`"),
        ({"name": "switching", "parts": ["star", "letters"], "at": [5, 5]}, "rising times"),
        ({"name": "switching", "parts": ["star", "letters"], "at": ["soon"]}, "at must be"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(SalocError, match=cause):
        make_scenario(options)


def test_the_target_drone_follows_its_curve_and_is_seen_with_noise():
    scenario = make_scenario("lissajous")
    target = SimulatedTarget(Script(scenario, 12), Sensor(noise=0.01, dropout=0.25), 0, MPCProblem())
    sightings = [target.sense(0.02 * tick, np.zeros(9)) for tick in range(600)]
    assert np.linalg.norm(sightings[-1].truth[:3] - scenario.path(np.array([11.98]))[0]) < 0.03
    errors = [sample.position - sighting.truth[:3] for sighting in sightings for sample in sighting.samples]
    assert np.std(errors) == pytest.approx(0.01, rel=0.1)
    assert len(errors) == pytest.approx(450, abs=30)


def test_a_recording_gives_each_sample_once_never_early_and_no_truth_in_a_gap():
    times = np.concatenate((np.arange(0, 1, 0.033), np.arange(2, 3, 0.007)))
    target = SimulatedTarget(Script(Track(times, np.outer(times, [1, 0, 0])), 3), Sensor(), 0, MPCProblem())
    delivered = []
    for now in 0.02 * np.arange(160):
        sighting = target.sense(now, np.zeros(9))
        assert all(now - 0.02 < sample.time <= now + 1e-6 for sample in sighting.samples)
        delivered += [sample.time for sample in sighting.samples]
        known = now <= 0.99 or 2 <= now <= times[-1]
        np.testing.assert_allclose(sighting.truth, [now, 0, 0, 1, 0, 0] if known else np.nan, atol=1e-9)
    assert delivered == times.tolist()
