"""The paper's mixer (its AS module): Hedge with forgetting."""

import math
import random
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from saloc_torch.errors import SalocError, check_positive, check_within, unknown_name
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import cohorts, differs, spread
from saloc_torch.predictors.mixers.mixer import Mixer, Seats, joined
from saloc_torch.predictors.schedule import Schedule, factor_at, find_schedule

MIXES = ("average", "draw")
SCORES = ("issued", "refit")
COMPILED_DRAWS = 1 << 17  # rounds after which the draws of a compiled graph repeat: 9 hours


class Hedge(Mixer):
    """Every `period` seconds: S ← γ·S + exp(−a·mean error), and the weights become softmax(λ·S).

    Args:
        experts: any predictors; each member of a bank counts as one expert.
        rate: λ.
        forgetting: γ.
        sharpness: a, in 1/m.
        period: the seconds between updates of the weights.
        mix: "average" blends the forecasts by weight, and has gradients. "draw" uses one expert,
            drawn each period by a random number from the stream's seed and the round.
        score: "issued" takes the RMS error of forecasts as they were issued. "refit" is the paper's
            score, which only RFF experts can give.
        schedule: a factor on λ, as for `RFF`.
        common: the options of every `Predictor`, such as `dt`, `horizon` and `seed`.

    >>> from saloc_torch import make_predictor
    >>> pool = Hedge([make_predictor("hold"), make_predictor("kalman-cv")], rate=1.0)
    >>> for tick in range(100):
    ...     pool.update(torch.tensor([0.02 * tick, 0.0, 1.0]))
    >>> pool.expert_names[pool.expert_weights().argmax()]
    'kalman-cv'
    """

    learned = ("active", "scores")
    _shared_out = ("weights", "probabilities", "shares")
    scores: Tensor
    error_sum: Tensor
    probabilities: Tensor
    shares: Tensor
    clock: Tensor  # ticks so far, for a compiled graph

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
        schedule: Schedule = "constant",
        **common: Unpack[Common],
    ) -> None:
        self.score = score
        super().__init__(experts, **common)
        check_positive(rate=rate, sharpness=sharpness, period=period)
        check_within(0, 1, forgetting=forgetting)
        if mix not in MIXES:
            raise unknown_name("mix", mix, MIXES)
        if score not in SCORES:
            raise unknown_name("score", score, SCORES)
        self.mix, self.period_ticks, self._schedule = mix, max(1.0, period / self.dt), find_schedule(schedule)
        self.log_rate = nn.Parameter(torch.tensor(math.log(rate)), requires_grad=False)
        self.log_sharpness = nn.Parameter(torch.tensor(math.log(sharpness)), requires_grad=False)
        logit = torch.tensor(forgetting, dtype=torch.float64).logit()
        self.logit_forgetting = nn.Parameter(logit.to(self.log_rate.dtype), requires_grad=False)

    def start(self, position: Tensor) -> None:
        super().start(position)
        zeros = position.new_zeros(len(position), len(self._names), 1)
        even = zeros.softmax(1)
        self.keep(clock=position.new_zeros(len(position), 1, 1, dtype=torch.int64))
        self.keep(scores=zeros, error_sum=zeros.clone(), probabilities=even, shares=self._draw(even, 0))

    def weigh(self, errors: Tensor) -> Tensor:
        if errors.shape[-1] > 1:
            errors = torch.linalg.vector_norm(errors, dim=-1, keepdim=True) / math.sqrt(self.horizon)
        error_sum = self.error_sum + errors
        self.keep(clock=self.clock + 1)
        if (
            torch.compiler.is_compiling()
        ):  # a graph has no branches, so it works out a round's end at every tick
            now = self.clock.double()
            ends = self._rounds(now) > self._rounds(now - 1)
            after = self._end_round(error_sum, self._rounds(now))
            self.keep(error_sum=error_sum)
            self.keep(**{name: value.where(ends, getattr(self, name)) for name, value in after.items()})
            return self.probabilities
        self.keep(error_sum=error_sum)
        for cohort in cohorts(among=self._rounds(self.ticks + 1) > self._rounds(self.ticks)):
            with self.only(cohort, self):
                rounds = self._rounds(self.ticks + 1)
                self.keep(**self._end_round(self.error_sum, rounds))
                self.keep(shares=self._draw(self.probabilities, rounds))
        return self.probabilities

    def _end_round(self, error_sum: Tensor, rounds: Any) -> dict[str, Tensor]:
        first_ticks = [-((1e-9 - each) * self.period_ticks // 1) for each in (rounds - 1, rounds)]
        mean_error = (error_sum / spread(first_ticks[1] - first_ticks[0], error_sum)).to(error_sum.dtype)
        reward = torch.exp(-self.log_sharpness.exp() * mean_error).nan_to_num(0)
        scores = self.logit_forgetting.sigmoid() * self.scores + reward
        logits = self.log_rate.exp() * scores
        if self._schedule:
            logits = logits * spread(factor_at(self._schedule, (self.ticks + 1) * self.dt), logits)
        probabilities = logits.softmax(1)
        return {
            "scores": scores,
            "probabilities": probabilities,
            "error_sum": torch.zeros_like(error_sum),
        }

    def _rounds(self, ticks: Any) -> Any:
        """Of a number, or of a tensor."""
        return (ticks / self.period_ticks + 1e-9) // 1

    def _shares(self, weights: Tensor) -> Tensor:
        if self.mix == "average":
            return weights
        if torch.compiler.is_compiling():
            self.keep(shares=self._draw(weights, self._rounds(self.clock.double())))
        elif weights is not self.probabilities:
            self.keep(shares=self._draw(weights, self._rounds(self.ticks + 1)))
        return self.shares

    def _standing(self) -> dict[str, Tensor]:
        return {"drawn": self.shares.argmax(1).to(self.shares.dtype)} if self.mix == "draw" else {}

    def _reseat(self, seats: Seats) -> None:
        super()._reseat(seats)
        if self._kept and self.mix == "draw" and (self.shares.amax(1) < 0.99).any():  # the drawn one has left
            self.keep(shares=self._draw(self.probabilities, self._rounds(self.ticks)))

    def _check_expert(self, expert: Predictor, others: Sequence[Predictor]) -> None:
        super()._check_expert(expert, others)
        if self.score == "refit" and not hasattr(expert, "refit_errors"):
            raise SalocError(f"{expert.label} cannot forecast the past again; use score='issued'.")

    def _draw(self, weights: Tensor, rounds: Any) -> Tensor:
        if self.mix == "average":
            return weights.detach()
        weights = weights.detach()
        if isinstance(rounds, Tensor):
            draw: Tensor | float = _draws(self.seed, weights.dtype, weights.device)[
                rounds.long() % COMPILED_DRAWS
            ]
            # A compiler has no fused cumsum for a CPU.
            total = (
                weights.unsqueeze(1) * weights.new_ones([weights.shape[1]] * 2).tril().unsqueeze(-1)
            ).sum(2)
        else:
            apart = differs(self.seed) or differs(rounds)
            draw = spread((np.vectorize(_uniform) if apart else _uniform)(self.seed, rounds), weights)
            total = weights.cumsum(1)
        reached = (total - draw * total[:, -1:]).sign().clamp(min=0)
        return reached.diff(dim=1, prepend=torch.zeros_like(reached[:, :1]))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (
            scores := state_dict.get(prefix + "scores")
        ) is not None and prefix + "clock" not in state_dict:  # format 1
            state_dict[prefix + "clock"] = state_dict[prefix + "_extra_state"][1].expand(len(scores), 1, 1)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _start_scoring(self) -> None:
        if self.score == "issued":
            super()._start_scoring()

    def _score(self, here: Tensor, forecasts: Tensor) -> Tensor:
        if self.score == "issued":
            return super()._score(here, forecasts)
        errors = [self._seated(index, each.refit_errors()) for index, each in enumerate(self._pool)]  # type: ignore[operator]
        return joined(errors).unsqueeze(-1)


def _uniform(seed: int, rounds: float) -> float:
    """Seeded by the round, so that there is no generator state to save."""
    return random.Random(f"{seed}/{int(rounds)}").random()


def _draws(seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each round's number, as a constant of the graph."""
    return torch.tensor(
        [_uniform(seed, rounds) for rounds in range(COMPILED_DRAWS)], dtype=dtype, device=device
    )


# What torch.compiler.assume_constant_result does, without the seconds that it takes to import the compiler.
_draws._dynamo_marked_constant = True  # type: ignore[attr-defined]
