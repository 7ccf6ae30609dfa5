"""Reads a recorded motion from a text file, as people and programs save one.

The first lines settle the table, its columns and their units; then the rows stream through, are cleaned,
and the motion is reviewed.
"""

import contextlib
import decimal
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from saloc_torch.errors import SalocError
from saloc_torch.tracks.files import find_tracks, track_files
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.reader.cleaning import FLAT_HEIGHT, clean
from saloc_torch.tracks.reader.clock import choose_clock
from saloc_torch.tracks.reader.columns import choose_columns, label_of
from saloc_torch.tracks.reader.decoding import detect_encoding, last_lines, read_lines
from saloc_torch.tracks.reader.numerals import COMMA
from saloc_torch.tracks.reader.problem import UnreadableError, shown
from saloc_torch.tracks.reader.review import review
from saloc_torch.tracks.reader.ruler import choose_ruler
from saloc_torch.tracks.reader.samples import RowReader, Samples
from saloc_torch.tracks.reader.splitting import SEPARATORS, join_quoted
from saloc_torch.tracks.reader.table import find_table, take_head
from saloc_torch.tracks.track import Track

__all__ = ["TrackOptions", "find_tracks", "read_track", "track_files", "track_from_array"]


def read_track(path: str | Path, options: TrackOptions | None = None) -> Track:
    """The track in a CSV, TUM or EuRoC file. `options` settle what the file leaves open."""
    try:
        with decimal.localcontext(decimal.Context(prec=40)):  # whatever precision the caller has set
            return _read(Path(path), options or TrackOptions())
    except OSError as error:
        raise SalocError(f"Cannot read {path}: {error.strerror}.") from None
    except UnreadableError as error:
        place = f"{path}, line {error.line}" if error.line else path
        raise SalocError(f"{place}: {error}") from None


def track_from_array(rows: ArrayLike) -> Track:
    """The track in rows of t, x, y and maybe z, in seconds and metres, checked as a file's would be."""
    try:
        table = np.asarray(rows, dtype=float)
    except (TypeError, ValueError):
        raise SalocError("The array must hold rows of numbers: t, x, y and maybe z.") from None
    if table.ndim != 2 or table.shape[1] not in (3, 4):
        raise SalocError(f"The array must hold rows of t, x, y and maybe z; its shape is {table.shape}.")
    try:
        samples, changes = clean(Samples(table[:, 0], table[:, 1:], np.arange(len(table))), None)
    except UnreadableError as error:
        raise SalocError(f"The array: {error}") from None
    doubts, wild = review(samples, "m", "s")
    return Track(samples.times, samples.positions, (), (*changes, *doubts), tuple(wild))


def _read(path: Path, options: TrackOptions) -> Track:
    encoding = detect_encoding(path)
    with contextlib.closing(read_lines(path, encoding)) as file:
        lines = join_quoted(file)
        head = take_head(lines)
        table = find_table(head, options.column_names)
        columns = choose_columns(table, options.column_names)
        clock, ruler = choose_clock(table, columns, options), choose_ruler(table, columns.position, options)
        reader = RowReader(table, clock, ruler)
        reader.check_duration(last_lines(path, encoding))
        samples, changes = clean(reader.read(chain(head, lines)), clock.unit.period)
    doubts, wild = review(samples, ruler.units[0], None if clock.unit.certain else clock.unit.symbol)
    warnings = filter(None, [columns.warning, clock.unit.warning, *reader.warnings, *changes, *doubts])
    return Track(samples.times, samples.positions, _notes(reader, samples), tuple(warnings), tuple(wild))


def _notes(reader: RowReader, samples: Samples) -> tuple[str, ...]:
    table, clock, ruler = reader.table, reader.clock, reader.ruler

    def names(columns: list[int]) -> str:
        return ", ".join(shown(label_of(table, column).text) for column in columns)

    form = f"{SEPARATORS[table.separator]} between cells{', decimal commas' * (ruler.mark == COMMA)}"
    units = ruler.units[0] if len(set(ruler.units)) == 1 else ", ".join(ruler.units)
    flat = f"; 2-D, at a height of {FLAT_HEIGHT:g} m" * (len(ruler.columns) == 2)
    rate = 1 / np.median(np.diff(samples.times))
    return (
        f"Table: {f'header on line {table.header.line}' if table.header else 'no header'}, {form}",
        f"Time: {names(clock.columns)}, {clock.unit.description}",
        f"Position: {names(ruler.columns)}, in {units} ({ruler.source}){flat}",
        f"{len(samples.times):,} samples at {rate:.4g} Hz over {samples.times[-1]:.2f} s",
    )
