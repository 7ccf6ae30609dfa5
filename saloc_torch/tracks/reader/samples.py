"""Reads every row into a sample, and keeps count of those that give none."""

import math
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from saloc_torch import limits
from saloc_torch.arrays import Array
from saloc_torch.tracks.reader.clock import Clock
from saloc_torch.tracks.reader.columns import label_of
from saloc_torch.tracks.reader.decoding import Line
from saloc_torch.tracks.reader.labels import read_label, vectors
from saloc_torch.tracks.reader.numerals import is_missing
from saloc_torch.tracks.reader.problem import UnreadableError, shown
from saloc_torch.tracks.reader.ruler import Ruler
from saloc_torch.tracks.reader.splitting import COMMENT, SPACES, split
from saloc_torch.tracks.reader.table import Table, is_value

FEW_BAD_ROWS = 3
MOST_BAD_SHARE = 0.05  # more unreadable rows than this mean a misread file, not a few slips
HOPELESS_BAD_ROWS = 1000


@dataclass(frozen=True)
class Samples:
    times: Array
    positions: Array
    lines: NDArray[np.int64]

    def __getitem__(self, chosen: NDArray[np.int64] | NDArray[np.bool_]) -> "Samples":
        return Samples(self.times[chosen], self.positions[chosen], self.lines[chosen])


@dataclass
class _BadRows:
    count: int = 0
    first: tuple[int, str] = (0, "")

    def add(self, line: int, cause: str) -> None:
        self.first = self.first if self.count else (line, cause)
        self.count += 1

    def error(self) -> UnreadableError:
        line, cause = self.first
        return UnreadableError(
            f"{cause}, and {self.count - 1:,} more rows cannot be read; mend them, "
            "or check --track.columns and --track.decimal.",
            line,
        )


def rows_of(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def too_long(line: int | None) -> UnreadableError:
    return UnreadableError(
        f"the times span more than the {limits.MAX_DURATION / 3600:g} hours allowed for a track; "
        "shorten it, or set --track.time-unit if their unit was misread.",
        line,
    )


@dataclass
class RowReader:
    table: Table
    clock: Clock
    ruler: Ruler
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._last_column = max(self.clock.columns + self.ruler.columns)
        # Between spaces, an empty cell shifts the rest, so only a whole row can be trusted.
        whole = self.table.value_width if self.table.separator == SPACES else 0
        self._fewest_cells = max(self._last_column + 1, whole)

    def check_duration(self, last_lines: list[str]) -> None:
        """Refuses a long file from its end alone."""
        rows = [split(text, self.table.separator) for text in last_lines if not COMMENT.match(text)]
        times = [self.clock.seconds(cells) for cells in rows if len(cells) >= self._fewest_cells]
        if times and all(time is not None and abs(time) > limits.MAX_DURATION for time in times):
            raise too_long(None)

    def read(self, lines: Iterable[Line]) -> Samples:
        """The samples in the file's order, with NaN for what is missing."""
        values, numbers, bad = array("d"), array("q"), _BadRows()
        for line, cells in self._rows(lines):
            sample = self._sample(line, cells)
            if isinstance(sample, str):
                bad.add(line, sample)
                if bad.count > max(HOPELESS_BAD_ROWS, len(numbers)):
                    raise bad.error()
            elif sample:
                values.extend(sample)
                numbers.append(line)
        if bad.count > max(FEW_BAD_ROWS, MOST_BAD_SHARE * len(numbers)):
            raise bad.error()
        if bad.count:
            line, cause = bad.first
            self.warnings.append(
                f"Dropped {rows_of(bad.count)} that cannot be read, from line {line}: {cause}."
            )
        table = np.frombuffer(values).reshape(-1, 1 + len(self.ruler.columns))
        return Samples(table[:, 0], table[:, 1:], np.frombuffer(numbers, dtype=np.int64))

    def _rows(self, lines: Iterable[Line]) -> Iterator[tuple[int, list[str]]]:
        for number, text in lines:
            if number >= self.table.first_line and not COMMENT.match(text):
                cells = split(text, self.table.separator)
                if text.endswith("\n") or not self._is_cut_short(cells):
                    yield number, cells
                else:
                    self.warnings.append(f"Dropped the last row, line {number}, which is cut short.")

    def _is_cut_short(self, cells: list[str]) -> bool:
        """Whether a line with no end stops before, or inside, the last cell that is needed."""
        last = self._last_column
        if len(cells) > max(last + 1, self._fewest_cells - 1) or not any(map(str.strip, cells)):
            return False
        if len(cells) < max(self._fewest_cells, self.table.value_width):
            return True
        usual = {_decimals(row.cells[last]) for row in self.table.rows[:-1] if last < len(row.cells)} - {0}
        return len(usual) == 1 and len(self.table.rows) > 10 and _decimals(cells[last]) < min(usual)

    def _sample(self, line: int, cells: list[str]) -> list[float] | str:
        """The time and position; nothing for a row that holds no data; or why the row cannot be read."""
        width = self.table.width
        if len(cells) < self._fewest_cells or (len(cells) > width and is_value(cells[width])):
            if len(cells) < width and all(map(is_missing, cells[1:])) and is_value(cells[0]):
                return [math.nan] * (1 + len(self.ruler.columns))
            return self._why_unreadable(line, cells, f"its cells number {len(cells)}, not {width}")
        time, column = self.clock.seconds(cells), self.clock.columns[0]
        if time is None:
            if not is_missing(cells[column]) or not any(map(str.strip, cells)):
                return self._why_unreadable(line, cells, self._holds(column, cells))
            time = math.nan
        elif abs(time) > limits.MAX_DURATION:
            raise too_long(line)
        sample = [time]
        for column, value in zip(self.ruler.columns, self.ruler.metres(cells), strict=True):
            if value is None:
                return self._holds(column, cells)
            sample.append(value)
        return sample

    def _holds(self, column: int, cells: list[str]) -> str:
        return f"{shown(label_of(self.table, column).text)} holds '{shown(cells[column])}'"

    def _why_unreadable(self, line: int, cells: list[str], cause: str) -> list[float] | str:
        names = [cell.strip() for cell in cells if cell.strip()]
        labels = self.table.header.labels if self.table.header else []
        if not names or names == [label.text for label in labels if label.text]:
            return []
        if not any(map(is_value, names)) and vectors([read_label(name) for name in names[:200]]):
            raise UnreadableError("a second table with other columns begins here; keep one to a file.", line)
        return cause


def _decimals(cell: str) -> int:
    return len(cell.strip().replace(",", ".").partition(".")[2])
