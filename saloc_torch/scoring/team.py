"""A team's table and figures, gathered from the tables of each of its pursuers."""

import functools
import itertools
from typing import Any

import numpy as np

from saloc_torch.scoring.metrics import FACTS, Record, Row, Statistics, Summary

KEPT = {
    "trace": ("t", "pursuer_x", "pursuer_y", "pursuer_z", "tracking_error"),
    "scores": ("prediction_error", "regret"),
}
AVERAGED = ("tracking_error", "prediction_error", "regret")


class TeamRecord:
    """`records` has one for each pursuer. The first's tables are the run's own, and all go into `team`."""

    def __init__(self, record: Record, size: int) -> None:
        self.records = [functools.partial(self._add, number) for number in range(size)]
        self._record, self._summaries = record, [Summary() for _ in range(size)]
        self._unwritten = {table: [np.zeros((0, len(names)))] * size for table, names in KEPT.items()}
        self._nearest = Statistics()

    def finish(self, bytes_per_second: float) -> dict[str, Any]:
        """The summary's facts."""
        self._write(max)
        figures = [summary.figures() for summary in self._summaries]
        own: dict[str, list[Any]] = {name: [each[name] for each in figures] for name in AVERAGED}
        facts = {f"team_{name}": None if None in each else float(np.mean(each)) for name, each in own.items()}
        if misses := [count for each in figures if (count := each.get("near_misses")) is not None]:
            facts["team_near_misses"] = sum(misses)
        return facts | {
            "regret_by_pursuer": {str(number + 1): each for number, each in enumerate(own["regret"])},
            "nearest_teammate": self._nearest.figure("least"),
            "bytes_per_second": bytes_per_second,
        }

    def _add(self, number: int, table: str, block: Row) -> None:
        if not number:
            self._record(table, block)
        if table != FACTS:
            self._summaries[number].add(table, block)
        if table in KEPT:
            rows = np.column_stack([block.get(name, 0 * block["t"]) for name in KEPT[table]])
            self._unwritten[table][number] = np.vstack((self._unwritten[table][number], rows))
            self._write(min)

    def _write(self, pick: Any) -> None:
        """The ticks that all have given; or with `max`, that any has."""
        if not (count := pick(map(len, itertools.chain(*self._unwritten.values())))):
            return
        values: dict[str, np.ndarray] = {}
        for table, parts in self._unwritten.items():
            whole = np.full((len(parts), count, len(KEPT[table])), np.nan)
            for number, part in enumerate(parts):
                whole[number, : len(part)], parts[number] = part[:count], part[count:]
            values |= dict(zip(KEPT[table], whole.transpose(2, 0, 1), strict=True))
        places = np.stack([values[f"pursuer_{axis}"] for axis in "xyz"], -1)
        apart = np.linalg.norm(places[:, None] - places, axis=-1)[np.triu_indices(len(places), 1)]
        block = {
            "t": np.fmax.reduce(values.pop("t")),
            "nearest_teammate": np.fmin.reduce(apart, initial=np.nan),
        }
        for name, columns in values.items():
            block |= {f"{name}/{number + 1}": column for number, column in enumerate(columns)}
        self._nearest.add(block["nearest_teammate"])
        self._record("team", block)
