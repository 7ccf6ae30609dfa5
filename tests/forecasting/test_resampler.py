import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from saloc_torch import make_predictor
from saloc_torch.forecasting.forecasters import OnlineForecaster
from saloc_torch.forecasting.resampler import Resampler
from saloc_torch.forecasting.screen import Screen
from saloc_torch.sightings import Sample

VELOCITY = np.array([0.5, -0.2, 0.1])


@given(st.lists(st.floats(0.001, 0.4), min_size=1, max_size=60))
def test_any_sampling_of_a_line_gives_the_line_on_the_grid(intervals):
    times, resampler = np.append(0, np.cumsum(intervals)), Resampler(0.02)
    given = [position for time in times for position in resampler.positions([Sample(time, time * VELOCITY)])]
    np.testing.assert_allclose(given, np.outer(0.02 * np.arange(len(given)), VELOCITY), atol=1e-5)
    assert -0.02 < resampler.time - times[-1] < 0.006


def test_nothing_is_invented_in_a_gap_and_stale_samples_are_dropped():
    resampler = Resampler(0.02, longest_bridge=0.5)
    samples = [
        Sample(time, np.full(3, float(x)))
        for time, x in ((0, 0), (3, 1), (2, 9), (3.01, np.nan), (3.02, 1.01))
    ]
    assert [position[0] for position in resampler.positions(Screen(0.02).passed(samples))] == [0, 1, 1.01]


@pytest.mark.parametrize("delay", [0, 0.04, 0.13])
def test_a_late_forecast_is_moved_on_by_its_age(delay):
    learner = OnlineForecaster(make_predictor("kalman-cv", damping=0.0))
    for time in 0.02 * np.arange(150):
        reference = learner.forecast(time + delay, [Sample(time, time * VELOCITY)], None).reference
    np.testing.assert_allclose(
        reference[:, :3], np.outer(time + delay + 0.1 * np.arange(11), VELOCITY), atol=1e-3
    )
    np.testing.assert_allclose(reference[:, 3:], np.tile(VELOCITY, (11, 1)), atol=1e-3)


def test_the_loops_forecast_is_the_predictors_own(curve):
    learner, plain, pursuer = (
        OnlineForecaster(make_predictor("adaptive")),
        make_predictor("adaptive"),
        np.ones(9),
    )
    for tick, position in enumerate(curve(90)):
        forecast = learner.forecast(0.02 * tick, [Sample(0.02 * tick, position.numpy())], pursuer)
        plain.update(position, torch.ones(9))
    np.testing.assert_allclose(forecast.reference[1:, :3], plain.predict(), atol=1e-6)
    np.testing.assert_allclose(forecast.radius, plain.radius(), atol=1e-6)


def seen_at_10_hz(change):
    times, resampler = 0.1 * np.arange(40), Resampler(0.02)
    path = np.outer(times, VELOCITY)
    change(path)
    return np.array(resampler.positions(Screen(0.02).passed(map(Sample, times, path))))


@pytest.mark.parametrize("size", [3, 1e6])
def test_a_wild_sample_is_dropped_before_it_is_interpolated(size):
    def spike(path):
        path[20, 0] += size

    np.testing.assert_allclose(seen_at_10_hz(spike), seen_at_10_hz(lambda path: None), atol=1e-9)


def test_a_jump_is_not_smeared_and_a_sprint_is_not_lost():
    def jump(path):
        path[20:, 0] += 30

    def sprint(path):
        path[20:, 0] += 2 * np.arange(1, 21)

    assert np.diff(seen_at_10_hz(jump)[:, 0]) == pytest.approx(0.01, abs=0.003)
    assert np.diff(seen_at_10_hz(sprint)[95:, 0]) == pytest.approx(0.41)


def test_a_fast_sensors_samples_are_averaged_by_least_squares():
    times, resampler = 0.005 * np.arange(401), Resampler(0.02)
    path = np.outer(times, VELOCITY) + np.random.default_rng(0).normal(0, 0.002, (401, 3))
    given = np.array(resampler.positions(map(Sample, times, path)))
    np.testing.assert_allclose(given[-1], np.polyval(np.polyfit(times[-7:], path[-7:], 1), 2.0), atol=1e-9)
    assert (given - np.outer(times[::4], VELOCITY)).std() < 0.0015


def test_streams_of_a_fast_sensor_are_fitted_each_by_itself():
    times, positions = np.arange(0, 0.2, 0.005), np.random.default_rng(0).normal(size=(40, 5, 3))
    together = Resampler(0.02).positions(map(Sample, times, positions))
    alone = Resampler(0.02).positions(map(Sample, times, positions[:, 2]))
    np.testing.assert_allclose(np.array(together)[:, 2], alone)
