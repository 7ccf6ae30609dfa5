"""Works out from the first lines how a file lays out its table."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median_low, mode
from typing import NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.recording import UnreadableError, shown
from saloc_torch.tracks.table.dates import moment_parts
from saloc_torch.tracks.table.decoding import Line
from saloc_torch.tracks.table.header import Header, find_header, only_a_remark_follows
from saloc_torch.tracks.table.labels import Label, numbered
from saloc_torch.tracks.table.numerals import either_way, is_missing, is_number
from saloc_torch.tracks.table.splitting import COMMENT, SEPARATORS, SPACES, Row, split

HEAD_LINES = 300
HEAD_CHARACTERS = 1 << 18
FEWEST_COLUMNS = 3
MAX_COLUMNS = 50_000


@dataclass(frozen=True)
class Layout:
    separator: str
    header: Header | None
    preamble: str
    """The text above the header, or above the data."""
    first_line: int
    """Where the rows begin."""
    rows: list[Row]
    """The first rows of data, from which columns and units are judged."""
    width: int
    """The cells in a usual row."""
    value_width: int
    """The cells in a usual row, up to its last number."""
    last_line: float = math.inf
    ragged: bool = False
    """Whether a row may leave out the empty cells at its end."""

    @cached_property
    def labels(self) -> list[Label]:
        """The header's labels, if it is certain which column each one names."""
        return self.header.labels if self.header and (self.ragged or self._aligned(self.header)) else []

    @property
    def header_line(self) -> int | None:
        return self.header.line if self.header else None

    def label(self, column: int) -> Label:
        named = column < len(self.labels) and self.labels[column].text
        return self.labels[column] if named else numbered(column)

    def cells(self, column: int) -> list[str]:
        """A column of the first rows."""
        return [row.cells[column] for row in self.rows if column < len(row.cells)]

    def numbers(self, columns: Sequence[int]) -> Array:
        """Some columns of the first whole rows, read roughly."""
        whole = [row.cells for row in self.rows if len(row.cells) >= self.value_width]
        values = [[either_way(cells[column]) for column in columns] for cells in whole]
        return np.clip(np.reshape(values, (len(whole), len(columns))), -1e100, 1e100)

    def _aligned(self, header: Header) -> bool:
        unnamed = self.value_width - len(header.labels)
        if unnamed < 0:
            return header.fits or self.separator != SPACES or only_a_remark_follows(header, self.value_width)
        # One name too few may be for an index in front; more, for decimal commas between commas.
        has_points = any("." in cell for row in self.rows for cell in row.cells)
        return unnamed == 0 or (unnamed > 1 and (has_points or self.separator != ","))


class _Shape(NamedTuple):
    row: Row
    values: int
    texts: int
    value_width: int


def is_value(cell: str) -> bool:
    return is_number(cell) or moment_parts(cell) is not None


def take_head(lines: Iterator[Line]) -> list[Line]:
    """Enough of the first lines to judge the file by."""
    head, rows, characters = [], 0, 0
    for line in lines:
        if len(re.findall(r"[,;\t] *| +", line.text)) >= MAX_COLUMNS:
            raise UnreadableError(f"a table may have at most {MAX_COLUMNS:,} columns.", line.number)
        head.append(line)
        rows += not COMMENT.match(line.text)
        characters += len(line.text)
        if rows >= HEAD_LINES or (characters > HEAD_CHARACTERS and len(head) >= 5):
            break
    return head


def find_layout(head: Sequence[Line], wanted: Sequence[str]) -> Layout:
    """The layout under which most of these lines are rows of numbers, and the header fits them."""
    if not head:
        raise UnreadableError("the file is empty.")
    shapes = {separator: _data_shapes(head, separator) for separator in SEPARATORS}
    most = max(map(len, shapes.values()))
    if not most:
        raise UnreadableError(
            "no rows of time, x and y up to here; they need commas, semicolons, tabs or spaces between "
            f"the numbers, and this line is '{shown(head[-1].text)}'.",
            head[-1].number,
        )
    tables = [_layout(head, mark, found, wanted) for mark, found in shapes.items() if 2 * len(found) > most]
    return next((table for table in tables if table.header and table.header.fits), tables[0])


def _data_shapes(head: Sequence[Line], separator: str) -> list[_Shape]:
    shapes = []
    for line in head:
        if COMMENT.match(line.text) or len(cells := split(line.text, separator)) < FEWEST_COLUMNS:
            continue
        values = [i for i, cell in enumerate(cells) if is_value(cell)]
        texts = len(cells) - len(values) - sum(map(is_missing, cells))
        if values and len(cells) - texts >= FEWEST_COLUMNS:
            shapes.append(_Shape(Row(line.number, cells), len(values), texts, values[-1] + 1))
    return shapes


def _layout(head: Sequence[Line], separator: str, shapes: list[_Shape], wanted: Sequence[str]) -> Layout:
    # Export details above the table hold numbers too, but fewer of them, or among more words.
    usual_texts = median_low(shape.texts for shape in shapes)
    usual = [shape for shape in shapes if shape.texts <= usual_texts]
    full = [shape for shape in usual if shape.values >= FEWEST_COLUMNS] or usual[-1:]
    width = mode(len(shape.row.cells) for shape in full)
    value_width = min(width, mode(shape.value_width for shape in full))
    above = [line for line in head if line.number < full[0].row.line]
    header = find_header(above, separator, range(value_width, width + 1), wanted)
    first_line = header.last_line + 1 if header else usual[0].row.line
    preamble = "".join(line.text for line in above if line.number < (header.line if header else first_line))
    rows = [shape.row for shape in shapes if shape.row.line >= first_line]
    width = max(width, len(header.labels) if header else 0)
    return Layout(separator, header, preamble, first_line, rows, width, value_width)
