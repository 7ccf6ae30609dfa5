"""Judges timestamped samples, before interpolation can spread an outlier into motion."""

from collections.abc import Sequence

import numpy as np
import torch

from saloc_torch.arrays import Array
from saloc_torch.predictors.clocks import agreed, some
from saloc_torch.predictors.guard import FAR as ANY_STEP
from saloc_torch.predictors.guard import OPENING, USUAL_FACTOR, Guard
from saloc_torch.predictors.kernels.compiler import has_compiler

FAR = 1000.0  # map coordinates are too coarse in float32, so a target out there gets a nearer origin
FASTEST = 15.0  # m/s, that a target may have as it comes back into sight


class OutlierFilter:
    """A `Guard` in float64. The trusted samples, less `offset`, are an unbroken path near zero."""

    def __init__(self, dt: float, rows: int, scale_free: bool = False) -> None:
        self._guard = Guard(3, dt, scale_free).to("cpu", torch.float64)._use_kernels(has_compiler())
        self._guard._start_blank(rows)
        self._guard.forward(self._guard.position)  # builds the kernel now, and not at the first sighting
        self._guard.restart(True)
        self._origin, self.offset = np.zeros((2, rows, 3))
        self._first_steps = np.full(rows, ANY_STEP)

    def select(self, rows: Sequence[int]) -> None:
        self._guard.select_streams(rows)
        self._origin, self.offset = self._origin[rows], self.offset[rows]
        self._first_steps = self._first_steps[rows]

    def reset(self, mask: np.ndarray) -> None:
        self._guard.restart(mask)
        self._first_steps[mask] = ANY_STEP
        self._origin = np.where(mask[:, None], 0, self._origin)

    def check(self, positions: Array, elapsed: Array, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take a sample (rows, 3) in the rows of `mask`, `elapsed` seconds after the last; inf for a first.

        Gives the rows whose sample is trusted, and those whose earlier samples it shows to hold an outlier.
        """
        guard, reading = self._guard, torch.from_numpy(positions - self._origin)
        first, false_start = mask & np.isinf(elapsed), np.zeros_like(mask)
        if (wild := guard.false_start(reading)) is not None:
            false_start = mask & ~first & wild.numpy()[:, 0]
        if (first := first | false_start).any():
            # After a gap, the steps from before it say how long a first one may be.
            known = np.maximum(USUAL_FACTOR * guard.peak_step.numpy()[:, 0], FASTEST * guard.dt)
            self._first_steps = np.where(first & (guard.ticks >= OPENING), known, self._first_steps)
            guard.restart(first)
            moved = first & (np.abs(positions - self._origin).max(1) > FAR)
            self._origin = np.where(moved[:, None], positions, self._origin)
            reading, elapsed = torch.from_numpy(positions - self._origin), np.where(first, guard.dt, elapsed)
        offset, first_step = guard.offset, agreed(self._first_steps, mask) if some(guard.ticks == 1) else 0.0
        with guard.only(mask) as rows:
            if some(guard.ticks == 0):
                guard._start_if_new(reading[rows])
            guard.forward(
                reading if rows is ... else reading[rows], agreed(elapsed / guard.dt, mask), first_step
            )
        if guard.offset is offset:  # it keeps the same tensor while it trusts the readings
            return mask, false_start
        self.offset = self._origin + guard.offset.numpy()
        return mask & (guard.doubts.numpy()[:, 0] == 0), false_start
