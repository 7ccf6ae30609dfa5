"""The log of a batch of pursuits: arrays by tick and row, which become rows of tables a chunk at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saloc_torch.control.follow import Follow
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.scoring.bodies import Encounters
from saloc_torch.scoring.metrics import FACTS, Record

Entries = Mapping[str, Any]
"""What is logged of one tick. Arrays lead with the rows, and are not changed afterwards."""
Columns = dict[str, Array]
"""Each is (ticks, rows)."""


class Log:
    """A chunk of consecutive ticks. `log["state"]` is that entry as one array (ticks, rows, ...).

    When a chunk is scored, the horizon that follows its last tick is known too: see `future` and `later`.
    """

    def __init__(
        self, problem: MPCProblem, ticks: Sequence[Entries], count: int, kept: dict[str, Any]
    ) -> None:
        self.problem, self.ticks, self._all = problem, ticks[:count], ticks
        self.kept = kept
        """What a column carries from one chunk to the next."""
        self._stacked: dict[str, Array] = {}

    def __contains__(self, name: str) -> bool:
        return self.ticks[0].get(name) is not None

    def __getitem__(self, name: str) -> Array:
        if name not in self._stacked:
            self._stacked[name] = np.array([tick[name] for tick in self.ticks])
        return self._stacked[name]

    def later(self, name: str) -> Array:
        """For each tick, the entry that was logged a horizon after it."""
        return np.array([tick[name] for tick in self.later_ticks])

    @property
    def later_ticks(self) -> Sequence[Entries]:
        return self._all[-len(self.ticks) :]

    @property
    def follows(self) -> list[Follow]:
        """Each tick's, if any is not the problem's."""
        follows = [tick.get("follow") or self.problem.follow for tick in self.ticks]
        return follows if follows.count(self.problem.follow) < len(follows) else []

    def once(self, make: Callable[["Log"], Any]) -> Any:
        """What several columns need, made once for the chunk."""
        if make.__name__ not in self._stacked:
            self._stacked[make.__name__] = make(self)
        return self._stacked[make.__name__]

    @property
    def future(self) -> Array:
        """The target's true positions (ticks, rows, horizon, 3); all NaN if any moment between is unknown."""
        if "future" not in self._stacked:
            truth, stride = np.array([tick["truth"] for tick in self._all]), round(self.problem.step / TICK)
            span = len(truth) - len(self.ticks) + 1
            ahead = sliding_window_view(truth[..., :3], span, axis=0)[..., stride::stride].swapaxes(2, 3)
            unknown = np.asarray(sliding_window_view(np.isnan(truth.sum(2)), span, axis=0).any(2))
            self._stacked["future"] = np.where(unknown[..., None, None], np.nan, ahead)
        return self._stacked["future"]

    def so_far(self, name: str, values: Array) -> Array:
        """The running total of `values` (ticks, rows, ...) since the run began."""
        totals = self.kept.get(name, 0.0) + values.cumsum(0)
        self.kept[name] = totals[-1]
        return totals

    def before(self, name: str, values: Array) -> Array:
        """`values` as they were a tick earlier. The run's first tick has its own."""
        earlier = np.concatenate((self.kept.get(name, values[:1]), values[:-1]))
        self.kept[name] = values[-1:]
        return earlier


Layout = Mapping[str, Sequence[Callable[[Log], Columns]]]
"""For each table, the functions that give its columns after `t`. One that gives a `t` of its own says which
rows there are: a NaN in it is a tick that the table leaves out."""


class Logbook:
    """Holds a horizon and a chunk of the log, and gives each row's `Record` its tables.

    Args:
        at_once: the tables that need only the tick itself.
        in_hindsight: those that need the horizon after it.
        chunk: the ticks between two writes.
    """

    def __init__(
        self,
        problem: MPCProblem,
        records: Sequence[Record],
        at_once: Layout,
        in_hindsight: Layout,
        chunk: int,
    ) -> None:
        self.delay = problem.horizon * round(problem.step / TICK)
        self.ends = np.full(len(records), math.inf)
        """For each row, the time from which nothing is recorded."""
        self.failed_at = np.full(len(records), math.inf)
        """The time from which what is logged of it is void."""
        self._problem, self._records, self._chunk = problem, records, chunk
        self._at_once, self._in_hindsight = at_once, in_hindsight
        self._ticks: list[Entries] = []
        self._fresh = 0
        self._set_aside: list[dict[str, str]] = [{} for _ in records]
        self._kept: dict[str, Any] = {}
        self._encounters: list[Encounters] = []

    def add(self, entries: Entries) -> None:
        """Log a tick. It has at least the time `t`, and the `truth` (rows, 6)."""
        self._ticks.append(entries)
        self._fresh += 1
        if (pool := entries.get("pool")) and pool.set_aside is not None:
            for row, causes in enumerate(pool.set_aside):
                if causes.keys() - self._set_aside[row].keys() and entries["t"] < self.ends[row]:
                    self._set_aside[row] = causes | self._set_aside[row]
                    self._records[row](FACTS, {"experts_set_aside": self._set_aside[row]})
        if self._fresh >= self._chunk:
            self.flush()

    def flush(self) -> None:
        """Write all that can be written."""
        ticks, fresh, ripe = self._ticks, self._fresh, len(self._ticks) - self.delay
        self._ticks, self._fresh = ticks[-self.delay :], 0
        if fresh:
            ticks[-fresh:] = map(self._with_encounters, ticks[-fresh:])
            self._write(self._at_once, Log(self._problem, ticks[-fresh:], fresh, self._kept), 0)
            for row, encounters in enumerate(self._encounters):
                encounters.write(min(self.ends[row], self.failed_at[row]) - TICK / 2)
        if ripe > 0:
            self._write(self._in_hindsight, Log(self._problem, ticks, ripe, self._kept), self.delay * TICK)

    def _with_encounters(self, tick: Entries) -> Entries:
        """From the first tick with `others` on, each gains `encounters` (rows, 2)."""
        if not (self._encounters or tick.get("others")):
            return tick
        vehicle, rows = self._problem.pursuer, len(self._records)
        self._encounters = self._encounters or [
            Encounters(self._problem.avoid, each) for each in self._records
        ]
        places, others = (
            vehicle.in_space(tick["state"])[:, : vehicle.dim],
            tick.get("others") or [None] * rows,
        )
        found = [
            each.add(tick["t"], *own) for each, *own in zip(self._encounters, places, others, strict=True)
        ]
        return {**tick, "encounters": np.array(found)}

    def _write(self, layout: Layout, log: Log, wait: float) -> None:
        ends = np.minimum(self.ends, self.failed_at - wait) - TICK / 2
        for table, makers in layout.items():
            columns: Columns = {"t": log["t"][:, None].repeat(len(ends), 1)}
            with np.errstate(invalid="ignore", over="ignore"):  # a row that has diverged is marked as such
                for make in makers:
                    columns |= make(log)
            if len(columns) > 1:
                values, written = np.array(list(columns.values())), columns["t"] < ends
                for row in np.flatnonzero(written.any(0)).tolist():
                    self._records[row](
                        table, dict(zip(columns, values[:, written[:, row], row], strict=True))
                    )
