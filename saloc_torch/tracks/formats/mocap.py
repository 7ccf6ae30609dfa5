"""What the exports of Motive, Vicon and Qualisys share: a header of their own, and columns for each body."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording, UnreadableError, choose
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.columns import Columns, named_columns
from saloc_torch.tracks.table.decoding import Line
from saloc_torch.tracks.table.header import Header
from saloc_torch.tracks.table.labels import Label
from saloc_torch.tracks.table.layout import Layout
from saloc_torch.tracks.table.numerals import either_way
from saloc_torch.tracks.table.reading import own_or_named, read_table
from saloc_torch.tracks.table.splitting import COMMENT, Row, split
from saloc_torch.tracks.table.time_units import frames_at

# Between two cells of a header, however a spreadsheet has quoted and spaced them.
BETWEEN = r'[" ]*?([,;\t])[" ]*'


@dataclass(frozen=True)
class Section:
    """A table of frames, and what its header says."""

    table: Layout
    time: list[int]
    """The column of seconds or of frame numbers; none if the rows are to be counted."""
    length_unit: tuple[str, str]
    """The unit, and what says so."""
    rate: str = ""
    frames: str = ""
    """How many the header promises."""


class Body(NamedTuple):
    name: str
    rigid: bool
    columns: list[int]
    section: Section


def find_line(lines: Iterable[Line], pattern: re.Pattern[str]) -> tuple[int, str] | None:
    """The index of the first line that starts as the pattern says, and the separator that it captures."""
    matches = (pattern.match(line.text) for line in lines)
    return next(((i, match[1]) for i, match in enumerate(matches) if match), None)


def header_rows(lines: Iterable[Line], separator: str) -> list[Row]:
    """The lines as trimmed cells, but for comments and empty rows."""
    rows = [Row(number, split(text, separator)) for number, text in lines if not COMMENT.match(text)]
    rows = [Row(number, [cell.strip() for cell in cells]) for number, cells in rows]
    return [row for row in rows if any(row.cells)]


def frames_layout(separator: str, last_header: Row, labels: list[Label], rows: list[Row]) -> Layout:
    """The table that begins below a header's last row."""
    if not rows:
        raise UnreadableError("no frames follow the header.", last_header.line)
    header = Header(last_header.line, last_header.line, labels, fits=True)
    width = max(len(labels), *(len(row.cells) for row in rows))
    filled = max(i + 1 for row in rows for i, cell in enumerate(row.cells) if cell)
    return Layout(separator, header, "", last_header.line + 1, rows, width, filled, ragged=True)


def check_width(table: Layout) -> None:
    """For a header that names every column, but maybe a last one that holds a body's error."""
    if table.value_width > len(table.labels) + 1:
        raise UnreadableError(
            f"the header has {len(table.labels)} columns but the rows have {table.value_width} values, "
            "as with decimal commas between commas; export with decimal points.",
            table.header_line,
        )


def read_body(
    source: Source, bodies: Sequence[Body], options: TrackOptions, format_name: str, frame: Frame
) -> Recording:
    """The body that the user picks, or else the only rigid one, or else the only marker."""
    if not bodies:
        raise UnreadableError(f"this is {format_name} with no positions; export bodies or markers with it.")
    named: dict[str, Body] = {}
    for body in bodies:
        named[body.name + f" (column {body.columns[0] + 1})" * (body.name in named)] = body
    wanted, likely = options.body, [name for name, body in named.items() if body.rigid]
    if options.columns:
        table = bodies[0].section.table
        position = named_columns(table.labels, table.width, options, table.header_line).position
        wanted, likely = None, [name for name in named if named[name].columns == position][:1] or [*named][:1]
    name, note = choose("body", named, wanted, likely)
    section = named[name].section
    columns = own_or_named(section.table, Columns(section.time, named[name].columns, frame, [note]), options)
    rate = either_way(section.rate)
    time_unit = frames_at(rate, "the header") if 0 < rate < np.inf else None
    counts = not columns.times or section.table.label(columns.times[0]).key == "frame"
    if counts and not (time_unit or options.rate or options.time_unit):
        raise UnreadableError(f"this is {format_name} with no frame rate; give it with --track.rate.")
    recording, _ = read_table(
        source,
        section.table,
        columns,
        options,
        format_name=format_name,
        length_unit=section.length_unit,
        time_unit=time_unit if counts else None,
    )
    recording.body, positions = name, recording.samples.positions
    positions[~positions.any(axis=1)] = np.nan  # no camera measures exactly zero: the body was hidden
    promised, filled = either_way(section.frames), np.isfinite(positions).sum(axis=1) > 0
    if len(positions) < promised:
        recording.warnings.append(
            f"The file is cut short: it holds {len(positions):,} of {promised:,.0f} frames."
        )
    elif not columns.times and time_unit and len(positions) > promised == filled.sum():
        # The empty rows are a spreadsheet's, not hidden frames.
        samples = recording.samples
        recording.samples = replace(samples[filled], times=samples.times[: filled.sum()])
    return recording
