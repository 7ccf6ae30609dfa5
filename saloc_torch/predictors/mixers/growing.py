"""A pool that gains an expert for each kind of motion that it meets."""

import copy
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from saloc_torch.errors import SalocError, check_count, check_within
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import agreed, cohorts, spread
from saloc_torch.predictors.mixers.no_regret import NoRegret
from saloc_torch.predictors.online import TINY

MOST_MEMORIES = 64
USUAL_DECAY = 0.85  # for each period; so the usual error is near the worst of the last few
CLEARLY = 0.8  # of the learner's error, below which a memory leads it
PATIENCE = 2  # periods in a row that it takes to wake a memory, or to start one


class Growing(NoRegret):
    """A learner, and a *memory* of it for each kind of motion. Memories forecast, but do not learn.

    One memory is awake, and takes over what the learner has learned after each `period`. If its error in a
    period is `novelty` times its usual one, the motion is out of its distribution, and it rests as it is. A
    resting memory that clearly beats the learner for two periods is woken, and the learner goes on from it.
    If none does, a new one starts. The forecast is `no-regret`'s mixture of them all.

    Args:
        experts: the one predictor that learns. In settings it is `expert`.
        most: memories. One more replaces the one that has rested longest.

    >>> from saloc_torch import make_predictor
    >>> make_predictor({"name": "growing", "expert": {"name": "rff", "inputs": "relative"}}).expert_names
    ['rff', 'memory 1']
    """

    learned = (*NoRegret.learned, "born", "awake", "usual", "rested", "strikes")
    born: Tensor  # (streams, 1 + memories), as are all but `strikes`; the learner comes first
    awake: Tensor
    usual: Tensor
    rested: Tensor  # periods since it was awake
    leads: Tensor  # periods in a row in which it did clearly better than the learner
    error_sum: Tensor  # in this period
    strikes: Tensor  # (streams, 1): periods in a row that were out of distribution

    def __init__(
        self,
        experts: Sequence[Predictor],
        *,
        most: int = 6,
        novelty: float = 1.5,
        period: float = 2.0,
        **common: Unpack[Common],
    ) -> None:
        check_count(MOST_MEMORIES, most=most)
        check_within(1, 1000, novelty=novelty)
        if len(experts) != 1 or len(experts[0].member_names) != 1:
            raise SalocError("growing takes one `expert`, which is no bank.")
        if not any(type(part).learned for part in experts[0]._tree):
            raise SalocError(
                f"{experts[0].label} names no state as `learned`, so it has nothing to remember."
            )
        memories = [copy.deepcopy(experts[0]) for _ in range(most)]
        for number, memory in enumerate(memories, 1):
            memory.label = f"memory {number}"
        super().__init__([*experts, *memories], **common)
        check_within(self.dt, 3600, period=period)
        self.novelty, self.period_ticks = novelty, round(period / self.dt)

    @property
    def expert_names(self) -> list[str]:
        """The learner, and the memories that any stream has started."""
        return self._names[: int(self.born.any(0).sum()) if self._kept and not self.born.is_meta else 2]

    @expert_names.setter
    def expert_names(self, names: Sequence[str]) -> None:
        self._reseat()

    def expert_weights(self) -> Tensor:
        self._check_started()
        weights = self.weights.mean(-1) * self.born
        weights = torch.cat((1 - weights[:, 1:].sum(1, keepdim=True), weights[:, 1:]), dim=1)
        return self._per_stream(weights[:, : len(self.expert_names)])

    def expert_forecasts(self) -> Tensor:
        return super().expert_forecasts()[..., : len(self.expert_names), :, :]

    def start(self, position: Tensor) -> None:
        super().start(position)
        zeros = position.new_zeros(len(position), len(self._pool))
        slots = torch.arange(len(self._pool), device=position.device).expand_as(zeros)
        self.keep(born=slots <= 1, awake=slots == 1, strikes=zeros[:, :1].clone())
        self.keep(usual=zeros + torch.inf, rested=zeros.clone(), leads=zeros.clone(), error_sum=zeros)

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        super().learn(position, context)
        for cohort in cohorts(among=(self.ticks + 1) % self.period_ticks == 0):
            with self.only(cohort):
                self._end_period()

    def weigh(self, errors: Tensor) -> Tensor:
        self.keep(error_sum=self.error_sum + errors.detach().mean(-1))
        return super().weigh(errors)

    def _forecasts(self, position: Tensor, context: Tensor | None) -> Tensor:
        """A memory that has not started says what the learner does."""
        parts = [self._poll(0, position, context)]
        for index, memory in enumerate(self._pool[1:], 1):
            if index > 1 and not memory._kept:
                parts.append(parts[0])
                continue
            before = [(part, _learned(part)) for part in memory._tree]
            parts.append(
                self._poll(index, position, context).where(self.born[:, index, None, None, None], parts[0])
            )
            for part, state in before:
                part.keep(**state)
        return torch.cat(parts, dim=1)

    def _end_period(self) -> None:
        errors, awake, born = self.error_sum / self.period_ticks + TINY, self.awake, self.born
        live, slots = errors[:, :1], torch.arange(born.shape[1], device=born.device)
        novelty = (awake * errors / self.usual).sum(1, keepdim=True)
        is_novel = novelty > self.novelty

        leads = (self.leads + 1) * (born & ~awake & self.active[..., 0] & (errors < CLEARLY * live))
        best, woken = errors.where(leads >= PATIENCE, torch.inf).min(1, keepdim=True)
        wakes, is_led = best.isfinite(), leads.any(1, keepdim=True)
        strikes = (self.strikes + 1) * (is_novel & ~wakes)
        starts = (strikes >= PATIENCE) & ~is_led
        spare = self.rested.where(born, torch.inf)[:, 1:].argmax(1, keepdim=True) + 1
        awake = (slots == woken).where(wakes, (slots == spare).where(starts, awake))

        takes_over = awake & (starts | ~(is_novel | is_led))
        usual = errors.maximum(USUAL_DECAY * self.usual.nan_to_num(posinf=0)).where(
            ~starts, self.novelty * live
        )
        self.keep(born=born | awake, awake=awake, usual=usual.where(takes_over, self.usual))
        self.keep(rested=(self.rested + 1) * ~awake, strikes=strikes * ~starts, leads=leads * ~wakes)
        self.keep(error_sum=0 * errors)
        for memory, stores, recalls in zip(
            self._pool, takes_over.T.cpu(), (awake & wakes).T.cpu(), strict=True
        ):
            _copy(self._pool[0], memory, stores.numpy())
            _copy(memory, self._pool[0], recalls.numpy())
        self.log("novelty", novelty)
        self.log("awake", awake.int().argmax(1))

    def _reseat(self, *args: Any) -> None:
        raise SalocError("growing chooses its own experts: put it in a pool, and change that.")


def _learned(part: Any) -> dict[str, Tensor]:
    return {name: getattr(part, name) for name in type(part).learned or () if name in part._kept}


def _copy(source: Predictor, target: Predictor, rows: np.ndarray) -> None:
    """Give these streams of `target` all the state that they have in `source`."""
    for theirs, own in zip(source._tree, target._tree, strict=True) if rows.any() else ():
        state = theirs._kept_state()
        own.keep(
            **{name: new.where(spread(rows, new), getattr(own, name, new)) for name, new in state.items()}
        )
        own.ticks, own.stream_shape = agreed(np.where(rows, theirs.ticks, own.ticks)), theirs.stream_shape
