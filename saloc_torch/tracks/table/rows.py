"""Reads the wanted columns of every row, and keeps count of the rows that cannot be read."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.recording import UnreadableError, rows_of, shown
from saloc_torch.tracks.table.decoding import Block, Line
from saloc_torch.tracks.table.labels import read_label, vectors
from saloc_torch.tracks.table.layout import Layout, is_value
from saloc_torch.tracks.table.numerals import UNREADABLE, is_missing
from saloc_torch.tracks.table.splitting import COMMENT, SPACES, Row, join_quoted, split, split_even

FEW_BAD_ROWS = 3
MOST_BAD_SHARE = 0.05  # more unreadable rows than this mean a misread file, not a few slips
HOPELESS_BAD_ROWS = 1000


class Field(NamedTuple):
    """A value that each row gives. `read` takes a list of cells for each of the columns."""

    columns: list[int]
    read: Callable[..., Array]


class Rows(NamedTuple):
    values: Array
    """(rows, fields), with NaN for what is missing."""
    lines: NDArray[np.int64]
    warnings: list[str]


class RowReader:
    """With `counted`, a row's place is its time, so empty and unreadable rows stay, as NaN."""

    def __init__(self, table: Layout, fields: Sequence[Field], counted: bool = False) -> None:
        self._table, self._fields, self._counted = table, fields, counted
        self._last_column = max(column for field in fields for column in field.columns)
        # Between spaces, an empty cell shifts the rest, so only a whole row can be trusted.
        self._fewest_cells = max(self._last_column + 1, table.value_width * (table.separator == SPACES))
        self._bad: list[tuple[int, str]] = []
        self._warnings: list[str] = []

    def read(self, blocks: Iterable[Block]) -> Rows:
        values, lines = array("d"), array("q")
        for block in blocks:
            start = max(self._table.first_line - block.first, 0)
            stop = max(int(min(self._table.last_line + 1 - block.first, len(block.texts))), 0)
            if texts := block.texts[start:stop]:
                part = Block(block.first + start, texts, block.unended and stop == len(block.texts))
                block_values, block_lines = self._read_block(part)
                values.frombytes(block_values.tobytes())
                lines.frombytes(block_lines.tobytes())
                self._refuse_past(max(HOPELESS_BAD_ROWS, len(lines)))
        self._refuse_past(max(FEW_BAD_ROWS, MOST_BAD_SHARE * len(lines)))
        if self._bad:
            line, cause = self._bad[0]
            dropped = f"Dropped {rows_of(len(self._bad))} that cannot be read, from line {line}: {cause}."
            self._warnings.append(dropped)
        return Rows(
            np.frombuffer(values).reshape(-1, len(self._fields)),
            np.frombuffer(lines, np.int64),
            self._warnings,
        )

    def _refuse_past(self, most: float) -> None:
        if len(self._bad) > most:
            line, cause = self._bad[0]
            raise UnreadableError(
                f"{cause}, and {len(self._bad) - 1:,} more rows cannot be read; mend them, "
                "or check --track.columns and --track.decimal.",
                line,
            )

    def _read_block(self, block: Block) -> tuple[Array, NDArray[np.int64]]:
        """The block's values, a column at a time. Only the rows that look wrong are then seen one by one."""
        table, needed, rows = self._table, self._last_column + 1, None
        even = None if block.unended else split_even(block.texts, table.separator, needed)
        if even and self._fewest_cells <= even[1] <= table.width:
            cells, lines = even[0], block.first + np.arange(len(block.texts), dtype=np.int64)
        else:
            rows = self._rows(block)
            cells = [[row.cells[i] if i < len(row.cells) else "" for row in rows] for i in range(needed)]
            lines = np.array([row.line for row in rows], np.int64)
        values = np.column_stack([read(*(cells[i] for i in columns)) for columns, read in self._fields])
        suspect = (values == UNREADABLE).any(axis=1) | np.isnan(values[:, 0])
        if rows:
            suspect |= [not self._fits(row.cells) for row in rows]
        kept = np.ones(len(lines), bool)
        for i in np.flatnonzero(suspect):
            row = rows[i] if rows else Row(int(lines[i]), split(block.texts[i], table.separator))
            kept[i] = self._keeps(row, values[i])
            values[i, (values[i] == UNREADABLE) | (not self._fits(row.cells))] = np.nan
        return values[kept], lines[kept]

    def _rows(self, block: Block) -> list[Row]:
        rows, separator = [], self._table.separator
        filled = (line for line in block.lines() if line.text.strip(" \n") and not COMMENT.match(line.text))
        for line in join_quoted(filled):
            cells = split(line.text.removesuffix("\n"), separator)
            if cells and (line.text.endswith("\n") or self._keeps_last(line, cells)):
                rows.append(Row(line.number, cells))
        return rows

    def _keeps_last(self, line: Line, cells: list[str]) -> bool:
        """Whether a line with no end holds all of the last cell that is needed."""
        table, last = self._table, self._last_column
        if not any(map(str.strip, cells)):
            return False
        is_short = len(cells) < max(self._fewest_cells, table.value_width)
        if len(cells) > max(last + 1, self._fewest_cells - 1):
            self._warnings += [f"The file is cut short in line {line.number}."] * is_short
            return True
        usual = {_decimals(row.cells[last]) for row in table.rows[:-1] if last < len(row.cells)} - {0}
        if is_short or (len(usual) == 1 and len(table.rows) > 10 and _decimals(cells[last]) < min(usual)):
            self._warnings.append(f"Dropped the last row, line {line.number}, which is cut short.")
            return False
        return True

    def _fits(self, cells: list[str]) -> bool:
        table = self._table
        too_many = len(cells) > table.width and is_value(cells[table.width])
        return table.ragged or (len(cells) >= self._fewest_cells and not too_many)

    def _keeps(self, row: Row, values: Array) -> bool:
        """Whether a row that gives no full sample is a sample all the same. Notes it if it is a bad one."""
        table, cells = self._table, row.cells
        names = [cell.strip() for cell in cells if cell.strip()]
        if not names:
            return self._counted
        if not self._fits(cells):
            if len(cells) < table.width and all(map(is_missing, cells[1:])) and is_value(cells[0]):
                return True
            cause = f"its cells number {len(cells)}, not {table.width}"
        elif (values == UNREADABLE).any():
            column = self._fields[int(np.argmax(values == UNREADABLE))].columns[0]
            cause = f"{shown(table.label(column).text)} holds '{shown(cells[column])}'"
        else:
            return True
        header = [label.text for label in table.header.labels] if table.header else []
        if names == [*filter(None, header)] or [cell.strip() for cell in cells] == ["", *header[1:]]:
            return False  # the header again, or the lower of its two rows
        has_values = any(map(is_value, names))
        if not has_values and vectors([read_label(name) for name in names[:200]]):
            raise UnreadableError(
                "a second table with other columns begins here; keep one to a file.", row.line
            )
        self._bad.append((row.line, cause))
        return self._counted and has_values


def _decimals(cell: str) -> int:
    return len(cell.strip().replace(",", ".").partition(".")[2])
