import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy_paper import LoopPaper

from saloc_torch import RFF, SalocError
from saloc_torch.predictors.rff.projection import shortened

UNLIKE = {"eta": [0.25, 0.1, 0.05], "sigma": [0.1, 1.0, 0.5], "history": [10, 3, 6], "features": [50, 7, 20]}


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize(
    "options",
    [{}, {"chained": False}, {"kernel": "laplace", "weight_radius": 0.05}, {"horizon": 3, "dt": 0.05}],
)
def test_bank_equals_a_plain_loop_over_the_equations(curve, native, options):
    bank = RFF(**UNLIKE, native=native, **options).double()
    loop = LoopPaper(bank)
    for position in curve(110):
        bank.update(position)
        loop.update(position.numpy())
    np.testing.assert_allclose(bank.member_forecasts()[0], loop.forecasts, atol=1e-6)
    errors = [member.refit_error(loop.seen) for member in loop.predictors]
    np.testing.assert_allclose(bank.refit_errors()[0], errors, atol=1e-6)


def test_update_is_a_step_down_autograds_gradient(curve):
    bank, path = RFF(eta=0.2, sigma=0.7, native=False).double(), curve(120)
    for position in path[:-1]:
        bank.update(position)
    alpha = bank.alpha[0, 0].clone().requires_grad_()
    seen, loss = path.flip(0)[::5].flip(0), 0
    for j in range(10):
        z = seen[-11 - j : -1].flatten()
        features = torch.cos(0.7 * z @ bank.frequencies[0, j, : len(z)] + bank.phases[0, j, 0]) / math.sqrt(
            50
        )
        loss = loss + (alpha[j] @ features - (seen[-1] - seen[-2]) / 0.1).square().sum()
    bank.update(path[-1])
    torch.testing.assert_close(
        bank.alpha[0, 0], alpha - 0.2 * torch.autograd.grad(loss, alpha)[0], atol=1e-6, rtol=0
    )


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        ("gaussian", lambda d: math.exp(-d.square().sum() / 2)),
        ("laplace", lambda d: math.exp(-d.abs().sum())),
    ],
)
def test_features_approximate_their_kernel(kernel, formula):
    bank = RFF(history=1, features=10_000, horizon=1, kernel=kernel)
    a, b = torch.tensor([0.3, -0.2, 0.5]), torch.tensor([-0.1, 0.4, 0.3])
    features = [torch.cos(z @ bank.frequencies[0, 0] + bank.phases[0, 0, 0]) for z in (a, b)]
    assert 2 * (features[0] * features[1]).mean() == pytest.approx(formula(a - b), abs=0.03)


@given(st.integers(0, 1000), st.floats(0.01, 5))
def test_projection_shortens_only_what_is_outside(seed, radius):
    weights = torch.randn(3, 8, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    projected = shortened(weights, radius, dim=0)
    torch.testing.assert_close(projected, weights.T.renorm(2, 0, radius).T, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": [0.1, 0.2], "sigma": [1, 2, 3]}, "differ in length"),
        ({"eta": -1}, "eta must be"),
        ({"features": 10**6}, "features must be"),
        ({"eta": [0.1] * 5000}, "predictors must be"),
        ({"eta": [0.1] * 4000, "features": 10_000}, "exceed the limit"),
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"dt": 0.04}, "whole number of ticks"),
    ],
)
def test_impossible_settings_are_refused(options, message):
    with pytest.raises(SalocError, match=message):
        RFF(**options)


def test_another_spacing_and_scale_follow_the_equations(curve):
    bank = RFF(eta=0.1, sigma=0.7, history=3, features=8, spacing=0.02, feature_scale=0.3, horizon=2).double()
    path, alpha = curve(30), torch.zeros(2, 3, 8, dtype=torch.float64)

    def features(learner, points):
        inputs = torch.cat(points)
        return (
            0.3
            * (
                bank.log_sigma.exp() * inputs @ bank.frequencies[0, learner, : len(inputs)]
                + bank.phases[0, learner, 0]
            ).cos()
        )

    for tick, position in enumerate(path):
        bank.update(position)
        for learner, ago in enumerate(([7, 6, 5], [12, 11, 10, 5])):
            seen = features(learner, [path[max(0, tick - each)] for each in ago])
            miss = alpha[learner] @ seen - (position - path[max(0, tick - 5)]) / 0.1
            alpha[learner] -= 2 * 0.1 * miss.outer(seen)
    points = list(path[-3:])
    for learner in range(2):
        points.append(points[-1] + 0.1 * alpha[learner] @ features(learner, points))
    torch.testing.assert_close(bank.predict(), torch.stack(points[3:]), atol=1e-6, rtol=0)
