"""Crazyswarm's trajectories: on each line, a duration and the polynomials of x, y, z and yaw within it."""

from functools import partial
from itertools import count, takewhile

import numpy as np

from saloc_torch import errors
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording, UnreadableError, record
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.numerals import decimal_mark, read_numbers
from saloc_torch.tracks.table.rows import Field, RowReader

USUAL_RATE = 100.0  # Hz, at which the polynomials are sampled
MAX_SAMPLES = 10_000_000


def recognises(source: Source) -> bool:
    return {"duration", "x_0", "x_1", "y_0", "y_1", "z_0", "z_1"} <= {
        label.key for label in source.table.labels
    }


def read(source: Source, options: TrackOptions) -> Recording:
    from scipy.interpolate import PPoly

    table = source.table
    keys = [label.key for label in table.labels]
    powers = list(takewhile(lambda power: all(f"{axis}_{power}" in keys for axis in "xyz"), count()))
    columns = [keys.index(key) for key in ["duration", *(f"{axis}_{n}" for n in powers for axis in "xyz")]]
    numbers = partial(read_numbers, mark=decimal_mark(table.rows, columns, options.decimal))
    with source.blocks() as blocks:
        pieces, lines, warnings = RowReader(table, [Field([i], numbers) for i in columns], True).read(blocks)
    filled = ~np.isnan(pieces).all(axis=1)
    pieces, lines = pieces[filled], lines[filled]
    # Each piece starts where the last one ends, so none can be left out.
    sound = (abs(pieces) < 1e100).all(axis=1) & (pieces[:, 0] >= 0)
    if not sound.all():
        raise UnreadableError(
            "a piece needs a duration and all its coefficients.", int(lines[np.argmin(sound)])
        )
    rate, ends = options.rate or USUAL_RATE, np.cumsum([0, *pieces[:, 0]])
    longest = min(errors.MAX_DURATION, MAX_SAMPLES / rate)
    if not 0 < ends[-1] <= longest:
        raise UnreadableError(
            f"the pieces last {ends[-1]:g} s; it must be above 0 and at most {longest:g} s."
        )
    times = np.append(np.arange(0, ends[-1] - 1e-6, 1 / rate), ends[-1])
    highest_first = pieces[:, 1:].reshape(len(pieces), -1, 3).transpose(1, 0, 2)[::-1]
    notes = [
        f"Format: Crazyswarm's polynomials, {len(pieces):,} pieces of degree {powers[-1]}",
        f"Time: sampled at {rate:g} Hz{' (--track.rate)' * bool(options.rate)}",
    ]
    frame = Frame("z-up", "Crazyswarm's convention")
    recording = record(times, PPoly(highest_first, ends)(times), "sample", notes, frame, options)
    recording.warnings += warnings
    return recording
