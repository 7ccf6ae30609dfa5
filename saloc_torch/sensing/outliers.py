"""Judges timestamped samples, before interpolation can spread an outlier into motion."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import torch

from saloc_torch.core.arrays import Array
from saloc_torch.predictors.clocks import PerStream, agreed, some
from saloc_torch.predictors.gate import ANY_STEP, OPENING, USUAL_FACTOR, OutlierGate
from saloc_torch.predictors.kernels.compiler import has_compiler

FLOAT32_REACH = 1000.0  # metres; map coordinates are too coarse, so a target beyond gets a nearer origin
FASTEST = 15.0  # m/s, that a target may have as it comes back into sight


class OutlierFilter:
    """An `OutlierGate` in float64. The trusted samples, less `offset`, are an unbroken path near zero."""

    def __init__(self, dt: float, rows: int, scale_free: bool = False) -> None:
        self._gate = OutlierGate(3, dt, scale_free).to("cpu", torch.float64)._use_kernels(has_compiler())
        self._gate._start_blank(rows)
        self._gate.forward(self._gate.position)  # builds the kernel now, and not at the first sighting
        self._gate.restart(True)
        self._origin, self.offset = np.zeros((2, rows, 3))
        self._first_steps = np.full(rows, ANY_STEP)

    def select(self, rows: Sequence[int]) -> None:
        self._gate.select_streams(rows)
        self._origin, self.offset = self._origin[rows], self.offset[rows]
        self._first_steps = self._first_steps[rows]

    def reset(self, mask: np.ndarray) -> None:
        self._gate.restart(mask)
        self._first_steps[mask] = ANY_STEP
        self._origin = np.where(mask[:, None], 0, self._origin)

    def check(self, positions: Array, elapsed: dict[int, float]) -> tuple[Collection[int], Collection[int]]:
        """Take a sample (rows, 3) in some rows, `elapsed` seconds after their last; inf for a first.

        Gives the rows whose sample is doubted, and those whose earlier samples it shows to hold an outlier.
        """
        gate, false_starts, first_step = self._gate, [], 0.0
        mask: PerStream = True
        if len(elapsed) < len(positions):
            mask = np.array([row in elapsed for row in range(len(positions))])
        if math.inf in elapsed.values() or some(gate.ticks < OPENING):
            false_starts = self._open(positions, elapsed)
            elapsed = {
                row: gate.dt if row in false_starts or each == math.inf else each
                for row, each in elapsed.items()
            }
            first_step = agreed(self._first_steps, list(elapsed))
        reading, offset, spans = torch.from_numpy(positions - self._origin), gate.offset, [*elapsed.values()]
        with gate.only(mask) as rows:
            gate._start_if_new(reading := reading if rows is ... else reading[rows])
            gate.forward(
                reading, (spans[0] if len(set(spans)) == 1 else np.array(spans)) / gate.dt, first_step
            )
        if gate.offset is offset:  # it keeps the same tensor while it trusts the readings
            return (), false_starts
        self.offset = self._origin + gate.offset.numpy()
        return np.flatnonzero(gate.doubts.numpy()).tolist(), false_starts

    def _open(self, positions: Array, elapsed: dict[int, float]) -> list[int]:
        """Start the rows whose sample is a first, or shows a false start. Gives the latter."""
        gate, false_starts = self._gate, []
        if (wild := gate.false_start(torch.from_numpy(positions - self._origin))) is not None:
            false_starts = [row for row, each in elapsed.items() if each < math.inf and wild[row]]
        first = np.array(
            [elapsed.get(row) == math.inf or row in false_starts for row in range(len(positions))]
        )
        if first.any():
            # After a gap, the steps from before it say how long a first one may be.
            known = np.maximum(USUAL_FACTOR * gate.peak_step.numpy()[:, 0], FASTEST * gate.dt)
            self._first_steps = np.where(first & (gate.ticks >= OPENING), known, self._first_steps)
            gate.restart(first)
            moved = first & (np.abs(positions - self._origin).max(1) > FLOAT32_REACH)
            self._origin = np.where(moved[:, None], positions, self._origin)
        return false_starts
