"""A run's figures, gathered from its tables a block of rows at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK

Table = Mapping[str, Array]
"""Columns by name: a whole table, or a block of its rows."""
Row = Mapping[str, Any]
"""A block, or one row of plain numbers."""
Record = Callable[[str, Row], None]
"""Takes the name of a table and its next rows."""
FACTS = "facts"  # in place of a table's name: entries for the summary
LOST_DISTANCE = 25.0  # metres

# Each figure is a statistic of one column of the trace or the scores, over the ticks at which that is known.
FIGURES = {
    "tracking_error": ("mean", "tracking_error"),
    "prediction_error": ("mean", "prediction_error"),
    "mean_cost": ("mean", "cost"),
    "regret": ("last", "regret"),
    "average_regret": ("last", "average_regret"),
    "expert_regret": ("last", "expert_regret"),
    "expert_regret_bound": ("last", "expert_regret_bound"),
    "radius": ("mean", "radius"),
    "coverage": ("mean", "coverage"),
    "control_effort": ("mean", "effort"),
    "command_jitter": ("mean", "jitter"),
    "solver_failures": ("count", "solver_failures"),
}
# These are left out of a run that lacks their column.
OPTIONAL_FIGURES = {
    "separation": ("mean", "separation"),
    "too_near": ("mean", "too_near"),
    "facing_error": ("mean", "facing_error"),
    "in_view": ("mean", "in_view"),
    "losses": ("count", "losses"),
    "time_to_find": ("mean", "found_after"),
    "longest_unseen": ("largest", "unseen_for"),
    "least_clearance": ("least", "clearance"),
    "least_separation": ("least", "separation"),
    "nearest_body": ("least", "nearest_body"),
    "near_misses": ("count", "near_misses"),
    "infeasible_ticks": ("nonzero", "violation"),
    "largest_violation": ("largest", "violation"),
}
SUMMARISED = {column for _, column in (FIGURES | OPTIONAL_FIGURES).values()}


class Statistics:
    """Of the finite values in a column so far. `count` is the last of a column that counts."""

    def __init__(self) -> None:
        self.known = self.nonzero = 0
        self.total, self.last, self.least, self.largest = 0.0, math.nan, math.nan, math.nan

    def add(self, values: Array) -> None:
        self.last, known = float(values[-1]), values[np.isfinite(values)]
        self.known, self.nonzero = self.known + len(known), self.nonzero + int(np.count_nonzero(known))
        self.total += float(known.sum())
        self.least = float(np.fmin.reduce(known, initial=self.least))
        self.largest = float(np.fmax.reduce(known, initial=self.largest))

    @property
    def mean(self) -> float:
        return self.total / self.known if self.known else math.nan

    @property
    def count(self) -> float:
        return int(self.last) if math.isfinite(self.last) else math.nan

    def figure(self, name: str) -> float | None:
        value = getattr(self, name)
        return value if math.isfinite(value) else None


class Percentiles:
    """Of positive values, in memory that does not grow with their number: each is kept to 0.05%."""

    LEAST, MOST, PRECISION = 1e-4, 1e6, 1e-3

    def __init__(self) -> None:
        self._counts = np.zeros(self._bins(np.array(self.MOST)) + 1, dtype=np.int32)

    def add(self, values: Array) -> None:
        np.add.at(self._counts, self._bins(values[np.isfinite(values)]), 1)

    def at(self, share: float) -> float | None:
        below = self._counts.cumsum()
        if not below[-1]:
            return None
        rank = share * (below[-1] - 1)
        low, high = below.searchsorted([math.floor(rank), math.ceil(rank)], side="right")
        around = self.LEAST * np.exp(self.PRECISION * np.array([low, high]))
        return float(np.interp(rank % 1, [0, 1], around))

    def _bins(self, values: Array) -> Any:
        return np.rint(np.log(values.clip(self.LEAST, self.MOST) / self.LEAST) / self.PRECISION).astype(int)


class Summary:
    """`add` is a `Record` of blocks."""

    def __init__(self) -> None:
        self._columns: dict[str, Statistics] = defaultdict(Statistics)
        self._ticks, self._step_ms, self._slowest = 0, Percentiles(), Statistics()
        self._has_started = self._was_near = False
        self._broken = self._lost = ""

    def add(self, table: str, block: Table) -> None:
        if table in ("trace", "scores"):
            for column in block.keys() & SUMMARISED:
                self._columns[column].add(block[column])
        if table == "trace":
            self._ticks += len(block["t"])
            self._look_for_divergence(block)
        elif table == "timing":
            self._step_ms.add(step_ms := block["predict_ms"] + block["control_ms"])
            self._slowest.add(step_ms)

    def figures(self) -> dict[str, float | None]:
        """A figure that was never known is None."""
        columns, slowest = self._columns, self._slowest.figure("largest")
        present = {key: of for key, of in OPTIONAL_FIGURES.items() if of[1] in columns}
        median, slow = (slowest and min(slowest, self._step_ms.at(share) or 0) for share in (0.5, 0.99))
        return {
            "duration": round(self._ticks * TICK, 9),
            **{
                key: columns.get(column, Statistics()).figure(statistic)
                for key, (statistic, column) in (FIGURES | present).items()
            },
            "step_ms_median": median,
            "step_ms_p99": slow,
            "step_ms_max": slowest,
        }

    @property
    def divergence(self) -> str:
        """How the run diverged, if it did."""
        return self._broken or self._lost

    def _look_for_divergence(self, trace: Table) -> None:
        # A pursuer may start far off, so only one that has been near can lose its target.
        near = self._was_near | np.maximum.accumulate(trace["tracking_error"] <= LOST_DISTANCE)
        lost, self._was_near = near & (trace["tracking_error"] > LOST_DISTANCE), near[-1]
        if lost.any() and not self._lost:
            self._lost = f"The target was {LOST_DISTANCE:g} m away at {trace['t'][lost.argmax()]:.2f} s."
        if "forecast_x" in trace and not self._broken:
            sound = np.isfinite(trace["forecast_x"] + trace["forecast_y"] + trace["forecast_z"])
            started = self._has_started | np.maximum.accumulate(sound | np.isfinite(trace["pursuer_x"]))
            broken, self._has_started = started & ~sound, started[-1]
            if broken.any():
                self._broken = f"The forecast was not finite at {trace['t'][broken.argmax()]:.2f} s."


def summarise(tables: Mapping[str, Table]) -> dict[str, float | None]:
    """The figures of whole tables."""
    summary = Summary()
    for name, table in tables.items():
        summary.add(name, table)
    return summary.figures()
