import numpy as np
import pytest
import torch
from filterpy.common import Q_continuous_white_noise, kinematic_kf, van_loan_discretization
from filterpy.kalman import IMMEstimator, KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st

from saloc_torch.errors import SalocError
from saloc_torch.predictors.filters.imm import IMM
from saloc_torch.predictors.filters.kalman import KalmanCA, KalmanCV

DT, NOISE = 0.02, 0.004


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def cornering(ticks=120):
    t = np.arange(ticks) * DT
    path = np.stack([np.sin(2 * t), np.abs(t - 1.2), np.ones(ticks)], axis=1)
    return path + np.random.default_rng(0).normal(0, NOISE, path.shape)


def started(reference, position):
    reference.x = np.zeros((reference.dim_x, 1))
    reference.x[0] = position
    reference.P = np.diag([NOISE**2] + [1.0] * (reference.dim_x - 1))
    reference.R = np.array([[NOISE**2]])
    return reference


def damped(position, process_noise, damping, frequency):
    reference = KalmanFilter(3, 1)
    drift = np.array([[0, 1, 0], [0, 0, 1], [0, -(frequency**2), -damping]])
    reference.F, reference.Q = van_loan_discretization(drift, np.array([[0], [0], [process_noise]]), DT)
    reference.H = np.eye(1, 3)
    return started(reference, position)


def ahead(reference):
    return np.array([(np.linalg.matrix_power(reference.F, 5 * k) @ reference.x)[0, 0] for k in range(1, 11)])


def assert_agrees(model, references, forecast=ahead):
    path = cornering()
    model.update(torch.tensor(path[0]))
    for position in path[1:]:
        model.update(torch.tensor(position))
        for reference, reading in zip(references, position, strict=True):
            reference.predict()
            reference.update(reading)
        expected = np.stack([forecast(reference) for reference in references], axis=1)
        np.testing.assert_allclose(model.predict(), expected, atol=1e-5)


@pytest.mark.parametrize("order", [1, 2])
def test_undamped_filters_agree_with_filterpy(order):
    references = [started(kinematic_kf(1, order, DT), x) for x in cornering()[0]]
    for reference in references:
        reference.Q = Q_continuous_white_noise(order + 1, DT, spectral_density=0.7**2)
    options = {"process_noise": 0.7, "damping": 0, "noise": NOISE}
    assert_agrees(KalmanCV(**options) if order == 1 else KalmanCA(frequency=0, **options), references)


def test_damped_filter_agrees_with_filterpy():
    model = KalmanCA(process_noise=2.0, damping=3.0, frequency=1.5, noise=NOISE)
    assert_agrees(model, [damped(x, 2.0, 3.0, 1.5) for x in cornering()[0]])


def test_imm_agrees_with_filterpy():
    modes = [(0.1, 8.0, 0.0, 3.0), (0.5, 0.2, 1.0, 2.0), (5.0, 4.0, 2.0, 0.5)]
    leave = np.array([1e-7 / mode[3] for mode in modes])
    switching = np.linalg.matrix_power(np.diag(1 - 1.5 * leave) + leave[:, None] / 2, round(DT / 1e-7))
    references = [
        IMMEstimator([damped(x, *mode[:3]) for mode in modes], np.ones(3) / 3, switching)
        for x in cornering()[0]
    ]
    assert_agrees(
        IMM(modes=modes, noise=NOISE),
        references,
        lambda imm: sum(share * ahead(each) for share, each in zip(imm.mu, imm.filters, strict=True)),
    )


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.floats(-50, 50), st.sampled_from([0.01, 0.02, 0.1]))
def test_constant_velocity_is_continued(speed, start, dt):
    model = KalmanCV(damping=0, dt=dt, dim=1)
    for tick in range(60):
        model.update([start + speed * tick * dt])
    expected = start + speed * (59 * dt + 0.1 * np.arange(1, 11))
    np.testing.assert_allclose(model.predict()[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("make", "options", "named"),
    [
        (KalmanCV, {"process_noise": 0}, "process_noise"),
        (KalmanCV, {"noise": -1}, "noise"),
        (KalmanCA, {"damping": "fast"}, "damping"),
        (IMM, {"modes": [[1, 1, 1, 1]]}, "two or more"),
        (IMM, {"modes": [[1, 1, 1, 1], [1, 1, 1, 0]]}, "duration"),
    ],
)
def test_bad_options_are_named(make, options, named):
    with pytest.raises(SalocError, match=named):
        make(**options)
