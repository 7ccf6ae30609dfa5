"""NumPy arrays with a row for each sample, in a .npy file or in memory."""

import math
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Recording, UnreadableError, of_one_body, record, shown
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.columns import labelled_columns, named_columns, unnamed_columns
from saloc_torch.tracks.table.labels import numbered, read_label
from saloc_torch.tracks.table.layout import HEAD_LINES
from saloc_torch.tracks.table.time_units import frames_at, time_unit

NUMBERS = "fiu"  # NumPy's kinds


def recognises(source: Source) -> bool:
    return source.start.startswith(npy_format.MAGIC_PREFIX)


def read(source: Source, options: TrackOptions) -> Recording:
    source.check_size()
    with source.path.open("rb") as file:
        try:
            is_first = npy_format.read_magic(file) == (1, 0)
            read_header = npy_format.read_array_header_1_0 if is_first else npy_format.read_array_header_2_0
            shape, by_columns, dtype = read_header(file)
        except Exception:  # NumPy parses the header as Python, with whatever error that gives
            raise UnreadableError("this is a NumPy array, but its header is damaged.") from None
        if dtype.hasobject or not dtype.itemsize or min(shape, default=0) < 1:
            raise UnreadableError(
                "this is a NumPy array with no numbers in it; pickled objects are not loaded."
            )
        values = np.fromfile(file, dtype)[: math.prod(shape)]
    count = len(values) // math.prod(shape[1:])
    if count < shape[0] and (by_columns or not count):
        raise UnreadableError("this is a NumPy array that is cut short, with no whole row left.")
    rows = values[: count * math.prod(shape[1:])].reshape(count, *shape[1:], order="F" if by_columns else "C")
    recording = read_array(rows, options)
    if count < shape[0]:
        recording.warnings.append(f"The file is cut short: it holds {count:,} of {shape[0]:,} rows.")
    return recording


def read_array(rows: NDArray[Any], options: TrackOptions) -> Recording:
    """Rows of t, x, y and maybe z, or of named fields, read as a table's would be."""
    fields = rows.dtype.names or ()
    labels = [read_label(name) for name in fields]
    if fields and all(rows.dtype[name].kind in NUMBERS for name in fields):
        rows = structured_to_unstructured(rows, dtype=float)
    if rows.dtype.kind not in NUMBERS or rows.ndim != 2 or rows.shape[0] < 2 or rows.shape[1] < 3:
        raise UnreadableError(
            "the array must hold two or more rows of numbers, t, x, y and maybe z; "
            f"it holds {shown(str(rows.dtype))} in the shape {rows.shape}."
        )
    if rows.shape[0] in (3, 4) and rows.shape[1] > 20:
        raise UnreadableError(f"the array's shape is {rows.shape}; transpose it, to a row for each sample.")
    with np.errstate(invalid="ignore"):  # a damaged float may be a signalling NaN
        values = np.clip(rows.astype(float), -1e100, 1e100)
    values[~np.isfinite(rows)] = np.nan
    if options.columns:
        columns = named_columns(labels, rows.shape[1], options, None)
    elif labels:
        columns = labelled_columns(labels, options, None)
    else:
        columns = unnamed_columns(values[:HEAD_LINES], rows.shape[1], options, None)
    labels = labels or [numbered(i) for i in range(rows.shape[1])]
    if columns.times:
        label, counts = labels[columns.times[0]], values[:, columns.times[0]]
        first = [Decimal(time) for time in counts[np.isfinite(counts)][:HEAD_LINES].tolist()]
        unit = time_unit(label, labels[columns.position[0]], first or [Decimal(0)], options)
        # Whole numbers may have more digits than a float, as an epoch's nanoseconds do.
        exact = rows[:, columns.times[0]]
        counts = counts - float(min(first, default=0)) if rows.dtype.kind == "f" else exact - exact.min()
    else:
        label, counts, unit = (
            read_label("the rows"),
            np.arange(len(rows)),
            frames_at(options.rate or 1, "--track.rate"),
        )
    position = [labels[i] for i in columns.position]
    notes = [
        "Format: a NumPy array",
        f"Time: {shown(label.text)}, {unit.description}",
        f"Position: {', '.join(shown(axis.text) for axis in position)}",
        *columns.notes,
    ]
    if not options.length_unit and position[-1].unit not in (None, "m"):
        raise UnreadableError(f"{shown(position[-1].text)} is not in metres; set --track.length-unit.")
    recording = record(
        counts * float(unit.seconds), values[:, columns.position], "row", notes, columns.frame, options
    )
    recording.warnings += [*columns.warnings, *filter(None, [unit.warning])]
    recording.time_unit, recording.hints = (
        None if unit.certain else unit.symbol,
        [axis.text for axis in position],
    )
    if columns.body:
        ids = values[:, columns.body]
        return of_one_body(recording, ids, {f"{i:.0f}": i for i in np.unique(ids[ids >= 0])}, options.body)
    return recording
