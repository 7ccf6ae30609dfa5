"""Sensors that are slower than the ticks, through the resampler."""

import numpy as np
import pytest
import torch

from saloc_torch import forecast, make_predictor
from saloc_torch.core.sightings import Sample
from saloc_torch.sensing.forecaster import Forecaster


def fed(model, times, positions):
    forecaster = Forecaster(model)
    for time, position in zip(times, positions, strict=True):
        forecaster.add(0, Sample(time, position))
        forecaster.forecast(time)
    return model


@pytest.mark.parametrize("name", ["kalman-cv", "kalman-ca"])
def test_a_filter_of_samples_only_is_the_filter_at_the_sensors_rate(curve, name):
    path = curve(100, noise=0.05)[::5]
    ours = make_predictor(name, noise=0.05, samples_only=True).double()
    slow = make_predictor(name, noise=0.05, dt=0.1).double()
    for position in path:
        slow.update(position)
    found = fed(ours, 0.1 * np.arange(len(path)), path.numpy()).predict()
    torch.testing.assert_close(found, slow.predict(), atol=1e-5, rtol=0)


def test_the_scaled_imm_finds_the_noise_of_uneven_samples_in_c_as_in_torch():
    rng = np.random.default_rng(0)
    times = 0.02 * rng.integers(2, 6, 120).cumsum()
    positions = np.outer(times, [4, 0, 0]) + rng.normal(0, 0.03, (len(times), 3))
    fast, plain = (
        fed(make_predictor("scaled-imm", native=each).double(), times, positions) for each in (True, False)
    )
    assert fast.noise_variance.sqrt().item() == pytest.approx(0.03, rel=0.2)
    torch.testing.assert_close(fast.state_dict(), plain.state_dict(), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
def test_through_a_slow_fix_adaptive_beats_a_filter_that_is_told_the_noise():
    t = np.arange(0, 16, 0.02)
    track = np.stack((t, np.sin(1.6 * t), 0.5 * t + 0.7 * np.cos(2.1 * t), 0 * t), axis=1)
    told = {"name": "kalman-ca", "noise": 0.1, "process_noise": 2.0, "samples_only": True}
    ours, rival = (forecast(track, method=each, noise=0.1, sensor_rate=5) for each in ("adaptive", told))
    assert ours["prediction_error"] < 0.8 * rival["prediction_error"]
    assert ours["coverage"] == pytest.approx(0.9, abs=0.05)
