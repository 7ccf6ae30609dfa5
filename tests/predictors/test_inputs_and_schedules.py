import math

import numpy as np
import pytest
import torch
from numpy_paper import LoopPaper

from saloc_torch import RFF, SalocError, make_predictor

COARSE = {"dt": 0.1, "horizon": 3}


def follow(model, path, pursuers=None):
    for tick, position in enumerate(path):
        model.update(position, None if pursuers is None else pursuers[tick])
    return model.predict()


@pytest.mark.parametrize("native", [True, False])
def test_the_theorems_schedule_is_the_loop_with_falling_rates_and_no_forgetting(curve, native):
    model = make_predictor(
        "paper", schedule="theorem", native=native, dt=0.05, horizon=3, features=8
    ).double()
    loop, scores, errors = LoopPaper(model.experts[0]), 0, []
    for tick, position in enumerate(curve(100), 1):
        for member, eta in zip(loop.predictors, (0.25, 0.1, 0.15, 0.1), strict=True):
            member.eta = eta / math.sqrt(max(1, 0.05 * tick))
        model.update(position)
        loop.update(position.numpy())
        errors.append([member.refit_error(loop.seen) for member in loop.predictors])
    np.testing.assert_allclose(model.expert_forecasts(), loop.forecasts, atol=1e-6)
    scores = np.exp(-4 * np.reshape(errors, (20, 5, 4)).mean(1)).sum(0)
    odds = np.exp(math.sqrt(8 * math.log(4) / 20) * scores)
    np.testing.assert_allclose(model.expert_weights(), odds / odds.sum(), atol=1e-6)


def test_a_schedule_may_be_a_function(curve):
    halved, slow = RFF(0.2, schedule=lambda seconds: 0.5), RFF(0.1)
    torch.testing.assert_close(follow(halved, curve(20)), follow(slow, curve(20)))


def test_a_function_gives_what_the_name_does(curve):
    named, own = (
        RFF(inputs=inputs, chained=False, **COARSE)
        for inputs in ("absolute", lambda target, pursuer: target.flatten(-2))
    )
    torch.testing.assert_close(follow(own, curve(30)), follow(named, curve(30)))


@pytest.mark.parametrize("name", ["rff", "mlp"])
def test_relative_inputs_learn_alike_in_any_place(curve, name):
    path, pursuers = curve(30), curve(30, seed=1)
    here, there = (make_predictor(name, inputs=["relative", "pursuer"], **COARSE).double() for _ in range(2))
    torch.testing.assert_close(follow(there, path + 7, pursuers + 7) - 7, follow(here, path, pursuers))


@pytest.mark.parametrize("method", [{"name": "rff", "sigma": 1, "history": 2}, {"name": "mlp", "history": 1}])
def test_the_pursuers_state_tells_where_a_target_will_flee(method):
    away = torch.randn(260, 3, generator=torch.Generator().manual_seed(0)).clamp(-1, 1) / 2
    path = torch.cat((torch.zeros(1, 3), 0.1 * away[:-1].cumsum(0)))
    errors = []
    for inputs in ("relative", "pursuer"):
        model = make_predictor(method, inputs=inputs, dt=0.1, horizon=1)
        forecasts = [follow(model, [at], [at - gap])[0] for at, gap in zip(path, away, strict=True)]
        errors.append((torch.stack(forecasts[200:-1]) - path[201:]).norm())
    assert errors[1] < 0.7 * errors[0]


def test_what_cannot_be_used_is_named():
    for options, cause in (
        ({"inputs": "relativ"}, "Did you mean 'relative'"),
        ({"inputs": lambda target: target}, "must take positions"),
        ({"inputs": lambda target, pursuer: target}, "must map"),
        ({"inputs": "relative", "history": [3, 4]}, "one history"),
        ({"schedule": "theory"}, "Did you mean 'theorem'"),
        ({"schedule": lambda seconds: -1}, "schedule's factor"),
    ):
        with pytest.raises(SalocError, match=cause):
            RFF(**options).update(torch.zeros(3))
    with pytest.warns(RuntimeWarning, match="no context"):
        RFF(inputs="pursuer").update(torch.zeros(3))
