"""A long memory for motion that repeats."""

import math
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from saloc_torch.errors import check_positive, unknown_name
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import PerStream, clipped, cohorts, spread
from saloc_torch.predictors.filters.kalman import constant
from saloc_torch.predictors.filters.velocities import filtered, velocity_filters
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.online import TINY
from saloc_torch.predictors.regression.ridge import WARM_UP

CUE_LAGS = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8, 1.1, 1.5, 2.0)  # seconds
CUE_FADE = 1.0  # seconds back at which a velocity counts e times less
SHARPNESS = 6  # a memory's weight is its distance to the power of minus this
UNUSED = 1 / TINY  # the cue of an empty slot, far from any real one
LEAST_NEARNESS = 1e-3  # weights that underflow to subnormal numbers are very slow to multiply
KERNEL = Kernel(globals())


class Recall(Predictor):
    """Adds to a bank the forecast of its `member`, corrected by its errors when the target last moved so.

    The correction is a kernel mean over the last `memory` seconds, kept at one moment per horizon step.
    """

    learned = ("cues", "errors")
    past: Tensor
    pending_cues: Tensor  # (streams, horizon, cue)
    pending_forecasts: Tensor  # (streams, horizon, horizon, dim)
    cues: Tensor  # (streams, moments, cue)
    errors: Tensor  # (streams, moments, horizon · dim)
    cue: Tensor
    forecasts: Tensor
    filters: Tensor

    def __init__(
        self, expert: Predictor, member: str, *, memory: float = 60.0, **common: Unpack[Common]
    ) -> None:
        super().__init__(**common)
        check_positive(memory=memory)
        if member not in expert.member_names:
            raise unknown_name("member", member, expert.member_names)
        self.corrected = expert.member_names.index(member)
        self.expert, self.moments = expert, math.ceil(memory / self.step)
        lags = sorted({math.ceil(lag / self.dt - 1e-9) for lag in CUE_LAGS})
        window = 1 + max(lags[-1], self.horizon * self.stride)
        seconds = self.dt * np.array(lags)
        emphasis = np.sqrt(np.diff(seconds) * np.exp(-seconds[:-1] / CUE_FADE))
        filters = emphasis[:, None] * velocity_filters(lags, window, self.dt)
        self.register_buffer("filters", constant(filters.T).contiguous(), persistent=False)

    @property
    def member_names(self) -> Sequence[str]:
        return [*self.expert.member_names, self.label]

    def start(self, position: Tensor) -> None:
        streams, (window, velocities) = len(position), self.filters.shape
        held = filled(position, self.horizon)
        self.keep(
            past=filled(position, window),
            pending_cues=position.new_full((streams, self.horizon, velocities * self.dim), UNUSED),
            pending_forecasts=filled(held, self.horizon),
            cues=position.new_full((streams, self.moments, velocities * self.dim), UNUSED),
            errors=position.new_zeros(streams, self.moments, self.horizon * self.dim),
            cue=position.new_zeros(streams, velocities * self.dim),
            forecasts=filled(held, len(self.member_names)),
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        self.expert.advance(position, context)
        members = self.expert.member_forecasts()
        trust = clipped(self.ticks * self.dt / WARM_UP, high=1) ** 2
        if not KERNEL.took_tick(self, position=position, bank=members, trust=trust):
            self._recall_in_torch(position, members, trust)
        for cohort in cohorts(among=(self.ticks + self.sampling.phase) % self.stride == 0):
            with self.only(cohort, self) as rows:
                happened = self.past[:, -1 - (self.horizon - 1) * self.stride :: self.stride]
                self.keep(
                    cues=pushed(self.cues, self.pending_cues[:, 0]),
                    errors=pushed(self.errors, (happened - self.pending_forecasts[:, 0]).flatten(1)),
                    pending_cues=pushed(self.pending_cues, self.cue),
                    pending_forecasts=pushed(self.pending_forecasts, members[rows][:, self.corrected]),
                )

    def member_forecasts(self) -> Tensor:
        return self.forecasts

    def _recall_in_torch(self, position: Tensor, members: Tensor, trust: PerStream) -> None:
        forecast, past = members[:, self.corrected], pushed(self.past, position)
        cue = filtered(past, self.filters).flatten(1)
        distances = torch.linalg.vector_norm(self.cues - cue.unsqueeze(1), dim=2) + TINY
        nearness = (distances.amin(1, keepdim=True) / distances).clamp(min=LEAST_NEARNESS) ** SHARPNESS
        correction = nearness.unsqueeze(1).bmm(self.errors) / nearness.sum(1).view(-1, 1, 1)
        recalled = forecast + spread(trust, forecast) * correction.view_as(forecast)
        self.keep(past=past, cue=cue, forecasts=torch.cat((members, recalled.unsqueeze(1)), dim=1))
