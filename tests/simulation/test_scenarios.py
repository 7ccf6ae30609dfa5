import math

import numpy as np
import pytest

from saloc_torch import AcadosMPC, MPCProblem
from saloc_torch.simulation.scenarios import make_scenario
from saloc_torch.simulation.targets import DroneTarget, ReplayedTarget, Sensor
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
    for time in scenario.switch_times[1:]:
        target = target + np.array([1.0, 2.0, 0.0])
        np.testing.assert_allclose(scenario.reference(time + LEADS, target, ORIGIN)[0, :3], target)


def test_the_target_drone_follows_its_curve_and_is_seen_with_noise():
    scenario = make_scenario("lissajous")
    target = DroneTarget(scenario, MPCProblem(), AcadosMPC(), Sensor(noise=0.01, dropout=0.25))
    sightings = [target.sense(0.02 * tick, np.zeros(9)) for tick in range(600)]
    assert np.linalg.norm(sightings[-1].truth[:3] - scenario.path(np.array([11.98]))[0]) < 0.03
    errors = [sample.position - sighting.truth[:3] for sighting in sightings for sample in sighting.samples]
    assert np.std(errors) == pytest.approx(0.01, rel=0.1)
    assert len(errors) == pytest.approx(450, abs=30)


def test_a_recording_gives_each_sample_once_never_early_and_no_truth_in_a_gap():
    times = np.concatenate((np.arange(0, 1, 0.033), np.arange(2, 3, 0.007)))
    target = ReplayedTarget(Track(times, np.outer(times, [1, 0, 0])), MPCProblem(), Sensor())
    delivered = []
    for now in 0.02 * np.arange(160):
        sighting = target.sense(now, np.zeros(9))
        assert all(now - 0.02 < sample.time <= now + 1e-6 for sample in sighting.samples)
        delivered += [sample.time for sample in sighting.samples]
        known = now <= 0.99 or 2 <= now <= times[-1]
        np.testing.assert_allclose(sighting.truth, [now, 0, 0, 1, 0, 0] if known else np.nan, atol=1e-9)
    assert delivered == times.tolist()
