"""Applies the guard to timestamped samples, before interpolation can spread an outlier into motion."""

import math
from collections.abc import Iterable

import numpy as np
import torch

from saloc_torch.predictors.guard import Guard
from saloc_torch.predictors.kernels.compiler import has_compiler
from saloc_torch.sightings import Sample

FAR = 1000.0  # map coordinates are too coarse in float32, so a target out there gets a nearer origin


class Screen:
    """Gives the trusted samples as an unbroken path near zero. Add `offset` to get back to the world.

    Positions may be (streams, 3), so long as the guard judges all streams alike.
    """

    def __init__(self, dt: float, scale_free: bool = False) -> None:
        self._guard = Guard(3, dt, scale_free).to("cpu", torch.float64)._use_kernels(has_compiler())
        self._guard.start(zero := torch.zeros(1, 3, dtype=torch.float64, device="cpu"))
        self._guard.forward(zero)  # builds the kernel now, and not at the first sighting
        self._guard.reset()
        self._newest = -math.inf
        self._origin = self.offset = np.zeros(3)
        self.restarted = False
        """Whether the last call showed that what was given before it held an outlier."""

    def passed(self, samples: Iterable[Sample]) -> list[Sample]:
        """Stale and non-finite samples are dropped, as are those that the guard doubts."""
        passed: list[Sample] = []
        guard, self.restarted = self._guard, False
        for time, position, _ in samples:
            if not (time > self._newest and math.isfinite(time + position.sum())):
                continue
            reading = torch.from_numpy((position - self._origin).reshape(-1, 3))
            if (wild := guard.false_start(reading)) is not None and _in_all(wild):
                guard.reset()
                passed, self.restarted = [], True
            if not guard.ticks:
                self._origin = self.offset = position * (np.abs(position).max(-1, keepdims=True) > FAR)
                guard.start(reading := torch.from_numpy((position - self._origin).reshape(-1, 3)))
                self._newest = time - guard.dt
            offset = guard.offset
            guard.forward(reading, (time - self._newest) / guard.dt)
            self._newest = time
            if guard.offset is not offset:  # it keeps the same tensor while it trusts the readings
                self.offset = self._origin + guard.offset.numpy().reshape(position.shape)
                if _in_all(guard.doubts > 0):
                    continue
            passed.append(Sample(time, position - self.offset))
        return passed


def _in_all(found: torch.Tensor) -> bool:
    if found.any() != found.all():
        raise RuntimeError("The streams of a batch no longer have the same sightings.")
    return bool(found.all())
