import numpy as np
import pytest
import torch
from saloc_baselines.modl_as_published import PublishedMODL
from saloc_baselines.plot_as_published import PublishedPLOT

TIMING = {"dt": 0.05, "horizon": 3}  # two ticks a step


def follow(model, path):
    model.double()
    for position in path:
        model.update(position)
    return model.predict().numpy()


def history(path, tick, length):
    return path[np.maximum(tick - 2 * np.arange(length - 1, -1, -1), 0)].ravel()


@pytest.mark.parametrize("forgetting", [0.7, 1.0])
def test_each_of_plots_learners_is_the_weighted_least_squares_fit_of_its_own_turns(curve, forgetting):
    path, now = curve(90, noise=0.02).numpy(), 89
    forecast = follow(PublishedPLOT(forgetting=forgetting, history=4, weight_radius=1e6, **TIMING), path)
    for lead, position in zip((2, 4, 6), forecast, strict=True):
        turns = np.arange(now, -1, -lead)
        inputs, weights = (
            np.array([history(path, turn - lead, 4) for turn in turns]),
            forgetting ** np.arange(len(turns)),
        )
        prior = forgetting ** len(turns) * np.eye(12)
        fit = np.linalg.solve(
            inputs.T * weights @ inputs + prior, inputs.T * weights @ path[turns] + prior[:, -3:]
        )
        np.testing.assert_allclose(position, history(path, now, 4) @ fit, atol=1e-6)


def test_plots_projection_clips_singular_values():
    weights = 3 * torch.randn(12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    left, values, right = np.linalg.svd(weights.numpy(), full_matrices=False)
    projected = PublishedPLOT(weight_radius=values[1])._projected(weights)
    np.testing.assert_allclose(projected, left * values.clip(max=values[1]) @ right, atol=1e-9)


def test_plots_covariance_winds_up_on_a_still_target():
    model = PublishedPLOT(forgetting=0.5, history=2, **TIMING)
    follow(model, torch.ones(80, 3))
    assert model.learner_2_0.abs().max() > 0.5 * 2**40


def test_modl_without_its_networks_is_linear_regression_applied_recursively(curve):
    path = curve(70).numpy()
    inputs = np.array([history(path, tick - 2, 4) for tick in range(70)])
    labels = (path - inputs[:, -3:]) / 0.1
    fit, seen = np.linalg.solve(inputs.T @ inputs + np.eye(12), inputs.T @ labels), history(path, 69, 4)
    for position in follow(PublishedMODL(history=4, learning_rate=1e-14, **TIMING), path):
        seen = np.append(seen[3:], seen[-3:] + 0.1 * seen @ fit)
        np.testing.assert_allclose(position, seen[-3:], atol=1e-6)
    assert (
        np.abs(follow(PublishedMODL(history=4, learning_rate=1e-3, **TIMING), path)[-1] - seen[-3:]).max()
        > 1e-4
    )
