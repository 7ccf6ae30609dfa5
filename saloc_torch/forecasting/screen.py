"""Applies the guard to timestamped samples, before interpolation can spread an outlier into motion."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch

from saloc_torch.arrays import Array
from saloc_torch.predictors.guard import Guard
from saloc_torch.predictors.kernels.compiler import has_compiler
from saloc_torch.sightings import Sample

FAR = 1000.0  # map coordinates are too coarse in float32, so a target out there gets a nearer origin


class Screen:
    """Gives the trusted samples as an unbroken path near zero. Add `offset` to get back to the world."""

    def __init__(self, dt: float, scale_free: bool = False) -> None:
        self._guard = Guard(3, dt, scale_free).to("cpu", torch.float64)._use_kernels(has_compiler())
        self._guard.start(zero := torch.zeros(1, 3, dtype=torch.float64, device="cpu"))
        self._guard.forward(zero)  # builds the kernel now, and not at the first sighting
        self._guard.reset()
        self._newest = -math.inf
        self._origin = self.offset = np.zeros(3)

    def passed(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        """Stale and non-finite samples are dropped, as are those that the guard doubts."""
        for time, position in samples:
            if time > self._newest and math.isfinite(time + position.sum()):
                place = self._judged(time, position)
                self._newest = time
                if place is not None:
                    yield Sample(time, place)

    def _judged(self, time: float, position: Array) -> Array | None:
        guard = self._guard
        if not guard.ticks:
            self._origin = self.offset = position * (np.abs(position).max() > FAR)
            guard.start(torch.from_numpy(position - self._origin)[None])
            self._newest = time - guard.dt
        offset = guard.offset
        guard.forward(torch.from_numpy((position - self._origin)[None]), (time - self._newest) / guard.dt)
        if guard.offset is not offset:
            self.offset = self._origin + guard.offset[0].numpy()
            if guard.doubts.item():
                return None
        return position - self.offset
