import math

import numpy as np
import pytest
import torch
from saloc_baselines.modl import CHANGE_GAIN, MODL
from saloc_baselines.plot import PLOT
from saloc_baselines.rff_mpc import RecursiveRFF
from torch import nn

from saloc_torch import SalocError, make_predictor


def wave(ticks, dt=0.1, noise=0.0):
    t = dt * np.arange(ticks)
    path = np.stack((np.sin(t), 0.5 * np.sin(1.7 * t), 1 + 0.1 * t), axis=1)
    return path + np.random.default_rng(0).normal(0, noise, path.shape)


def follow(model, path):
    for position in torch.as_tensor(path):
        model.update(position)
    return model.predict().numpy()


def regressors(path, tick, stride, history, gain):
    velocities = np.diff([path[max(0, tick - stride * k)] for k in range(history, -1, -1)], axis=0) / 0.1
    return np.append(gain * np.diff(velocities, axis=0), velocities[-1]), velocities[-1]


def ridge_fit(inputs, labels, forgetting, ridge):
    weighted = np.transpose(inputs) * forgetting ** np.arange(len(inputs) - 1, -1, -1)
    return np.linalg.solve(weighted @ inputs + ridge * np.eye(len(weighted)), weighted @ labels)


@pytest.mark.parametrize("forgetting", [0.5, 1.0])
def test_plot_agrees_with_a_batch_fit_for_each_step(forgetting):
    path = wave(60, dt=0.05, noise=0.002)
    model = PLOT(forgetting=forgetting, history=3, ridge=0.5, change_gain=2.0, dt=0.05, horizon=4).double()
    forecast = follow(model, path)
    for steps in range(1, 5):
        inputs, labels = [], []
        for now in range(60):
            x, velocity = regressors(path, now - 2 * steps, 2, 3, 2.0)
            inputs.append(x)
            labels.append((path[now] - path[max(0, now - 2 * steps)]) / (0.1 * steps) - velocity)
        weights = ridge_fit(inputs, labels, forgetting ** (1 / (2 * steps)), 0.5)
        x, velocity = regressors(path, 59, 2, 3, 2.0)
        np.testing.assert_allclose(
            forecast[steps - 1], path[-1] + 0.1 * steps * (velocity + x @ weights), atol=1e-5
        )


def test_plot_projects_each_model():
    model = PLOT(weight_radius=0.01, dt=0.1)
    follow(model, wave(40))
    np.testing.assert_allclose(model.weights.flatten(2).norm(dim=-1), 0.01, rtol=1e-4)


def test_rff_mpc_agrees_with_a_plain_loop():
    path = wave(30, dt=0.05)
    model = RecursiveRFF(sigma=1.0, learning_rate=0.3, features=7, history=3, weight_radius=0.2, dt=0.05)
    forecast = follow(model.double(), path)

    def features(points):
        return np.cos(np.ravel(points) @ model.frequencies.numpy() + model.phases.numpy()) / math.sqrt(7)

    alpha = np.zeros((7, 3))
    for now in range(30):
        *past, newest = (path[max(0, now - 2 * k)] for k in (3, 2, 1, 0))
        alpha -= 0.3 * 2 * np.outer(features(past), features(past) @ alpha - (newest - past[-1]) / 0.1)
        alpha *= 0.2 / np.maximum(0.2, np.linalg.norm(alpha, axis=1, keepdims=True))
    points = list(path[-5::2])
    for _ in range(10):
        points.append(points[-1] + 0.1 * features(points[-3:]) @ alpha)
    np.testing.assert_allclose(forecast, points[3:], atol=1e-9)


def test_modl_without_its_networks_is_a_recursive_ridge_regression():
    path = wave(40, noise=0.002)
    forecast = follow(MODL(history=3, forgetting=0.95, ridge=0.5, learning_rate=1e-30, dt=0.1).double(), path)
    seen = [regressors(path, tick, 1, 3, CHANGE_GAIN) for tick in range(1, 40)]
    weights = ridge_fit([x for x, _ in seen[:-1]], np.diff([v for _, v in seen], axis=0), 0.95, 0.5)
    points = list(path)
    for _ in range(10):
        x, velocity = regressors(points, len(points) - 1, 1, 3, CHANGE_GAIN)
        points.append(points[-1] + 0.1 * (velocity + x @ weights))
    np.testing.assert_allclose(forecast, points[40:], atol=1e-7)


def test_modl_trains_both_networks_on_what_the_linear_part_leaves():
    path = 0.5 * (0.1 * np.arange(50)[:, None]) ** 2 * [0.4, -0.3, 0.2]
    errors = []
    for rate in (1e-30, 0.01):
        model = MODL(ridge=1e9, learning_rate=rate, dt=0.1)
        errors.append(np.linalg.norm(follow(model, path[:40]) - path[40:]))
    assert errors[1] < 0.5 * errors[0]
    assert all(change.any() for change in model.networks.named(model.moved[0, 0]).values())


def test_modl_has_the_papers_sizes():
    networks = MODL(history=6).networks
    weights = networks.named(networks.initial[0])
    layers = nn.Linear(18, 128), nn.Linear(128, 128), nn.Linear(128, 128), nn.Linear(128, 3)
    found = sum(value.numel() for name, value in weights.items() if name.startswith("perceptron"))
    assert found == sum(value.numel() for value in nn.Sequential(*layers).parameters())
    assert weights["set_learner.layers"].shape == (2 * 2 + 1, 64, 64)


@pytest.mark.slow
def test_plot_stays_finite_through_ten_still_minutes():
    model = make_predictor("plot-0.5", dt=0.1)  # the fastest forgetting, which counts in steps and not ticks
    still = torch.tensor([2.0, -1.0, 1.0]).repeat(6000, 2, 1)
    still[:, 1] += 0.002 * torch.randn(6000, 3, generator=torch.Generator().manual_seed(0))
    assert np.abs(follow(model, still) - [2, -1, 1]).max() < 0.15
    assert all(buffer.isfinite().all() for buffer in model.buffers())

    path = wave(110) + np.array([2.0, -1.0, 0.0])
    forecast = follow(model, np.stack((path, path), axis=1)[:100])
    fresh = follow(make_predictor("plot-0.5", dt=0.1), path[:100])
    np.testing.assert_allclose(forecast, [fresh, fresh], atol=0.005)
    assert np.linalg.norm(fresh - path[100:]) < 0.5 * np.linalg.norm(path[99] - path[100:])


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("plot", "forgetting", 1.5),
        ("plot-0.9", "ridge", 0),
        ("rff-mpc-0.1", "features", 0),
        ("modl", "history", 1),
        ("plot-as-published", "history", 1000),
    ],
)
def test_bad_options_are_named(name, option, value):
    with pytest.raises(SalocError, match=option):
        make_predictor(name, **{option: value})


@pytest.mark.parametrize("name", ["kalman-ca", "imm", "mlp", "plot-1.0", "rff-mpc", "modl"])
def test_motion_is_followed_after_a_still_spell(name):
    model, path = make_predictor(name, dt=0.1), wave(70)
    assert np.abs(follow(model, np.tile(path[0], (300, 1))) - path[0]).max() < 1e-4
    assert np.linalg.norm(follow(model, path[:60]) - path[60:]) < 0.7 * np.linalg.norm(path[59] - path[60:])
