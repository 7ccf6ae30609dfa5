"""Turns a row's time into seconds, and finds the unit that takes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from statistics import median_low

from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.reader.columns import ASK, Columns, label_of
from saloc_torch.tracks.reader.dates import DAY, moment_parts, seconds_since
from saloc_torch.tracks.reader.numerals import decimal_mark, plain_number
from saloc_torch.tracks.reader.problem import UnreadableError, shown
from saloc_torch.tracks.reader.table import Table
from saloc_torch.tracks.reader.time_units import EPOCH_SECONDS, TimeUnit, time_unit
from saloc_torch.tracks.reader.units import SECONDS

SAME_TIME = 1e-3  # seconds by which two time columns may differ and still be one clock
MAX_TIME_COLUMNS = 8
Reader = Callable[[Sequence[str]], Decimal | None]


@dataclass(frozen=True)
class Clock:
    columns: list[int]
    """The time, and then the column that completes it with a date or nanoseconds, if there is one."""
    read: Reader
    unit: TimeUnit
    origin: Decimal
    """A time near the start. Taken off before rounding to a float, it keeps an epoch's nanoseconds."""

    def seconds(self, cells: Sequence[str]) -> float | None:
        """The row's time from the origin: NaN if it was never set, None if it cannot be read."""
        if (time := self.read(cells)) is None:
            return None
        seconds = float((time - self.origin) * SECONDS[self.unit.symbol])
        return math.nan if time == 0 and seconds < -EPOCH_SECONDS[0] else seconds


def choose_clock(table: Table, columns: Columns, options: TrackOptions) -> Clock:
    """The clock of the time column. Of several, those that can be read must agree."""
    clocks: list[Clock] = []
    problems = []
    for column in columns.times[:MAX_TIME_COLUMNS]:
        if any(column in clock.columns for clock in clocks):
            continue
        try:
            clocks.append(_clock(table, column, columns.position, options))
        except UnreadableError as problem:
            problems.append(problem)
    if not clocks:
        raise problems[0]
    first, *others = clocks
    for other in others:
        rows = [row.cells for row in table.rows if len(row.cells) > max(first.columns + other.columns)]
        pairs = [(first.seconds(cells), other.seconds(cells)) for cells in rows]
        offsets = [a - b for a, b in pairs if a is not None and b is not None]
        offsets = [offset for offset in offsets if math.isfinite(offset)]
        if not offsets or max(offsets) - min(offsets) > SAME_TIME:
            names = " or ".join(shown(label_of(table, clock.columns[0]).text) for clock in (first, other))
            raise UnreadableError(f"the time may be {names}; {ASK}.", table.header and table.header.line)
    return first


def _clock(table: Table, column: int, position: list[int], options: TrackOptions) -> Clock:
    label = label_of(table, column)
    texts = [row.cells[column] for row in table.rows if column < len(row.cells)]
    unit: TimeUnit | None = None
    if 2 * sum(moment_parts(text) is not None for text in texts) > len(texts):
        used, read, unit = _calendar_reader(table, column, texts)
    else:
        used, read = _number_reader(table, column, options)
    rows = [row for row in table.rows if len(row.cells) > max(used)]
    times = [time for row in rows if (time := read(row.cells)) is not None]
    if not times:
        raise UnreadableError(
            f"{shown(label.text)} holds '{shown(texts[0] if texts else '')}', which is neither a number "
            f"nor a time such as 2024-01-31T10:00:00.25; {ASK}.",
            table.rows[0].line,
        )
    unit = unit or time_unit(label, label_of(table, position[0]), times, options.time_unit, rows[0].line)
    return Clock(used, read, unit, median_low(times))


def _number_reader(table: Table, column: int, options: TrackOptions) -> tuple[list[int], Reader]:
    label, mark = label_of(table, column), decimal_mark(table.rows, [column], options.decimal)

    def number(cell: str) -> Decimal | None:
        return Decimal(text) if (text := plain_number(cell, mark)) else None

    def with_nanoseconds(cells: Sequence[str]) -> Decimal | None:
        whole, nanoseconds = number(cells[column]), number(cells[column + 1])
        return None if whole is None or nanoseconds is None else whole + nanoseconds * SECONDS["ns"]

    # ROS splits a stamp into `sec` and `nanosec`.
    following = label_of(table, column + 1)
    if (label.unit, following.unit, following.key) == ("s", "ns", label.key):
        pairs = [row.cells[column : column + 2] for row in table.rows if len(row.cells) > column + 1]
        if all(whole.strip().isdigit() and len(part.strip()) <= 9 for whole, part in pairs):
            return [column, column + 1], with_nanoseconds
    return [column], lambda cells: number(cells[column])


def _calendar_reader(table: Table, column: int, texts: list[str]) -> tuple[list[int], Reader, TimeUnit]:
    used = [column]

    def text(cells: Sequence[str]) -> str:
        return " ".join(cells[i].strip() for i in reversed(used) if i < len(cells))

    parts = next(filter(None, map(moment_parts, texts)))
    if "date" not in parts:
        used += [i for i in range(table.width) if i != column and label_of(table, i).key == "date"][:1]
        parts = next(filter(None, (moment_parts(text(row.cells)) for row in table.rows)), parts)
    if "date" in parts:
        unit = TimeUnit("s", "as dates", certain=True)
    else:
        del used[1:]
        unit = TimeUnit("s", "as clock times", period=DAY if "h" in parts else 3600, certain=True)
    return used, lambda cells: seconds_since(parts.get("date"), text(cells)), unit
