"""From lines to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from typing import NamedTuple

from saloc_torch.tracks.table.decoding import MAX_LINES_IN_CELL, Line

SPACES = " "
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", SPACES: "spaces"}

# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]{3,6}[!?])|%|//|```)[#%/]*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t ])"(?:[^"]|"")*+$')
# Between spaces, one cell is a quoted text, a date with its time, or a name with its unit in brackets.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:[\d./-]{8,10} (?=\d\d?:\d\d)|(?i:date) +(?=(?i:time)))?[^ \t\n]+'
    r"(?: [AP]M\b| (?:\[[^][]{0,20}\]|\([^()]{0,20}\)))?)"
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(text: str, separator: str) -> list[str]:
    """The cells of a line, which may keep spaces around them."""
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(text.partition(" # ")[0])]
    if '"' not in text:
        return text.split(separator)
    try:
        cells = next(csv.reader([text.strip("\n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [text]
    # A spreadsheet that took the whole line for one cell saves it in quotes.
    return cells[0].split(separator) if len(cells) == 1 else cells


def split_even(lines: list[str], separator: str, needed: int) -> tuple[list[list[str]], int] | None:
    """The first `needed` columns, and the number of cells in a line. Much faster than `split`.

    None unless the lines are all rows, and all as wide.
    """
    text = "".join(lines)
    if any(mark in text for mark in "#%/`") and any(map(COMMENT.match, lines)):
        return None
    rows: Iterable[list[str]]
    if separator == SPACES:
        if any(mark in text for mark in '"#[(:'):
            return None
        widths = set(map(len, rows := list(map(str.split, lines))))
    elif '"' in text:
        if any(line.count('"') % 2 for line in lines):
            return None
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return None
        widths = set(map(len, rows)) if len(rows) == len(lines) else set()
    else:
        widths = {count + 1 for count in set(map(str.count, lines, repeat(separator)))}
        rows = map(str.split, lines, repeat(separator), repeat(needed))
    if len(widths) != 1 or (width := widths.pop()) < needed:
        return None
    cells, stride = (
        list(chain.from_iterable(rows)),
        width if isinstance(rows, list) else min(width, needed + 1),
    )
    return [cells[i::stride] for i in range(needed)], width


def join_quoted(lines: Iterable[Line]) -> Iterator[Line]:
    """The lines, with those that one quoted cell spans made one. A stray quote swallows nothing."""
    held: list[Line] = []
    for line in lines:
        unpaired = line.text.count('"') % 2
        if unpaired and _OPEN_QUOTE.search(line.text) and not COMMENT.match(line.text):
            yield from held
            held = [line]
        elif not held:
            yield line
        elif unpaired:
            yield Line(held[0].number, "".join(part.text.replace("\n", " ") for part in held) + line.text)
            held = []
        else:
            held.append(line)
            if len(held) > MAX_LINES_IN_CELL:
                yield from held
                held = []
    yield from held
