"""What every mixer does: drive a pool of experts, score them, and blend their forecasts."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from saloc_torch.errors import MAX_EXPERTS, SalocError, check_count
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.guard import is_readable
from saloc_torch.predictors.history import filled, pushed

SHARED_TIMING = ("dt", "step", "horizon", "dim")


class Mixer(Predictor):
    """A predictor made of experts. A subclass writes `weigh`, and `start` if it has state of its own.

    An expert that raises or diverges is set aside, with a warning, until `reset()`. If none is left, the
    forecast is NaN. Timing that is not given is taken from the first expert.
    """

    diverged_reach = 1e4
    """How far from the target no forecast is meant to be."""
    learned = ("active",)
    forecasts: Tensor  # (streams, experts, horizon, dim)
    weights: Tensor  # (streams, experts, horizon)
    mixed: Tensor
    active: Tensor
    issued: Tensor  # (streams, ticks, horizon, experts, dim)
    steps: Tensor
    due: Tensor

    def __init__(self, experts: Sequence[Predictor], **common: Unpack[Common]) -> None:
        if not experts or not all(isinstance(expert, Predictor) for expert in experts):
            raise SalocError("A mixer needs a list of one or more Predictors as its experts.")
        if len({id(expert) for expert in experts}) < len(experts):
            raise SalocError("The same expert is in the pool twice, and would learn from each tick twice.")
        timing: Any = {key: getattr(experts[0], key) for key in SHARED_TIMING}
        super().__init__(**timing | common)
        for expert in experts:
            for key in SHARED_TIMING:
                if getattr(expert, key) != getattr(self, key):
                    raise SalocError(
                        f"Expert {expert.label} has {key}={getattr(expert, key)}, "
                        f"but its mixer has {key}={getattr(self, key)}."
                    )
        self.experts = nn.ModuleList(experts)
        self.expert_names = _distinct([name for expert in experts for name in expert.member_names])
        check_count(MAX_EXPERTS, experts=len(self.expert_names))
        self._pool = tuple(experts)
        self._raised: set[int] = set()
        steps = torch.arange(self.horizon)
        self.register_buffer("steps", steps, persistent=False)
        self.register_buffer("due", (self.horizon - 1 - steps) * self.stride, persistent=False)

    def weigh(self, errors: Tensor) -> Tensor:
        """Weights (streams, experts, 1), or (streams, experts, horizon), that sum to one over the experts.

        `errors` (streams, experts, horizon) says how far from this tick's position each expert's forecasts
        for it were, as they were issued 1 … horizon steps ago.
        """
        raise NotImplementedError(f"{type(self).__name__} must define weigh(errors).")

    def expert_weights(self) -> Tensor:
        """Each expert's weight (..., experts), as a mean over the horizon, in the order of `expert_names`."""
        self._check_started()
        return self._per_stream(self.weights.mean(-1))

    def expert_forecasts(self) -> Tensor:
        """Each expert's own forecast (..., experts, horizon, dim); NaN once it is set aside."""
        self._check_started()
        forecasts = self.forecasts + self.guard.offset[:, None, None]
        return self._per_stream(forecasts.where(self.active.unsqueeze(-1), math.nan))

    def start(self, position: Tensor) -> None:
        size = len(self.expert_names)
        held = filled(position, self.horizon)
        self.keep(
            forecasts=filled(held, size),
            weights=position.new_full((len(position), size, self.horizon), 1 / size),
            mixed=held,
            active=position.new_ones(len(position), size, 1, dtype=torch.bool),
        )
        self._start_scoring()

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        forecasts = joined([self._poll(index, position, context) for index in range(len(self._pool))])
        here = position.view(-1, 1, 1, self.dim)
        sound = (
            is_readable(forecasts)
            and torch.dist(forecasts, here).item() < self.diverged_reach
            and self.active.all()
        )
        if not sound:
            self._set_aside_diverged(forecasts - here)
            forecasts = torch.where(self.active.unsqueeze(-1), forecasts, here)
        errors = self._score(here, forecasts)
        if not sound:  # a stand-in must not set the standard that the others are held to
            errors = errors.where(self.active, errors.where(self.active, 0).amax(1, keepdim=True))
        weights = self.weigh(errors)
        if not sound:
            weights = (weights + torch.finfo(weights.dtype).tiny ** 0.5) * self.active
            weights = weights / weights.sum(1, keepdim=True)
        self.keep(
            forecasts=forecasts,
            weights=weights.expand(-1, -1, self.horizon),
            mixed=(self._shares(weights).unsqueeze(-1) * forecasts).sum(1),
        )

    def forecast(self) -> Tensor:
        return self.mixed

    def _forget(self) -> None:
        super()._forget()
        self._raised = set()

    def _shares(self, weights: Tensor) -> Tensor:
        """How much of each expert's forecast goes into the mixer's."""
        return weights

    def _start_scoring(self) -> None:
        self.keep(issued=filled(self.forecasts.transpose(1, 2), self.horizon * self.stride))

    def _score(self, here: Tensor, forecasts: Tensor) -> Tensor:
        due = self.issued[:, self.due, self.steps]
        self.keep(issued=pushed(self.issued, forecasts.transpose(1, 2)))
        return torch.linalg.vector_norm(due - here, dim=-1).mT

    def _poll(self, index: int, position: Tensor, context: Tensor | None) -> Tensor:
        """An expert's forecasts after this tick; NaN in the streams for which it has raised."""
        expert, answers = self._pool[index], []

        def ask(rows: Any) -> None:
            expert.advance(asked := position[rows], None if context is None else context[rows])
            forecasts = expert.by_cohort(expert.member_forecasts)
            if (found := (len(forecasts), *forecasts.shape[2:])) != (len(asked), self.horizon, self.dim):
                raise SalocError(
                    f"its forecast has shape {found}, not {(len(asked), self.horizon, self.dim)}"
                )
            answers.append((rows, forecasts))

        if len(self._pool) == 1 or torch.compiler.is_compiling():
            ask(...)
            return answers[0][1]
        first = sum(len(other.member_names) for other in self._pool[:index])
        members = slice(first, first + len(expert.member_names))
        live = np.ones(len(position), dtype=bool)
        if index in self._raised:
            live = self.active[:, members, 0].any(1).numpy(force=True)
        if errors := expert.attempt(ask, live):
            self._raised.add(index)
            active, error = self.active.clone(), next(iter(errors.values()))
            active[list(errors), members] = False
            if len(self._raised) == len(self._pool) and not active.any(1).all():
                raise error
            self.keep(active=active)
            _warn(expert.label, f"raised {type(error).__name__}: {error}")
        if answers and answers[0][0] is ...:
            return answers[0][1]
        forecasts = torch.full_like(self.forecasts[:, members], math.nan)
        for rows, answer in answers:
            forecasts = forecasts.index_copy(0, rows, answer)
        return forecasts

    def _set_aside_diverged(self, reach: Tensor) -> None:
        active = self.active & (reach.detach().abs().amax((2, 3)) < self.diverged_reach).unsqueeze(-1)
        if is_readable(active):
            for index in (self.active & ~active).any(0).flatten().nonzero().flatten().tolist():
                _warn(self.expert_names[index], "diverged")
        self.keep(active=active)


def joined(parts: list[Tensor]) -> Tensor:
    """Each expert's values (streams, members, ...) side by side."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


def _warn(name: str, cause: str) -> None:
    warnings.warn(f"Expert {name} is set aside: it {cause}.", RuntimeWarning, stacklevel=2)


def _distinct(names: list[str]) -> list[str]:
    """The names, with repeats numbered."""
    total, seen = Counter(names), Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if total[name] == 1 else f"{name} ({seen[name]})")
    return distinct
