"""Any other table of times and positions: CSV with a header, TUM, EuRoC, cfclient and ROS logs."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.check.cleaning import FURTHEST, path_length
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Recording, Samples, UnreadableError, of_one_body
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.columns import (
    Columns,
    are_ids,
    labelled_columns,
    named_columns,
    unnamed_columns,
)
from saloc_torch.tracks.table.dates import moment_parts
from saloc_torch.tracks.table.layout import Layout
from saloc_torch.tracks.table.numerals import either_way
from saloc_torch.tracks.table.reading import read_table
from saloc_torch.tracks.table.rows import Field

_BODY = re.compile(
    r"((rigid_?)?body|object|subject|agent|robot|drone|vehicle|marker|target|track|person|ped(estrian)?)"
    r"(_?(id|name))?|id|name|(.*_)?child_frame_id"
)


def read(source: Source, options: TrackOptions) -> Recording:
    table = source.table
    columns = _columns(table, options)
    names: dict[str, int] = {}

    def number_names(cells: Sequence[str]) -> Array:
        return np.array([names.setdefault(_name(cell), len(names)) for cell in cells], dtype=float)

    more = [Field([column], number_names) for column in _body_column(table, columns, options)]
    recording, values = read_table(source, table, columns, options, more=more)
    keys = [label.key for label in table.labels]
    frame_names = [
        cell for i, key in enumerate(keys) if key.endswith("frame_id") for cell in table.cells(i)[:1]
    ]
    recording.hints = [
        *(table.label(column).text for column in columns.position),
        *(key for key in keys if key in ("down", "z_down")),
        *frame_names[:1],
        " ".join(label.text for label in table.labels[:5]) if len(keys) > 4 else "",
        table.preamble,
        source.path.stem,
    ]
    if more and (options.body or columns.body or _are_several(recording.samples, values[:, 0])):
        present = set(values[:, 0])
        named = {name: number for name, number in names.items() if number in present}
        return of_one_body(recording, values[:, 0], named, options.body)
    return recording


@functools.lru_cache(4096)
def _name(cell: str) -> str:
    """A number is one name, whether it was saved as 2, 2.0 or 2.000e+00."""
    number = either_way(cell) if re.fullmatch(r"\s*\d+[.,]\d*([eE]\S+)?\s*", cell) else 0.5
    return f"{number:.0f}" if number.is_integer() else cell.strip()


def _columns(table: Layout, options: TrackOptions) -> Columns:
    numbered = options.columns and all(name.isdigit() for name in options.column_names)
    if table.header and not table.labels and not numbered:
        raise UnreadableError(
            f"the header has {len(table.header.labels)} names but the rows have {table.value_width} values; "
            "mend it, or number the time, x, y and z columns, as in --track.columns 1,2,3,4.",
            table.header_line,
        )
    if options.columns:
        return named_columns(table.labels, table.width, options, table.header_line)
    if table.labels:
        return labelled_columns(table.labels, options, table.header_line)
    first, width = table.rows[0], table.value_width
    dated = moment_parts(first.cells[0]) is not None
    return unnamed_columns(table.numbers(range(min(width, 8))), width, options, first.line, dated)


def _body_column(table: Layout, columns: Columns, options: TrackOptions) -> list[int]:
    """The column that says whose position each row is, if there is one."""
    found = [i for i, label in enumerate(table.labels) if _BODY.fullmatch(label.key)]
    if columns.body:
        return [columns.body]
    if options.columns and not table.labels and are_ids(table.numbers([1])[:, 0]):
        found = [1]
    found = [i for i in found if options.body or len(table.cells(i)) == len(table.rows)]
    # An id that never repeats numbers the rows.
    found = [i for i in found if len(set(table.cells(i))) < len(table.cells(i))]
    return [i for i in found if i not in columns.times + columns.position][:1]


def _are_several(samples: Samples, bodies: Array) -> bool:
    """Whether the names stand for bodies, which lie apart at the same time, and not for laps or phases."""
    seen = np.flatnonzero(np.isfinite(samples.times) & (abs(samples.positions[:, :2]) < FURTHEST).all(axis=1))
    by_time = seen[np.argsort(samples.times[seen], kind="stable")]
    positions, bodies = samples.positions[by_time, :2], bodies[by_time]
    by_body = np.argsort(bodies, kind="stable")
    paths = np.split(positions[by_body], np.flatnonzero(np.diff(bodies[by_body])) + 1)
    interleaved = np.count_nonzero(np.diff(bodies)) > 2 * len(paths)
    return bool(interleaved and path_length(positions) > 1.5 * sum(map(path_length, paths)))
