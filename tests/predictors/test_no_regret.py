"""The mixers against scripted experts. The target is still, so an expert's forecast is its error."""

import math

import numpy as np
import pytest
import torch

from saloc_torch import Predictor, make_predictor
from saloc_torch.predictors.mixers.fixed_share import FixedShare
from saloc_torch.predictors.mixers.no_regret import NoRegret
from saloc_torch.predictors.mixers.relative_hedge import RelativeHedge
from saloc_torch.predictors.mixers.risk_aware import RiskAware

COARSE = {"dt": 0.1, "horizon": 4, "dim": 1}


class Scripted(Predictor):
    """A bank whose members forecast what `errors` (streams, members) holds."""

    def __init__(self, size, **common):
        super().__init__(**common)
        self.size = size

    @property
    def member_names(self):
        return [str(member) for member in range(self.size)]

    def learn(self, position, context):
        pass

    def member_forecasts(self):
        return self.errors[..., None, None].expand(-1, -1, self.horizon, self.dim)


def play(kind, script, ticks, size=2, timing=COARSE, **options):
    """The losses of the mixer (ticks, streams) and of its experts (ticks, streams, size), and the mixer."""
    bank = Scripted(size, **timing)
    mixer, own, experts = kind([bank], **options).double()._use_kernels(True), [], []
    for tick in range(ticks):
        bank.errors = torch.as_tensor(script(tick, mixer), dtype=torch.float64)
        mixer.update(torch.zeros(len(bank.errors), 1))
        own.append(mixer.predict()[:, 0, 0].abs())
        experts.append(bank.errors.abs())
    return torch.stack(own).numpy(), torch.stack(experts).numpy(), mixer


def blunders(dt):
    return lambda tick, _: [[0.04, 1 if (tick * dt + 1e-9) % 3 < 0.3 else 0.02]]


class FavouriteAlone(NoRegret):
    weigh = RelativeHedge.weigh


@pytest.mark.parametrize(("kind", "size"), [(NoRegret, 2), (NoRegret, 5), (FavouriteAlone, 2)])
def test_hostile_losses_stay_within_the_bound_on_every_stretch(kind, size):
    rng, streams, ticks, delay = np.random.default_rng(size), 80, 1500, 4
    units, periods = 10 ** rng.uniform(-4, 3, (streams, 1)), rng.integers(2, 100, (streams, size))
    usual, chances = rng.uniform(0.01, 0.1, (streams, size)), rng.uniform(0, 0.15, (streams, size))
    bounds = []

    def hostile(tick, mixer):
        weights = mixer.expert_weights().numpy() if tick else usual
        bounds.append(mixer.regret_bound().numpy() if tick else None)
        leader = weights == weights.max(1, keepdims=True)
        games = (
            leader * 1.0,  # whoever is trusted is wrong
            np.where(leader & (tick % periods[:, :1] < delay), 1, usual),  # or is so now and then
            np.where(rng.random(usual.shape) < chances, 1, 0.12 - 0.7 * chances),  # the usual best blunders
            np.where(np.arange(size), np.where(tick % periods < 0.15 * periods, 1, 0.01), 0.03),
            np.where(tick // periods % 2, 1, usual) * 1.005**tick,  # there is no range
        )
        return units * np.choose(np.arange(streams)[:, None] % len(games), games)

    own, experts, _ = play(kind, hostile, ticks, size)
    regrets = (own[..., None] - experts).cumsum(0)
    on_worst_stretch = (regrets - np.minimum.accumulate(regrets).clip(max=0)).max(-1)[: -delay - 1]
    assert (on_worst_stretch <= np.array(bounds[delay + 1 :])).all() == (kind is NoRegret)
    constant = 1.5 + math.sqrt(5 * (size + 2))
    assert (bounds[-1] <= constant * experts.max((0, 2)) * math.sqrt(delay * ticks)).all()


def test_a_steady_expert_is_found_beside_one_that_blunders():
    favourite, *_ = play(RelativeHedge, blunders(0.1), 900, timing=COARSE | {"horizon": 10})
    own, *_ = play(NoRegret, blunders(0.1), 900, timing=COARSE | {"horizon": 10})
    assert favourite[450:].mean() > 0.09 and own[450:].mean() < 0.045


def test_a_switch_is_followed_as_fast_as_by_the_favourite():
    def switching(tick, _):
        return [[0.001 if tick < 300 else 0.3, 0.1], [0.02, 0.1] if tick // 100 % 2 else [0.1, 0.02]]

    own, favourite = (play(kind, switching, 400)[0] for kind in (NoRegret, RelativeHedge))
    np.testing.assert_allclose(own[300:].sum(0), favourite[300:].sum(0), rtol=0.01)


def test_the_kernel_agrees_with_torch_once_an_expert_has_taken_over():
    def in_torch(tick, mixer):
        mixer._use_kernels(False)
        return blunders(0.1)(tick, mixer)

    (*_, fast), (*_, plain) = (play(NoRegret, script, 300) for script in (blunders(0.1), in_torch))
    assert fast.leaning.sum() > 0.5
    torch.testing.assert_close(fast.state_dict(), plain.state_dict())


def test_an_expert_that_has_taken_over_can_be_set_aside():
    def script(tick, mixer):
        steady, blundering = blunders(0.1)(tick, mixer)[0]
        return [[steady if tick < 300 else math.nan, blundering, 5.0]]

    with pytest.warns(RuntimeWarning, match="set aside"):
        own, experts, _ = play(NoRegret, script, 330, size=3)
    np.testing.assert_allclose(own[300:, 0], experts[300:, 0, 1], rtol=0.2)


def test_fixed_share_is_the_textbook_recursion():
    errors = np.random.default_rng(0).uniform(0, 0.3, (40, 1, 3))
    *_, mixer = play(
        FixedShare, lambda tick, _: errors[tick], 40, 3, COARSE | {"horizon": 1}, rate=3, share=0.02
    )
    weights = np.full(3, 1 / 3)
    for loss in errors[:-1, 0]:
        weights = weights * np.exp(-3 * loss)
        weights = 0.98 * weights / weights.sum() + 0.02 / 3
    np.testing.assert_allclose(mixer.expert_weights()[0], weights, rtol=1e-5)


def test_risk_aware_weighs_by_the_tail():
    def script(tick, _):
        return [[0.05, 0.2 if tick % 20 == 0 else 0.01]]

    for level, ratio in ((0.95, 0.2 / 0.05), (0.9, 0.105 / 0.05), (0, 0.0195 / 0.05)):
        *_, mixer = play(RiskAware, script, 120, 2, COARSE | {"horizon": 1}, level=level, power=2)
        steady, blundering = mixer.expert_weights()[0]
        assert steady / blundering == pytest.approx(ratio**2, rel=1e-5)


@pytest.mark.parametrize("kind", [NoRegret, FixedShare, RiskAware])
def test_gradients_equal_finite_differences(kind):
    def last_forecast(sizes):
        bank = Scripted(2, dt=0.1, horizon=1, dim=1)
        mixer = kind([bank]).double()
        for tick in range(45):
            bank.errors = sizes[[0, 1 if tick % 5 else 2]].unsqueeze(0) * (1 + 0.1 * math.sin(tick))
            mixer.update(torch.zeros(1, 1))
        assert kind is not NoRegret or mixer.leaning.sum() > 0.1
        return mixer.predict()

    sizes = torch.tensor([0.04, 0.02, 1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(last_forecast, sizes, fast_mode=True)


def test_the_default_methods_have_the_bound():
    assert all(isinstance(make_predictor(name), NoRegret) for name in ("adaptive", "pretrained"))
