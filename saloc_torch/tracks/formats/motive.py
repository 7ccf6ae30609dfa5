"""OptiTrack Motive's CSV: a line of settings, then rows that give each column's type, name and quantity."""

import re
from itertools import zip_longest

import numpy as np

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
from saloc_torch.tracks.recording import Frame, Recording, UnreadableError, shown
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.labels import read_label
from saloc_torch.tracks.table.layout import Layout
from saloc_torch.tracks.table.numerals import either_way
from saloc_torch.tracks.units import METRES, unit_named

AXES_ROW = re.compile(rf'[" ]*Frame{BETWEEN}Time\b', re.IGNORECASE)
ABOVE_AXES = re.compile(
    r"\W*(Format Version\W+1[.,]2|(Type\W+)?(Rigid Body|Marker|Bone)\W+\3\b)", re.IGNORECASE
)
ROUNDING = 1.1e-3  # seconds


def recognises(source: Source) -> bool:
    found = find_line(source.head[:20], AXES_ROW)
    return bool(found and any(ABOVE_AXES.match(line.text) for line in source.head[: found[0]]))


def read(source: Source, options: TrackOptions) -> Recording:
    index, separator = find_line(source.head, AXES_ROW) or (0, ",")
    *above, axes = header_rows(source.head[: index + 1], separator)
    settings: dict[str, str] = {}
    for i, (_, cells) in enumerate(above):
        if {"format version", "length units"} & set(map(str.lower, cells)):
            # A take's notes may hold separators, so a value is whatever follows its name.
            settings, above = dict(zip(map(str.lower, cells), cells[1:], strict=False)), above[i + 1 :]
            break
    table = frames_layout(
        separator, axes, list(map(read_label, axes.cells)), header_rows(source.head[index + 1 :], separator)
    )
    check_width(table)
    rate = settings.get("export frame rate", "")
    section = Section(
        table,
        _time_column(table, rate),
        _length_unit(settings.get("length units"), options),
        rate,
        settings.get("total exported frames", ""),
    )
    # Versions differ in the rows between the name and the quantity, and in the columns of a rotation.
    rows = [row.cells for row in [*above[:2], *above[-1:], axes]] if len(above) >= 3 else []
    columns = list(zip_longest(*rows, fillvalue=""))
    is_local = settings.get("coordinate space") == "Local"  # then a bone is placed relative to its parent
    bodies = [
        Body(name, kind.lower() == "rigid body", [i, i + 1, i + 2], section)
        for i, (kind, name, quantity, axis) in enumerate(columns[:-2])
        if (quantity.lower(), axis.lower()) == ("position", "x") and not (kind == "Bone" and is_local)
    ]
    return read_body(source, bodies, options, "OptiTrack Motive's CSV", Frame("y-up", "Motive's convention"))


def _time_column(table: Layout, rate: str) -> list[int]:
    """Motive may round its times to milliseconds, so the frame numbers serve better if they agree."""
    frames, seconds = table.numbers([0, 1]).T if table.value_width > 1 else np.empty((2, 0))
    if len(frames) < 2 or not 0 < (frequency := either_way(rate)) < np.inf:
        return [1]
    return [0] if np.ptp(frames / frequency - seconds) < ROUNDING else [1]


def _length_unit(stated: str | None, options: TrackOptions) -> tuple[str, str]:
    if not stated:
        return "m", "assumed"
    if (unit := options.length_unit or unit_named(stated)) not in METRES:
        raise UnreadableError(f"the unit '{shown(stated)}' is not known; set --track.length-unit.")
    return str(unit), "the header"
