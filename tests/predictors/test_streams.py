"""Each stream of a batch gives what it would give alone, whatever the others do."""

import copy
import math

import numpy as np
import pytest
import torch

from saloc_torch import Hedge, Predictor, SalocError, make_predictor
from saloc_torch.predictors.clocks import Sampling, agreed
from saloc_torch.predictors.filters.hold import Hold

COARSE = {"dt": 0.05, "horizon": 3, "coverage": 0.9}


class Released(Predictor):
    """Written for streams that share a clock: it branches on `ticks`, in its forecast too."""

    def start(self, position):
        self.keep(total=0 * position)

    def learn(self, position, context):
        if self.ticks % 2 and self.sampling.span:
            self.keep(total=self.total + position)

    def forecast(self):
        return (self.total / max(1, self.ticks // 2)).unsqueeze(1).expand(-1, self.horizon, -1)


def own_pool(coverage, **common):
    return Hedge([Released(**common), make_predictor("kalman-cv", **common)], coverage=coverage, **common)


METHODS = {
    "adaptive": "adaptive",
    "adaptive in torch": {"name": "adaptive", "native": False},
    "pretrained": "pretrained",
    "paper": "paper",
    "paper in torch": {"name": "paper", "native": False},
    "imm": {"name": "imm", "samples_only": True},
    "mlp": {"name": "mlp", "optimizer": "Adam", "learning_rate": 0.001},
    "plot": "plot",
    "theorem": {"name": "paper", "schedule": "theorem", "inputs": "relative"},
    "fixed-share": {"name": "fixed-share", "experts": ["hold", {"name": "rff", "schedule": "theorem"}]},
    "risk-aware": {"name": "risk-aware", "experts": ["hold", "rff"]},
    "growing": {"name": "growing", "expert": "rff", "period": 0.15, "novelty": 1.05, "most": 3},
    "a user's": own_pool,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_streams_with_their_own_seeds_clocks_faults_and_lives(curve, name):
    rng, seeds, ticks = np.random.default_rng(0), [4, 5, 6], 60
    paths = torch.stack([curve(ticks, seed=seed) for seed in seeds], 1)
    paths[20, 0], paths[30, 1], paths[1, 2] = math.nan, 1e3, 50
    masks = rng.random((ticks, 3)) < 0.8
    masks[:7, 1], masks[:3, 2] = False, True
    batch = make_predictor(METHODS[name], seed=seeds, **COARSE).double()
    alone = [make_predictor(METHODS[name], seed=seed, **COARSE).double() for seed in seeds]
    for tick, (positions, mask) in enumerate(zip(paths, masks, strict=True)):
        spans = rng.integers(0, 3, 3) if tick > 12 else np.ones(3, int)
        batch._note_sampling(Sampling(agreed(spans), interval=np.array([1.0, 2.0, 4.0])))
        batch.update(positions, mask=mask)
        for row in np.flatnonzero(mask):
            alone[row]._note_sampling(Sampling(int(spans[row]), interval=2.0**row))
            alone[row].update(positions[row])
        if tick == 3:
            assert batch.predict()[1].isnan().all()
        if tick == 25:
            batch.reset([False, False, True])
            alone[2].reset()
            saved, batch = batch, make_predictor(METHODS[name], seed=seeds, **COARSE).double()
            batch.load_state_dict(copy.deepcopy(saved).state_dict())
    for read in (Predictor.predict, Predictor.radius):
        torch.testing.assert_close(read(batch), torch.stack([*map(read, alone)]), atol=1e-6, rtol=1e-5)


def test_gradients_pass_through_masked_ticks(curve):
    def forecast(path):
        model = make_predictor("rff", dt=0.1, horizon=2, features=4, history=2).double()
        for tick, positions in enumerate(path):
            model.update(positions, mask=[tick != 2, tick > 0])
        return model.predict()

    assert torch.autograd.gradcheck(forecast, curve(10).view(5, 2, 3).requires_grad_(), fast_mode=True)


class Fussy(Hold):
    def learn(self, position, context):
        if (position > 0.5).any():
            raise ValueError("too far")
        super().learn(position, context)


def test_an_expert_that_raises_for_one_stream_stays_in_the_others():
    pool = Hedge([Fussy(), Hold()])
    with pytest.warns(RuntimeWarning, match="too far") as caught:
        for tick in range(30):
            pool.update(torch.tensor([[0.03 * tick] * 3, [0.001 * tick] * 3]))
    assert len(caught) == 1
    torch.testing.assert_close(pool.expert_weights(), torch.tensor([[0, 1], [0.5, 0.5]]))
    torch.testing.assert_close(pool.expert_forecasts()[1, 0, 0], torch.full((3,), 0.029))


@pytest.mark.parametrize(("mask", "cause"), [([1, 0], "true or false"), ([True], "1 entries for 2")])
def test_a_mask_that_is_not_one_is_refused(mask, cause):
    with pytest.raises(SalocError, match=cause):
        Hold().update(torch.zeros(2, 3), mask=mask)
