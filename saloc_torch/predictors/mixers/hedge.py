"""The paper's mixer (its AS module): Hedge with forgetting."""

import math
import random
from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import SalocError, check_positive, check_within, unknown_name
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.mixers.mixer import Mixer, joined

MIXES = ("average", "draw")
SCORES = ("issued", "refit")


class Hedge(Mixer):
    """Every `period` seconds: S ← γ·S + exp(−a·mean error), and the weights become softmax(λ·S).

    Args:
        experts: any predictors; each member of a bank counts as one expert.
        rate: λ.
        forgetting: γ.
        sharpness: a, in 1/m.
        mix: "average" blends the forecasts by weight, and has gradients. "draw" uses one expert,
            drawn each period by a random number that all streams share, so that none depends on its batch.
        score: "issued" takes the RMS error of forecasts as they were issued. "refit" is the paper's
            score, which only RFF experts can give.
    """

    scores: Tensor
    error_sum: Tensor
    probabilities: Tensor
    shares: Tensor

    def __init__(
        self,
        experts: Sequence[Predictor],
        *,
        rate: float = 0.2,
        forgetting: float = 0.98,
        sharpness: float = 4.0,
        period: float = 0.25,
        mix: str = "average",
        score: str = "issued",
        **common: Unpack[Common],
    ) -> None:
        super().__init__(experts, **common)
        check_positive(rate=rate, sharpness=sharpness, period=period)
        check_within(0, 1, forgetting=forgetting)
        if mix not in MIXES:
            raise unknown_name("mix", mix, MIXES)
        if score not in SCORES:
            raise unknown_name("score", score, SCORES)
        for expert in experts:
            if score == "refit" and not hasattr(expert, "refit_errors"):
                raise SalocError(f"{expert.label} cannot forecast the past again; use score='issued'.")
        self.mix, self.score, self.period_ticks = mix, score, max(1.0, period / self.dt)
        self.log_rate = nn.Parameter(torch.tensor(math.log(rate)), requires_grad=False)
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(sharpness)), requires_grad=False)
        logit = torch.tensor(forgetting, dtype=torch.float64).logit()
        self.logit_forgetting = nn.Parameter(logit.to(self.log_rate.dtype), requires_grad=False)

    def start(self, position: Tensor) -> None:
        super().start(position)
        zeros = position.new_zeros(len(position), len(self.expert_names), 1)
        even = zeros.softmax(1)
        self.keep(scores=zeros, error_sum=zeros.clone(), probabilities=even, shares=self._draw(even))

    def weigh(self, errors: Tensor) -> Tensor:
        if errors.shape[-1] > 1:
            errors = torch.linalg.vector_norm(errors, dim=-1, keepdim=True) / math.sqrt(self.horizon)
        error_sum = self.error_sum + errors
        rounds = self._rounds(self.ticks + 1)
        if rounds > self._rounds(self.ticks):
            length = self._first_tick(rounds) - self._first_tick(rounds - 1)
            reward = torch.exp(-self.log_sharpness.exp() * error_sum / length).nan_to_num(0)
            scores = self.logit_forgetting.sigmoid() * self.scores + reward
            probabilities = (self.log_rate.exp() * scores).softmax(1)
            self.keep(scores=scores, probabilities=probabilities, shares=self._draw(probabilities))
            error_sum = torch.zeros_like(error_sum)
        self.keep(error_sum=error_sum)
        return self.probabilities

    def _rounds(self, ticks: int) -> int:
        return math.floor(ticks / self.period_ticks + 1e-9)

    def _first_tick(self, rounds: int) -> int:
        return math.ceil((rounds - 1e-9) * self.period_ticks)

    def _shares(self, weights: Tensor) -> Tensor:
        if self.mix == "average":
            return weights
        return self.shares if weights is self.probabilities else self._draw(weights)

    def _draw(self, weights: Tensor) -> Tensor:
        # Seeded by the round, so that there is no generator state to save.
        draw = random.Random(f"{self.seed}/{self._rounds(self.ticks + 1)}").random()
        total = weights.detach().cumsum(1)
        reached = (total - draw * total[:, -1:]).sign().clamp(min=0)
        return reached.diff(dim=1, prepend=torch.zeros_like(reached[:, :1]))

    def _start_scoring(self) -> None:
        if self.score == "issued":
            super()._start_scoring()

    def _score(self, here: Tensor, forecasts: Tensor) -> Tensor:
        if self.score == "issued":
            return super()._score(here, forecasts)
        return joined([expert.refit_errors() for expert in self._pool]).unsqueeze(-1)  # type: ignore[operator]
