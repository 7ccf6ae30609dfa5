"""Turns a column of times into seconds, and finds the unit that takes."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from statistics import median_low

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import UnreadableError, shown
from saloc_torch.tracks.table.columns import ASK
from saloc_torch.tracks.table.dates import DAY, iso_seconds, moment_parts, seconds_since
from saloc_torch.tracks.table.layout import Layout
from saloc_torch.tracks.table.numerals import UNREADABLE, as_python, decimal_mark, is_missing, plain_number
from saloc_torch.tracks.table.time_units import EPOCH_SECONDS, TimeUnit, time_unit
from saloc_torch.tracks.units import SECONDS

SAME_TIME = 1e-3  # seconds by which two time columns may differ and still be one clock
MAX_TIME_COLUMNS = 8
EXACT_AS_FLOAT = 100_000  # seconds, up to which a float is finer than a tenth of a nanosecond
DATES = TimeUnit("s", "as dates", certain=True)
TIMES_OF_DAY = TimeUnit("s", "as clock times", period=DAY, certain=True)
MINUTES = TIMES_OF_DAY._replace(period=3600)
Reader = Callable[..., Sequence[Decimal | None]]
"""From a list of cells for each column to exact times; None for those that cannot be read."""


@dataclass(frozen=True)
class Clock:
    columns: list[int]
    """The time, and then the column that completes it with a date or nanoseconds, if there is one."""
    read: Reader
    unit: TimeUnit
    origin: Decimal
    """A time near the start. Taken off before rounding to a float, it keeps an epoch's nanoseconds."""
    mark: str | None = None
    note: str = ""

    def seconds(self, *columns: Sequence[str]) -> Array:
        """Each row's time from the origin; NaN if it is missing or was never set."""
        origin, scale = self.origin, self.unit.seconds
        try:
            seconds = self._quickly(*columns)
        except (ValueError, OverflowError):
            times = self.read(*columns)
            seconds = np.array(
                [UNREADABLE if time is None else float((time - origin) * scale) for time in times]
            )
            unread = np.flatnonzero(np.isinf(seconds)).tolist()
            seconds[[i for i in unread if is_missing(columns[0][i])]] = math.nan
        if -1e100 < (zero := float(-origin * scale)) < -EPOCH_SECONDS[0]:
            seconds[abs(seconds - zero) < 1e-6] = math.nan
        return seconds

    def _quickly(self, cells: Sequence[str], *more: Sequence[str]) -> Array:
        """In machine numbers, where they keep the nanoseconds. Raises ValueError for any other cells."""
        if more or not cells or (first := self.read(cells[:1])[0]) is None:
            raise ValueError
        if self.unit in (DATES, TIMES_OF_DAY, MINUTES):
            return iso_seconds(cells) + float(first - self.origin)
        texts, whole = as_python(cells, self.mark) or [""], int(self.origin)
        if abs(self.origin * self.unit.seconds) < EXACT_AS_FLOAT:
            times = np.fromiter(map(float, texts), float) - float(self.origin)
        else:
            times = np.fromiter(map(whole.__rsub__, map(int, texts)), float) - float(self.origin - whole)
        if not (abs(times) < 1e100).all():
            raise ValueError
        return times * float(self.unit.seconds)


def choose_clock(
    table: Layout, candidates: list[int], x_column: int, options: TrackOptions, usual: TimeUnit | None
) -> Clock:
    """The clock of the time column. Of several, those that can be read must agree."""
    clocks: list[Clock] = []
    problems = []
    for column in candidates[:MAX_TIME_COLUMNS]:
        if not any(column in clock.columns for clock in clocks):
            try:
                clocks.append(_clock(table, column, x_column, options, usual))
            except UnreadableError as problem:
                problems.append(problem)
    if not clocks:
        raise problems[0]
    first, *others = clocks
    for other in others:
        cells, count = _first_cells(table, first.columns + other.columns), len(first.columns)
        with np.errstate(all="ignore"):
            times = np.array([first.seconds(*cells[:count]), other.seconds(*cells[count:])])
        times = times[:, (abs(times) < 1e100).all(axis=0)]
        ticks = [_tick(each) for each in times]
        names = [shown(table.label(clock.columns[0]).text) for clock in (first, other)]
        if not times.size or np.ptp(times[0] - times[1]) > SAME_TIME + max(ticks):
            raise UnreadableError(f"the time may be {' or '.join(names)}; {ASK}.", table.header_line)
        if ticks[0] != ticks[1]:
            first, coarse = (other, names[0]) if ticks[1] < ticks[0] else (first, names[1])
            first = replace(first, note=f"; {coarse} is a coarser clock")
    return first


def _tick(times: Array) -> float:
    """The step of a clock too coarse to tell most rows apart, such as one of whole seconds; else 0."""
    steps = np.diff(np.unique(times))
    return 0.0 if 1.5 * (len(steps) + 1) > len(times) else float(steps.min()) if len(steps) else 1.0


def _first_cells(table: Layout, columns: list[int]) -> list[list[str]]:
    return [[row.cells[i] for row in table.rows if len(row.cells) > max(columns)] for i in columns]


def _clock(table: Layout, column: int, x_column: int, options: TrackOptions, usual: TimeUnit | None) -> Clock:
    label, texts, line = table.label(column), table.cells(column), table.rows[0].line
    unit: TimeUnit | None = None
    mark = None
    if 2 * sum(moment_parts(text) is not None for text in texts) > len(texts):
        used, read, unit = _calendar_reader(table, column, texts)
    else:
        mark = decimal_mark(table.rows, [column], options.decimal)
        used, read = _number_reader(table, column, mark)
    times = [time for time in read(*_first_cells(table, used)) if time is not None]
    if not times:
        raise UnreadableError(
            f"{shown(label.text)} holds '{shown(texts[0] if texts else '')}', which is neither a number "
            f"nor a time such as 2024-01-31T10:00:00.25; {ASK}.",
            line,
        )
    unit = unit or time_unit(label, table.label(x_column), times, options, line, usual)
    return Clock(used, read, unit, median_low(times), mark)


def _number_reader(table: Layout, column: int, mark: str | None) -> tuple[list[int], Reader]:
    def numbers(cells: Sequence[str]) -> Sequence[Decimal | None]:
        with contextlib.suppress(ArithmeticError):  # nearly always, every cell is a plain number
            plain = list(map(Decimal, as_python(cells, mark) or ()))
            if plain and all(map(Decimal.is_finite, plain)) and max(map(Decimal.adjusted, plain)) < 999:
                return plain
        return [Decimal(text) if (text := plain_number(cell, mark)) else None for cell in cells]

    def with_nanoseconds(seconds: Sequence[str], nanoseconds: Sequence[str]) -> list[Decimal | None]:
        pairs = zip(numbers(seconds), numbers(nanoseconds), strict=True)
        return [
            None if whole is None or part is None else whole + part * SECONDS["ns"] for whole, part in pairs
        ]

    # ROS splits a stamp into `sec` and `nanosec`.
    label, following = table.label(column), table.label(column + 1)
    if (label.unit, following.unit, following.key) == ("s", "ns", label.key):
        pairs = zip(*_first_cells(table, [column, column + 1]), strict=True)
        if all(whole.strip().isdigit() and len(part.strip()) <= 9 for whole, part in pairs):
            return [column, column + 1], with_nanoseconds
    return [column], numbers


def _calendar_reader(table: Layout, column: int, texts: list[str]) -> tuple[list[int], Reader, TimeUnit]:
    def joined(*columns: Sequence[str]) -> list[str]:
        return [" ".join(map(str.strip, reversed(cells))) for cells in zip(*columns, strict=True)]

    used, parts = [column], next(filter(None, map(moment_parts, texts)))
    if "date" not in parts:
        used += [i for i, label in enumerate(table.labels) if i != column and label.key == "date"][:1]
        parts = next(filter(None, map(moment_parts, joined(*_first_cells(table, used)))), parts)
    if "date" in parts:
        unit = DATES
    else:
        del used[1:]
        unit = TIMES_OF_DAY if "h" in parts else MINUTES
    return used, lambda *cells: [seconds_since(parts.get("date"), text) for text in joined(*cells)], unit
