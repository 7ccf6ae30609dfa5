import math
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy_paper import LoopPaper

from saloc_torch import Hedge, Predictor, SalocError, make_predictor
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.predictors.mixers.relative_hedge import RelativeHedge


class Off(Hold):
    """Holds, but `by` metres off along x. From tick `breaks_at` on it does as `breaks` says."""

    def __init__(self, by=0.0, breaks=None, breaks_at=20, **common):
        super().__init__(**common)
        self.by, self.breaks, self.breaks_at = by, breaks, breaks_at

    def forecast(self):
        by = self.breaks() if self.breaks and self.ticks >= self.breaks_at else self.by
        return super().forecast() + torch.tensor([by, 0.0, 0.0])


def follow_a_still_target(mixer, ticks):
    for _ in range(ticks):
        mixer.update(torch.zeros(3))
    return mixer


def test_paper_weights_equal_a_plain_loop(curve):
    model = make_predictor("paper").double()
    loop = LoopPaper(model.experts[0])
    for position in curve(260):
        model.update(position)
        loop.update(position.numpy())
    np.testing.assert_allclose(model.expert_weights(), loop.probabilities, atol=1e-6)
    assert np.ptp(loop.probabilities) > 1e-3


def test_scores_settle_where_the_formula_says():
    mixer = follow_a_still_target(Hedge([Off(0.0), Off(0.1)], forgetting=0.5, rate=1.5), 600)
    scores = np.exp(-4 * np.array([0.0, 0.1])) / (1 - 0.5)
    weights = np.exp(1.5 * scores) / np.exp(1.5 * scores).sum()
    np.testing.assert_allclose(mixer.expert_weights(), weights, atol=1e-5)
    assert mixer.predict()[0, 0] == pytest.approx(0.1 * weights[1], abs=1e-5)


def test_draws_follow_the_weights():
    mixer = Hedge([Off(0.0), Off(0.1)], forgetting=0.5, rate=1.5, mix="draw", period=0.02)
    drawn = [follow_a_still_target(mixer, 1).predict()[0, 0].item() for _ in range(2000)]
    assert {round(value, 6) for value in drawn} == {0.0, 0.1}
    assert np.mean(drawn) / 0.1 == pytest.approx(mixer.expert_weights()[1].item(), abs=0.03)


def test_forecasts_are_scored_as_issued():
    class Exact(Hold):
        def forecast(self):
            return super().forecast() + 0.1 * torch.arange(1, 11).unsqueeze(1) * torch.tensor([0.5, 0, 0])

    class Watching(Hedge):
        def weigh(self, errors):
            self.errors = errors
            return super().weigh(errors)

    mixer = Watching([Exact(), Hold()])
    for tick in range(70):
        mixer.update(torch.tensor([0.01 * tick, 0, 0]))
    np.testing.assert_allclose(mixer.errors[0], [np.zeros(10), 0.05 * np.arange(1, 11)], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-2, 1e2])
def test_relative_hedge_weights_are_a_power_of_the_errors_in_any_unit(unit):
    mixer = follow_a_still_target(RelativeHedge([Off(unit), Off(1.1 * unit)], memory=0.2, power=10), 200)
    first, second = mixer.expert_weights()
    assert second / first == pytest.approx(1.1**-10, rel=1e-3)


def test_relative_hedge_follows_a_change_of_the_best_expert():
    mixer = RelativeHedge([Off(0.001, breaks=lambda: 0.3, breaks_at=500), Off(0.1)])
    assert follow_a_still_target(mixer, 499).expert_weights()[0] > 0.99
    assert follow_a_still_target(mixer, 150).expert_weights()[1] > 0.9


@pytest.mark.parametrize("breaks", [lambda: math.nan, lambda: 1e20, lambda: 1 / 0])
@pytest.mark.parametrize("mixer", [Hedge, RelativeHedge, lambda experts: Hedge(experts, mix="draw")])
def test_a_broken_expert_is_set_aside_with_one_warning(mixer, breaks):
    model = mixer([Off(0.0, breaks, label="broken"), Off(0.1)])
    with pytest.warns(RuntimeWarning, match="broken is set aside") as caught:
        follow_a_still_target(model, 120)
    assert len(caught) == 1
    assert model.expert_weights().tolist() == [0, 1]
    assert model.expert_forecasts()[0].isnan().all()
    assert model.predict()[0, 0] == pytest.approx(0.1)
    model.reset()
    assert follow_a_still_target(model, 1).expert_weights()[0] > 0


def test_with_no_expert_left_nothing_is_invented():
    with pytest.warns(RuntimeWarning):
        assert follow_a_still_target(Hedge([Off(breaks=lambda: math.inf)]), 30).predict().isnan().all()
    with pytest.raises(ZeroDivisionError):
        follow_a_still_target(Hedge([Off(breaks=lambda: 1 / 0)]), 30)


def test_mixers_nest_and_names_stay_distinct(curve):
    model = make_predictor(
        {"name": "hedge", "experts": ["paper", "hold", "hold", {"name": "rff", "eta": [0.1, 0.2]}]}
    )
    model.update(curve(1)[0])
    assert model.expert_names == ["paper", "hold (1)", "hold (2)", "rff1", "rff2"]
    assert model.expert_forecasts().shape == (5, 10, 3)


def test_unsuitable_pools_are_refused():
    same = Hold()
    for make, message in (
        (lambda: Hedge([]), "one or more"),
        (lambda: Hedge([same, same]), "twice"),
        (lambda: Hedge([Hold(), Hold(dt=0.01)]), "dt=0.01"),
        (lambda: Hedge([Hold()], score="refit"), "score='issued'"),
        (lambda: make_predictor("hedge"), "needs the option 'experts'"),
        (lambda: make_predictor("paper", mx="draw"), "Did you mean 'mix'"),
        (lambda: Predictor().predict(), "seen nothing"),
    ):
        with pytest.raises(SalocError, match=message):
            make()


def test_a_loaded_state_draws_as_the_saved_one_whatever_the_seed(curve):
    saved, loaded, path = make_predictor("paper", seed=1), make_predictor("paper", seed=2), curve(120)
    saved.update(path[0])
    loaded.load_state_dict(saved.state_dict())
    for position in path[1:]:
        saved.update(position)
        loaded.update(position)
        assert torch.equal(saved.predict(), loaded.predict())


def test_a_pool_takes_experts_from_files(tmp_path):
    (tmp_path / "slow.yaml").write_text("name: rff\neta: 0.01")
    experts = [str(tmp_path / "slow.yaml"), str(Path(__file__).parents[1] / "formats" / "checkpoint_1.ckpt")]
    assert make_predictor({"name": "hedge", "experts": experts}).expert_names == [
        "slow",
        "formats/checkpoint_1",
    ]
    assert make_predictor(experts[0], eta=0.5).log_eta.exp() == pytest.approx(0.5)
