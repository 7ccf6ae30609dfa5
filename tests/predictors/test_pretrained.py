import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from saloc_torch import SalocError, make_predictor
from saloc_torch.experiments.pretrain.motion import generate
from saloc_torch.predictors.neural.pretrained import PretrainedExpert
from saloc_torch.predictors.neural.weights import SHIPPED


def last_forecast(model, path):
    for position in path:
        model.update(position)
    return model.predict()


@settings(max_examples=4)
@given(st.floats(0, math.tau), st.floats(-3, 3), st.floats(-100, 100), st.sampled_from((1, -1)))
def test_place_heading_scale_and_handedness_drop_out(angle, decades, shift, hand):
    t = 0.02 * torch.arange(60, dtype=torch.float64)
    path = torch.stack((torch.sin(2 * t), t * t, 0.2 * torch.cos(3 * t)), dim=1)
    cos, sin = math.cos(angle), math.sin(angle)
    change = 10**decades * path.new_tensor([[cos, sin, 0], [-hand * sin, hand * cos, 0], [0, 0, 1]])
    plain, moved = last_forecast(
        PretrainedExpert().double(), torch.stack((path, path @ change + shift), dim=1)
    )
    torch.testing.assert_close((moved - shift) @ change.inverse(), plain, atol=1e-5, rtol=0)


@pytest.mark.parametrize("timing", [{}, {"dt": 0.05, "step": 0.2, "horizon": 4}])
def test_the_network_alone_follows_a_circle_at_any_timing(timing):
    model = PretrainedExpert(dim=2, **timing)
    times = model.dt * torch.arange(round(3 / model.dt))
    leads = times[-1] + model.step * torch.arange(1, model.horizon + 1)
    past, future = (torch.stack((each.cos(), each.sin()), dim=1) for each in (times, leads))
    straight_on = past[-1] + (leads - times[-1]).unsqueeze(1) * (past[-1] - past[-2]) / model.dt
    assert torch.dist(last_forecast(model, past), future) < 0.25 * torch.dist(straight_on, future)


@pytest.mark.slow
def test_on_motion_that_is_new_to_both_it_starts_ahead_of_adaptive():
    rng = np.random.default_rng(777)
    truth = torch.tensor(np.stack([generate(rng)[:200] for _ in range(24)], axis=1))
    seen, logs = truth + torch.tensor(rng.normal(0, 0.002, truth.shape)), []
    for model in (make_predictor("pretrained"), make_predictor("adaptive")):
        misses = [
            last_forecast(model, [seen[k]]) - truth[k + 5 : k + 51 : 5].swapaxes(0, 1) for k in range(150)
        ]
        logs.append(torch.stack(misses).norm(dim=(2, 3)).mean(0).log().mean())
    assert math.exp(logs[0] - logs[1]) < 0.95


def test_the_shipped_weights_are_small():
    assert SHIPPED.stat().st_size < 2e6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "weights format 2"),
        ({"exit.bias": np.zeros(3)}, "does not fit"),
        ({"entry.bias": np.full(160, np.nan)}, "not a number"),
        ({"entry.bias": np.array([print])}, "damaged, or is not a network"),  # it would have to be unpickled
    ],
)
def test_a_bad_network_is_refused_with_its_cause(tmp_path, change, cause):
    with np.load(SHIPPED) as shipped:
        np.savez(tmp_path / "network.npz", **dict(shipped) | change)
    with pytest.raises(SalocError, match=cause):
        make_predictor(tmp_path / "network.npz")
