"""Qualisys Track Manager's TSV of markers (3D) or bodies (6D): `KEY value` lines, then a row a frame."""

import re

import numpy as np

from saloc_torch.tracks.formats.mocap import (
    BETWEEN,
    Body,
    Section,
    find_line,
    frames_layout,
    header_rows,
    read_body,
)
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording, UnreadableError
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.labels import read_label, time_columns
from saloc_torch.tracks.table.layout import Layout, is_value
from saloc_torch.tracks.table.numerals import either_way, is_missing, is_number

FRAMES_LINE = re.compile(rf'[" ]*NO_OF_(?:FRAMES|SAMPLES){BETWEEN}', re.IGNORECASE)
X_AXIS = re.compile(r"(^|[ _])[xX]$")
BODY_COLUMNS = 16  # position, Euler angles, residual and rotation matrix


def recognises(source: Source) -> bool:
    return find_line(source.head[:10], FRAMES_LINE) is not None


def read(source: Source, options: TrackOptions) -> Recording:
    index, separator = find_line(source.head, FRAMES_LINE) or (0, "\t")
    rows = header_rows(source.head[index:], separator)
    start = next(
        (i for i, row in enumerate(rows) if is_number(row.cells[0]) or is_missing(row.cells[0])), len(rows)
    )
    settings = {row.cells[0].upper(): [*filter(None, row.cells[1:])] for row in rows[:start]}
    names = settings.get("BODY_NAMES") or settings.get("MARKER_NAMES") or []
    last = rows[start - 1]
    is_named = not last.cells[0].upper().endswith(("_NAMES", "_ORIGIN")) and any(
        map(X_AXIS.search, last.cells)
    )
    labels = list(map(read_label, last.cells)) if is_named else []
    table = frames_layout(separator, last, labels, rows[start:])
    rigid = "BODY_NAMES" in settings
    first, stride = _blocks(table, len(names), rigid) if names else (0, 0)
    section = Section(
        table,
        time_columns(labels[:first]) if is_named else [1] * (first >= 2),
        ("mm", "Qualisys's convention"),
        "".join(settings.get("FREQUENCY", ())[:1]),
        "".join(settings.get("NO_OF_FRAMES", ())[:1]),
    )
    bodies = [
        Body(name, rigid, [first + i * stride + axis for axis in range(3)], section)
        for i, name in enumerate(names)
    ]
    return read_body(source, bodies, options, "Qualisys's TSV", Frame("z-up", "Qualisys's convention"))


def _blocks(table: Layout, count: int, rigid: bool) -> tuple[int, int]:
    """The first column of the first body, and the columns from each body to the next."""
    xs = [i for i, label in enumerate(table.labels) if X_AXIS.search(label.text)]
    if any(not table.label(i + 2).text.upper().endswith("Z") for i in xs):
        raise UnreadableError("Qualisys's columns must keep their order of X, Y and Z.", table.header_line)
    first = xs[0] if xs else _columns_of_time(table)
    size = BODY_COLUMNS if rigid else 3
    after = [cell for cell in table.cells(first + size) if cell]
    if rigid and not after and table.width >= first + count * (size + 1) - 1:
        return first, size + 1  # an empty column ends each body, even where the header has none
    if len(xs) == count:
        return first, xs[-1] - xs[-2] if count > 1 else size
    stride = size + any(not is_number(cell) and not is_missing(cell) for cell in after)  # measured or filled
    if table.value_width > first + count * stride:
        raise UnreadableError(
            f"the rows have {table.value_width} values, more than {count} of Qualisys's bodies or markers "
            "take; export with column headers.",
            table.rows[0].line,
        )
    return first, stride


def _columns_of_time(table: Layout) -> int:
    """How many columns come before the first body: the frame and its time, and timecodes, if exported."""
    frames = [cell for cell in table.cells(0) if cell.isdigit()]
    if len(frames) < len(table.rows) or not (np.diff([either_way(cell) for cell in frames]) > 0).all():
        return 0
    cells = table.rows[0].cells[2:]
    return 2 + next(
        (i for i, cell in enumerate(cells) if ":" not in cell and (is_value(cell) or is_missing(cell))), 0
    )
