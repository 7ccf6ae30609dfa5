"""Vicon Tracker's and Nexus's CSV: sections of a title, a rate, names, axes, units, and numbered frames."""

import math
import re
from collections import deque
from dataclasses import replace
from itertools import zip_longest

from saloc_torch.tracks.formats.mocap import (
    BETWEEN,
    Body,
    Section,
    check_width,
    find_line,
    frames_layout,
    header_rows,
    read_body,
)
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.decoding import Line
from saloc_torch.tracks.table.labels import read_label, time_columns
from saloc_torch.tracks.table.numerals import is_number

AXES_ROW = re.compile(rf'[" ]*Frame{BETWEEN}Sub ?Frame', re.IGNORECASE)
ROWS_ABOVE_AXES, FIRST_ROWS = 3, 100
NO_POSITIONS = ("devices", "joints", "model outputs")


def recognises(source: Source) -> bool:
    found = find_line(source.head, AXES_ROW)
    # With no more than its row of axes left, it is a plain table, maybe in other units by now.
    return bool(found and (found[0] or any("mm" in line.text for line in source.head[1:2])))


def read(source: Source, options: TrackOptions) -> Recording:
    sections = _sections(source)
    ends = [*(above[0].number - 1 for above, _ in sections[1:]), math.inf]
    bodies = [
        body
        for (above, below), end in zip(sections, ends, strict=False)
        for body in _bodies(above, [line for line in below if line.number <= end], end)
    ]
    return read_body(source, bodies, options, "Vicon's CSV", Frame("z-up", "Vicon's convention"))


def _sections(source: Source) -> list[tuple[list[Line], list[Line]]]:
    """For each row of axes in the file, the lines just above it, and the first lines from it on."""
    sections: list[tuple[list[Line], list[Line]]] = []
    recent: deque[Line] = deque(maxlen=ROWS_ABOVE_AXES)
    with source.blocks() as blocks:
        for line in (line for block in blocks for line in block.lines() if line.text.strip(',;\t" \n')):
            if AXES_ROW.match(line.text):
                sections.append((list(recent), []))
            if sections and len(sections[-1][1]) < FIRST_ROWS:
                sections[-1][1].append(line)
            recent.append(line)
    return sections


def _bodies(above: list[Line], below: list[Line], last_line: float) -> list[Body]:
    if not (found := find_line(below[:1], AXES_ROW)):
        return []
    separator = found[1]
    title, rate, names = ([[""]] * 3 + [row.cells for row in header_rows(above, separator)])[-3:]
    axes, *rows = header_rows(below, separator)
    units = rows.pop(0) if rows and not is_number(rows[0].cells[0]) else None
    if title[0].lower() in NO_POSITIONS or not rows:
        return []
    labels = [
        read_label(*pair) for pair in zip_longest(axes.cells, units.cells if units else (), fillvalue="")
    ]
    table = replace(frames_layout(separator, units or axes, labels, rows), last_line=last_line)
    check_width(table)
    # With sub frames, the rate is that of the rows.
    frame_numbers = [0] if len(set(table.cells(1)) - {""}) <= 1 else []
    section = Section(table, time_columns(labels) or frame_numbers, ("mm", "Vicon's convention"), rate[0])
    bodies, name, texts = [], "unnamed", [label.text.upper() for label in labels]
    for i in range(2, len(texts)):
        name = names[i] if i < len(names) and names[i] else name
        if texts[i : i + 3] in (["TX", "TY", "TZ"], ["X", "Y", "Z"]):
            bodies.append(Body(_short(name), texts[i] == "TX", [i, i + 1, i + 2], section))
    return bodies


def _short(name: str) -> str:
    """Tracker calls the object `rover` `Global Angle rover:rover`."""
    return re.sub(r"^(.+):\1$", r"\1", re.sub(r"^Global Angle (\(.*?\) )?", "", name[:200]))
