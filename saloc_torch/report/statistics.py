"""Means over seeds, with their confidence intervals."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from saloc_torch.core.arrays import Array
from saloc_torch.report.comparison_folder import Result
from saloc_torch.report.run_folder import caveats


class Estimate(NamedTuple):
    mean: float
    margin: float
    """Half the width of the 95% Student-t interval; NaN for one seed."""

    @property
    def excludes_zero(self) -> bool:
        return abs(self.mean) > self.margin

    def text(self, sign: str = "") -> str:
        if math.isnan(self.mean):
            return "–"
        size = np.fmax(abs(self.mean), self.margin) or 1
        decimals = int(np.clip(2 - np.floor(np.log10(size)), 0, 4))
        return f"{self.mean:{sign}.{decimals}f}" + (
            "" if math.isnan(self.margin) else f" ± {self.margin:.{decimals}f}"
        )


def margin(values: Array) -> Array:
    """Half the width of the 95% interval of the mean along the first axis."""
    count = len(values)
    if count < 2:
        return np.full(values.shape[1:], np.nan)
    return stdtrit(count - 1, 0.975) * values.std(0, ddof=1) / math.sqrt(count)


def estimate(values: Array) -> Estimate:
    return Estimate(float(values.mean()), float(margin(values)))


def _name(row: Result) -> str:
    return f"{row['method']} on {row['scenario']}, seed {row['seed']}"


class Results:
    """A study's rows by method and scenario. A mean over a run that did not finish is NaN."""

    place = "scenario"
    """The column that says where a method ran."""

    def __init__(self, rows: Sequence[Result]) -> None:
        self.rows = rows
        self.methods = list(dict.fromkeys(row["method"] for row in rows))
        self.scenarios = list(dict.fromkeys(row[self.place] for row in rows))
        self.unfinished = [row for row in rows if row["status"] != "finished"]
        self.cells: dict[tuple[str, str], list[Result]] = defaultdict(list)
        for row in sorted(rows, key=lambda row: row.get("seed", 0)):
            self.cells[row["method"], row[self.place]].append(row)

    @staticmethod
    def interval(values: Array) -> tuple[float, float, float]:
        """The mean of a cell's values, and the ends of its interval."""
        mean, half_width = estimate(values)
        return mean, mean - half_width, mean + half_width

    @property
    def spread(self) -> str:
        """What a mean and its interval are, in the words of every caption."""
        seeds = len({row["seed"] for row in self.rows})
        if seeds == 1:
            return "one seed's value, with no interval"
        return f"the mean of {seeds} seeds with its 95% Student-t confidence interval"

    def complaints(self) -> list[str]:
        """A line for each run that did not finish, and for each caveat."""
        failures = [f"{_name(row)}, {row['status']}: {row['reason']}" for row in self.unfinished]
        return failures + self.caveats()

    def caveats(self) -> list[str]:
        """How runs were not what their names say."""
        short = dict.fromkeys(row["scenario"] for row in self.rows if row.get("switch_times") == [])
        return [
            *(f"{_name(row)}: {line}" for row in self.rows for line in caveats(row | {"switch_times": None})),
            *(f"The runs on {scenario} ended before its first switch." for scenario in short),
        ]

    def values(self, method: str, scenario: str, figure: str) -> Array:
        """A figure for each seed."""
        cell = self.cells[method, scenario]
        return np.array(
            [row.get(figure) if row["status"] == "finished" else None for row in cell], dtype=float
        )

    def mean(self, method: str, scenario: str, figure: str = "tracking_error") -> Estimate:
        return estimate(self.values(method, scenario, figure))

    def difference(self, method: str, other: str, scenario: str, figure: str = "tracking_error") -> Estimate:
        """`method` less `other`, paired by seed."""
        return estimate(self.values(method, scenario, figure) - self.values(other, scenario, figure))

    def text(self, method: str, scenario: str, figure: str) -> str:
        """A cell of a table: the mean, or how many runs did not finish."""
        cell = self.cells[method, scenario]
        if bad := [row["status"] for row in cell if row["status"] != "finished"]:
            return f"{len(bad)} of {len(cell)} {'/'.join(sorted(set(bad)))}"
        return self.mean(method, scenario, figure).text()
