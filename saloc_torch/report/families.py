"""A forecast benchmark's figures by family of tracks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.report.comparison_folder import Result
from saloc_torch.report.statistics import Results, estimate

OVERALL = "all families"
LEAST_ERROR = 1e-9  # an error of zero has no logarithm


class GeometricMean(NamedTuple):
    """A geometric mean and its 95% interval, which is NaN for one value."""

    mean: float
    low: float
    high: float

    @classmethod
    def of_logs(cls, logs: Array) -> "GeometricMean":
        mean, margin = estimate(logs)
        with np.errstate(over="ignore"):
            return cls(*np.exp([mean, mean - margin, mean + margin]).tolist())

    def text(self) -> str:
        if math.isnan(self.mean):
            return "–"
        return f"{self.mean:#.3g}" + (
            "" if math.isnan(self.low) else f" ({self.low:#.3g} to {self.high:#.3g})"
        )


class Families(Results):
    """Errors span decades between tracks, so means are geometric. Each family counts once in `OVERALL`.

    A method has no mean in a family on one of whose tracks it failed. Skipped tracks count for no method.
    """

    place = "family"
    spread = "the geometric mean over a family's tracks with its 95% Student-t confidence interval"

    def __init__(self, rows: Sequence[Result]) -> None:
        self.skipped = {row["file"]: row["reason"] for row in rows if row["status"] == "skipped"}
        super().__init__([row for row in rows if row["file"] not in self.skipped])
        self.rows, self.names = rows, self.scenarios
        self.methods = list(dict.fromkeys(row["method"] for row in rows))
        self.columns = [*self.names, OVERALL] if len(self.names) > 1 else self.names

    @staticmethod
    def interval(values: Array) -> GeometricMean:
        return GeometricMean.of_logs(np.log(np.maximum(values, LEAST_ERROR)))

    def count(self, family: str) -> int:
        """How many tracks it has."""
        return sum(len(self.cells[self.methods[0], name]) for name in self._within(family))

    def error(self, method: str, family: str, figure: str = "prediction_error") -> GeometricMean:
        return self._spread(family, lambda name: self._logs(method, name, figure))

    def ratio(self, method: str, other: str, family: str, figure: str = "prediction_error") -> GeometricMean:
        """`method`'s error over `other`'s, track by track."""
        return self._spread(
            family, lambda name: self._logs(method, name, figure) - self._logs(other, name, figure)
        )

    def coverage(self, method: str, family: str) -> float:
        return float(np.mean([self.values(method, name, "coverage").mean() for name in self._within(family)]))

    def summary(self) -> list[dict[str, Any]]:
        """A row for each family and method. What is not known is None."""
        rows = []
        for family in self.columns:
            for method in self.methods:
                error, ratio = self.error(method, family), self.ratio(method, self.methods[0], family)
                figures = {
                    **dict(zip(("prediction_error", "low", "high"), error, strict=True)),
                    **dict(zip(("ratio", "ratio_low", "ratio_high"), ratio, strict=True)),
                    "early_error": self.error(method, family, "early_error").mean,
                    "coverage": self.coverage(method, family),
                }
                known = {key: value if math.isfinite(value) else None for key, value in figures.items()}
                rows.append({"family": family, "method": method, "tracks": self.count(family), **known})
        return rows

    def complaints(self) -> list[str]:
        """A line for each track that was skipped, and each score that failed."""
        return [
            *(
                f"Skipped: {reason}" if file in reason else f"Skipped {file}: {reason}"
                for file, reason in self.skipped.items()
            ),
            *(
                f"{row['method']} on {row['file']}, {row['status']}: {row['reason']}"
                for row in self.unfinished
            ),
        ]

    def warnings(self) -> list[str]:
        """What was odd about each track, or about a method on it."""
        return list(
            dict.fromkeys(f"{row['file']}: {line}" for row in self.rows for line in row.get("warnings", ()))
        )

    def _within(self, family: str) -> Sequence[str]:
        return self.names if family is OVERALL else [family]

    def _spread(self, family: str, logs: Callable[[str], Array]) -> GeometricMean:
        if family is OVERALL:
            return GeometricMean.of_logs(np.array([logs(name).mean() for name in self.names]))
        return GeometricMean.of_logs(logs(family))

    def _logs(self, method: str, family: str, figure: str) -> Array:
        return np.log(np.maximum(self.values(method, family, figure), LEAST_ERROR))
