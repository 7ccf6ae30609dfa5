"""The other bodies in a run's log: where they were, and how near the pursuer came to them.

The entry `others` has, for each row, an `Others` or None.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from saloc_torch.control.obstacles import Avoid
from saloc_torch.core.sightings import TICK, Others
from saloc_torch.scoring.metrics import FACTS, Record

NEAR = 0.8  # of avoid.distance: to come within that is a near miss
GRACE = 1.0  # seconds for which a newcomer does not count, since it may appear anywhere
TABLE_TICKS = 5  # between two records of where the bodies are


class Encounters:
    """One row's. A near miss lasts until the body is `avoid.distance` away again."""

    def __init__(self, avoid: Avoid | None, record: Record) -> None:
        self._distance, self._record = (avoid or Avoid()).distance, record
        self._came: dict[Any, float] = {}
        self._near: set[Any] = set()
        self._numbers: dict[Any, int] = {}
        self._misses, self._blocks = 0, list[np.ndarray]()

    def add(self, time: float, pursuer: np.ndarray, others: Others | None) -> tuple[float, int]:
        """For a pursuer at (dim,): how far the nearest body that counts is, and the near misses so far."""
        names: Sequence[Any] = others.names if others else ()
        self._came = {name: self._came.get(name, time) for name in names}
        if not (others and names):
            return np.nan, self._misses
        places = others.paths[:, 0]
        apart = np.sqrt(np.nansum(np.square(places[:, : len(pursuer)] - pursuer), axis=1)) + 0 * pursuer[0]
        apart[np.array(list(self._came.values())) > time - GRACE + TICK / 2] = np.nan
        near = {names[index] for index in np.flatnonzero(apart < NEAR * self._distance).tolist()}
        self._misses += len(near - self._near)
        self._near = near | self._near & {
            names[index] for index in np.flatnonzero(apart < self._distance).tolist()
        }
        if not round(time / TICK) % TABLE_TICKS:
            self._blocks.append(
                np.column_stack(([time] * len(names), list(map(self._number, names)), places))
            )
        return np.fmin.reduce(apart), self._misses

    def write(self, until: float) -> None:
        """Record the table's rows from before this time."""
        blocks, self._blocks = [block for block in self._blocks if block[0, 0] < until], []
        if blocks:
            self._record("bodies", dict(zip(("t", "body", "x", "y", "z"), np.vstack(blocks).T, strict=True)))

    def _number(self, name: Any) -> int:
        """A table holds numbers, so a name that is none is given one below zero."""
        if re.fullmatch("0|[1-9][0-9]{0,8}", str(name)):
            return int(name)
        if name not in self._numbers:
            self._numbers[name] = -1 - len(self._numbers)
            self._record(FACTS, {"body_names": {str(number): each for each, number in self._numbers.items()}})
        return self._numbers[name]
