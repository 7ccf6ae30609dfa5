"""The expert that has learned beforehand how things move."""

import math
from pathlib import Path
from typing import Unpack

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from saloc_torch.errors import SalocError
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import PerStream, cohorts, some, spread
from saloc_torch.predictors.filters.kalman import constant
from saloc_torch.predictors.history import aged, filled, pushed
from saloc_torch.predictors.neural import motion_network as own
from saloc_torch.predictors.neural.weights import SHIPPED, load_network

CHARACTER_INTERVAL = 0.2  # of the horizon; the motion's character changes slowly, once that much is seen


class PretrainedExpert(Predictor):
    """A `MotionNetwork`'s mean forecast for the target and for its mirror image.

    The network's second stands for this predictor's horizon, however long that is.
    """

    scale_free = True
    past: Tensor
    character: Tensor  # (streams, 2, numbers)
    ahead: Tensor
    mirrors: Tensor
    before: Tensor  # the network's ticks lie `between` these of the past and the next
    between: Tensor
    leads: Tensor

    def __init__(self, *, weights: str | Path = SHIPPED, **common: Unpack[Common]) -> None:
        from scipy.interpolate import make_interp_spline  # slow to load

        super().__init__(**common)
        if self.dim > 3:
            raise SalocError(f"The pretrained network knows up to 3 coordinates, not dim={self.dim}.")
        if not isinstance(weights, str | Path):
            raise SalocError(f"weights is a file from `saloc pretrain`, not {weights!r}.")
        self.network = load_network(Path(weights)).requires_grad_(False)
        self.pace = self.horizon * self.stride / (own.HORIZON * own.STRIDE)  # our ticks in one of its
        self.window = math.ceil(self.pace * (own.WINDOW - 1)) + 1
        self.character_ticks = max(1, round(CHARACTER_INTERVAL * self.horizon * self.stride))
        ticks = self.window - 1 - self.pace * np.arange(own.WINDOW)[::-1]
        before = ticks.astype(int).clip(0, self.window - 2)
        leads = make_interp_spline(np.arange(1, own.HORIZON + 1) / own.HORIZON, np.eye(own.HORIZON), k=2)
        for name, values in {
            "mirrors": constant(np.array([[[1.0], [1], [1]], [[1], [-1], [1]]])),
            "before": torch.tensor(before),
            "between": constant(ticks - before),
            "leads": constant(leads(np.arange(1, self.horizon + 1) / self.horizon).T / 2),
        }.items():
            self.register_buffer(name, values, persistent=False)

    def start(self, position: Tensor) -> None:
        self.keep(
            past=filled(position, self.window),
            character=position.new_ones(len(position), 2, own.CHARACTER + 1),
            ahead=filled(position, self.horizon),
        )

    def branches(self) -> tuple[PerStream, ...]:
        return (self.sampling.span == 0,)

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        self.keep(past=pushed(self.past, position))
        if not some(span := self.sampling.span):
            self.keep(ahead=aged(self.ahead, self.stride))
        elif self.started:
            here, young = position.unsqueeze(1), self.ticks < self.horizon * self.stride
            past = self._in_its_terms((self.past - here).mT)
            for cohort in cohorts(among=(self.ticks % self.character_ticks < span) | young):
                with self.only(cohort, self) as rows:
                    character = self.network.character(past.unflatten(0, (-1, 2))[rows].flatten(0, 1))
                    self.keep(character=character.view_as(self.character))
            age = past.new_zeros(len(position), 2) + spread(own.TICK * self.ticks / self.pace, position)
            moves = self.network.forward(past, age.view(-1, 1), self.character.flatten(0, 1)).unflatten(
                0, (-1, 2)
            )
            self.keep(ahead=here + ((moves * self.mirrors).sum(1)[:, : self.dim] @ self.leads).mT)

    def forecast(self) -> Tensor:
        return self.ahead

    def _in_its_terms(self, past: Tensor) -> Tensor:
        """From (streams, dim, ticks) to (streams · 2, 3, WINDOW): each stream, and then its mirror image."""
        if self.pace != 1:
            past = past[..., self.before].lerp(past[..., self.before + 1], self.between)
        if self.dim < 3:
            past = functional.pad(past, (0, 0, 0, 3 - self.dim))
        return (past.contiguous().unsqueeze(1) * self.mirrors).flatten(0, 1)
