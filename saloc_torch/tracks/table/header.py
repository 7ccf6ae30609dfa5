"""Finds the names and units of the columns among the lines above the data."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from saloc_torch.tracks.table.decoding import Line
from saloc_torch.tracks.table.labels import GEODETIC, Label, read_label, time_columns, vectors
from saloc_torch.tracks.table.numerals import is_number
from saloc_torch.tracks.table.splitting import COMMENT, SEPARATORS, SPACES, split
from saloc_torch.tracks.units import unit_named


class Header(NamedTuple):
    line: int
    last_line: int
    """That of the row of units, if there is one."""
    labels: list[Label]
    fits: bool
    """Whether it has a name for each column of the data."""


def find_header(lines: Sequence[Line], separator: str, widths: range, wanted: Sequence[str]) -> Header | None:
    """The last of the lines that look most like names for data of one of these widths."""
    best: tuple[int, int, list[str]] | None = None
    for index, line in enumerate(lines):
        names = _names(line.text, separator, widths)
        if (rank := _rank(line, names, widths, wanted)) and (best is None or rank >= best[0]):
            best = rank, index, names
    if best is None:
        return None
    _, index, names = best
    last_line, units = lines[index].number, []
    if index + 1 < len(lines):
        below = _names(lines[index + 1].text, separator, widths)
        if _are_units(below) and (separator != SPACES or len(below) == len(names)):
            last_line, units = lines[index + 1].number, below[: len(names)]
    # In a header of two rows, `Time` may stand in the upper one only.
    if index and len(above := _names(lines[index - 1].text, separator, widths)) <= len(names):
        names = [name or upper for name, upper in zip_longest(names, above, fillvalue="")]
    labels = [read_label(name, unit) for name, unit in zip_longest(names, units, fillvalue="")]
    return Header(lines[index].number, last_line, labels, len(names) in widths)


def only_a_remark_follows(header: Header, width: int) -> bool:
    """Between spaces, extra words may be parts of names, unless time, x and y come before them all."""
    leading, extra = header.labels[:3], header.labels[width:]
    return (
        time_columns(leading) == [0]
        and bool(vectors(leading))
        and not any(unit_named(label.text.strip("[]()")) or label.key == "z" for label in extra)
    )


def _names(text: str, separator: str, widths: range) -> list[str]:
    readings = []
    if comment := COMMENT.match(text):
        # A comment is typed by hand, with any separator and maybe a lead such as `columns:`.
        text = re.sub(r"^\s*\w+: ", "", text[comment.end() :])
        readings = [split(text, other) for other in SEPARATORS]
    if separator == SPACES:
        readings += [re.split(r"\s{2,}|\t", text.strip()), text.split()]
    readings = [_trimmed(cells, widths) for cells in (split(text, separator), *readings)]
    return next((cells for cells in readings if len(cells) in widths), readings[0])


def _trimmed(cells: list[str], widths: range) -> list[str]:
    names = [cell.strip() for cell in cells]
    while len(names) > widths.start and not names[-1]:
        names.pop()
    return names


def _rank(line: Line, names: list[str], widths: range, wanted: Sequence[str]) -> int:
    if sum(bool(name) and not is_number(name) for name in names) < 2 or _are_units(names):
        return 0
    labels, fits = [read_label(name) for name in names], len(names) in widths
    keys = {label.key for label in labels}
    if vectors(labels) or (wanted and all(read_label(name).key in keys for name in wanted)):
        return 4 if fits else 3
    if not fits or any(map(is_number, names)):
        return 0
    return 2 if time_columns(labels) else int(not COMMENT.match(line.text))


def _are_units(cells: list[str]) -> bool:
    known = any(cell == "-" or unit_named(cell.strip("[]()")) for cell in cells)
    if not known or any(map(is_number, cells)):
        return False
    labels = list(map(read_label, cells))
    return not vectors(labels) and not vectors(labels, GEODETIC)
