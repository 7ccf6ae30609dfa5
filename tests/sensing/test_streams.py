import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from saloc_torch import make_predictor
from saloc_torch.core.sightings import Sample
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.streams import Sensing

VELOCITY = np.array([0.5, -0.2, 0.1])


def ticks_of(times, positions, at_once=False):
    sensing = Sensing(0.02, [None])
    for sample in map(Sample, times, positions):
        sensing.streams[0].arrived.append(sample)
        if not at_once:
            sensing.settle()
    sensing.settle()
    return list(sensing.streams[0].due)


def on_the_grid(*samples, **options):
    return np.array([tick.position for tick in ticks_of(*samples, **options)])


@given(st.lists(st.floats(0.001, 0.4), min_size=1, max_size=60))
def test_any_sampling_of_a_line_gives_the_line_on_the_grid(intervals):
    times = np.append(0, np.cumsum(intervals))
    given = on_the_grid(times, np.outer(times, VELOCITY))
    np.testing.assert_allclose(given, np.outer(0.02 * np.arange(len(given)), VELOCITY), atol=1e-5)
    assert -0.02 < 0.02 * (len(given) - 1) - times[-1] < 0.006


def test_nothing_is_invented_in_a_gap_and_stale_samples_are_dropped():
    ticks = ticks_of([0, 0.02, 3, 2, 3.02], np.outer([0, 0, 1, 9, 1.01], np.ones(3)))
    assert [(tick.time, tick.position[0]) for tick in ticks] == [(3, 1), (3.02, 1.01)]


@pytest.mark.parametrize("rate", [5, 12.5, 30, 50, 120])
def test_a_sample_counts_for_one_tick_and_the_spans_add_up(rate):
    times = np.arange(0, 2, 1 / rate)
    samplings = [tick.sampling for tick in ticks_of(times, np.zeros((len(times), 3)))]
    spans = [each.span for each in samplings]
    assert np.count_nonzero(spans) == pytest.approx(2 * min(rate, 50), abs=1)
    assert sum(spans) == len(spans)
    assert samplings[-1].interval == pytest.approx(max(1, 50 / rate), abs=0.05)


@pytest.mark.parametrize("delay", [0, 0.04, 0.13])
def test_a_late_forecast_is_moved_on_by_its_age(delay):
    learner = Forecaster(make_predictor("kalman-cv", damping=0.0))
    for time in 0.02 * np.arange(150):
        learner.add(0, Sample(time, time * VELOCITY))
        (reference,) = learner.forecast(time + delay).reference
    np.testing.assert_allclose(
        reference[:, :3], np.outer(time + delay + 0.1 * np.arange(11), VELOCITY), atol=1e-3
    )
    np.testing.assert_allclose(reference[:, 3:], np.tile(VELOCITY, (11, 1)), atol=1e-3)


def test_the_loops_forecast_is_the_predictors_own(curve):
    learner, plain = Forecaster(make_predictor("adaptive")), make_predictor("adaptive")
    for tick, position in enumerate(curve(90)):
        learner.add(0, Sample(0.02 * tick, position.numpy()))
        forecast = learner.forecast(0.02 * tick, np.ones((1, 9))).row(0)
        plain.update(position, torch.ones(9))
    np.testing.assert_allclose(forecast.reference[1:, :3], plain.predict(), atol=1e-6)
    np.testing.assert_allclose(forecast.radius, plain.radius(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_each_row_gives_what_it_would_alone_through_its_own_faults(curve, method):
    rng, seeds = np.random.default_rng(0), [1, 2, 3]
    paths = torch.stack([curve(90, seed=seed) for seed in seeds], 1).numpy()
    paths[rng.random((90, 3)) < [0, 0.3, 0]] = np.nan
    paths[20:55, 0], paths[:9, 1], paths[30, 2], paths[1, 2], paths[70:, 2] = (
        np.nan,
        np.nan,
        40,
        9,
        paths[70:, 2] + 5,
    )
    batch = Forecaster(make_predictor(method, seed=seeds).double(), [None] * 3)
    alone = [Forecaster(make_predictor(method, seed=seed).double()) for seed in seeds]
    for tick, positions in enumerate(paths):
        times = 0.02 * tick + np.array([0, 7.003, 100])
        if tick == 60:
            batch.reset(np.array([False, True, False]))
            alone[1] = Forecaster(make_predictor(method, seed=seeds[1]).double())
        batch.observe(times, positions)
        forecast = batch.forecast(times)
        for row, single in enumerate(alone):
            single.observe(times[row, None], positions[row, None])
            own = single.forecast(times[row]).row(0)
            np.testing.assert_allclose(forecast.reference[row], own.reference, atol=1e-6)
            assert forecast.status[row] == own.status
    assert np.abs(forecast.reference[:, 0, :3] - paths[-1])[[0, 2]].max() < 1e-6


def seen_at_10_hz(change):
    times = 0.1 * np.arange(40)
    path = np.outer(times, VELOCITY)
    change(path)
    return on_the_grid(times, path)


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
    times = 0.005 * np.arange(401)
    path = np.outer(times, VELOCITY) + np.random.default_rng(0).normal(0, 0.002, (401, 3))
    given = on_the_grid(times, path, at_once=True)
    np.testing.assert_allclose(given[-1], np.polyval(np.polyfit(times[-7:], path[-7:], 1), 2.0), atol=1e-9)
    assert (given - np.outer(times[::4], VELOCITY)).std() < 0.0015
