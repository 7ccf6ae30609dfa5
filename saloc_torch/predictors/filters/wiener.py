"""An expert that finds the spectrum of the motion."""

from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.filters.kalman import constant
from saloc_torch.predictors.filters.spectra import wiener_bank
from saloc_torch.predictors.filters.velocities import filtered
from saloc_torch.predictors.history import filled, pushed, running_share
from saloc_torch.predictors.online import TINY

SPECTRA = 512
# Each filter is scored three ways.
LEADS = (0.2, 0.5, 1.0)  # of the horizon
MEMORIES = (14.0, 1.5, 11.0)  # seconds
POWERS = (5.0, 6.0, 7.0)

SHARING = 0.03  # how much the losses in height count for the level axes, and theirs for the height
UNIT_MEMORY = 2.0  # seconds over which the usual error is averaged
MOST_BEHIND = 40.0  # in log weight; weights that underflow to subnormal numbers are very slow to multiply


class WienerBank(Predictor):
    """A Hedge over fixed Wiener filters, each the best linear forecast for one spectrum.

    Once a step, the filters are weighted by a negative power of their discounted errors. Choosing among
    filters takes far less data than fitting one, and all of them are stable. The first two axes count as
    level, and share their weights; the height has its own.
    """

    past: Tensor
    issued: Tensor  # (streams, horizon, dim, velocities + 1): velocities and position at each past step
    losses: Tensor  # (streams, leads, dim, spectra)
    usual: Tensor  # (streams, leads, dim, 1)
    blend: Tensor  # (streams, dim, velocities, horizon)
    ahead: Tensor
    filters: Tensor
    taps: Tensor  # (spectra, velocities · horizon)
    scored_taps: Tensor  # (leads, velocities + 1, spectra)
    due: Tensor
    decays: Tensor
    powers: Tensor
    sharing: Tensor

    def __init__(self, **common: Unpack[Common]) -> None:
        super().__init__(**common)
        filters, taps = wiener_bank(SPECTRA, self.dt, self.step, self.horizon)
        steps = np.ceil(self.horizon * np.array(LEADS) - 1e-9).astype(int)
        sharing = np.eye(self.dim).clip(min=SHARING)
        sharing[:2, :2] = 1
        from_position = np.ones((len(steps), 1, SPECTRA))
        for name, values in {
            "filters": filters.T,
            "taps": taps.reshape(SPECTRA, -1),
            "scored_taps": np.concatenate((taps[..., steps - 1].T, from_position), axis=1),
            "decays": np.exp(-self.step / np.reshape(MEMORIES, (-1, 1, 1))),
            "powers": np.reshape(POWERS, (-1, 1, 1)),
            "sharing": sharing,
        }.items():
            self.register_buffer(name, constant(values).contiguous(), persistent=False)
        self.register_buffer("due", torch.tensor(self.horizon - steps), persistent=False)

    def start(self, position: Tensor) -> None:
        streams, (window, velocities) = len(position), self.filters.shape
        self.keep(
            past=filled(position, window),
            issued=filled(torch.nn.functional.pad(position.unsqueeze(-1), (velocities, 0)), self.horizon),
            losses=position.new_zeros(streams, len(LEADS), self.dim, SPECTRA),
            usual=position.new_zeros(streams, len(LEADS), self.dim, 1),
            blend=position.new_zeros(streams, self.dim, velocities, self.horizon),
            ahead=filled(position, self.horizon),
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        past, here = pushed(self.past, position), position.unsqueeze(-1)
        velocities = filtered(past, self.filters)
        if self.ticks % self.stride == 0:
            self._reweigh(here)
            self.keep(issued=pushed(self.issued, torch.cat((velocities, here), dim=2)))
        self.keep(past=past, ahead=(here + (velocities.unsqueeze(-1) * self.blend).sum(2)).mT)

    def forecast(self) -> Tensor:
        return self.ahead

    def _reweigh(self, here: Tensor) -> None:
        squares = (self.issued[:, self.due] @ self.scored_taps - here.unsqueeze(1)).square() + TINY**2
        share = running_share(self.step / UNIT_MEMORY, self.ticks // self.stride)
        usual = self.usual.lerp(squares.mean(3, keepdim=True), share)
        # Over the usual error, and not its square: a calm spell counts for something, but for less.
        losses = torch.addcmul(squares * usual.rsqrt(), self.decays, self.losses)
        behind = (self.powers * (self.sharing @ losses).log()).sum(1)
        weights = (behind.amin(2, keepdim=True) - behind).clamp(min=-MOST_BEHIND).softmax(2)
        self.keep(losses=losses, usual=usual, blend=(weights @ self.taps).view_as(self.blend))
