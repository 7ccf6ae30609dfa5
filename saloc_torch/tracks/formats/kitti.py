"""KITTI's poses: the 3 × 4 matrix of a camera on each line, with the times in a file of their own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording, UnreadableError, shown
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.columns import ASK_RATE, Columns
from saloc_torch.tracks.table.numerals import either_way
from saloc_torch.tracks.table.reading import own_or_named, read_table
from saloc_torch.tracks.table.time_units import TimeUnit

WIDTHS = (12, 13, 16, 17)  # some tools put a time or frame number first, or keep the matrix's fourth row


def recognises(source: Source) -> bool:
    table = source.table
    if table.labels or table.value_width not in WIDTHS:
        return False
    first = table.value_width % 2
    rotations = table.numbers(range(first, first + 12)).reshape(-1, 3, 4)[:, :, :3]
    errors = abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    return bool(2 * (errors < 0.05).sum() > len(errors))


def times_file(poses: Path) -> Path | None:
    """The file of times beside the poses, or where the data set keeps it."""
    folder, stem = poses.absolute().parent, poses.stem
    names = (f"{stem}_times.txt", f"{stem}.times.txt", f"times_{stem}.txt", "times.txt")
    places = (*(poses.with_name(name) for name in names), folder.parent / "sequences" / stem / "times.txt")
    return next((place for place in places if place != poses and place.is_file()), None)


def read(source: Source, options: TrackOptions) -> Recording:
    first = source.table.value_width % 2
    own = Columns([0] * first, [first + 3, first + 7, first + 11], Frame("camera", "KITTI's convention"))
    columns = own_or_named(source.table, own, options)
    file = unit = None
    if not (columns.times or options.rate):
        if not (file := times_file(source.path)):
            raise UnreadableError(
                f"these are KITTI's poses, which have no times; {ASK_RATE} (KITTI's own is 10), "
                "or put times.txt beside the file."
            )
        unit = TimeUnit("s", f"at the seconds in {shown(file.name, 100)}", certain=True)
    recording, _ = read_table(
        source,
        source.table,
        columns,
        options,
        format_name="KITTI's poses",
        length_unit=("m", "KITTI's convention"),
        time_unit=unit,
    )
    if file:
        times, count = _read_times(file), len(recording.samples.times)
        counts = f"{shown(file.name, 100)} holds {len(times):,} times for {count:,} poses"
        if len(times) < count:
            raise UnreadableError(f"{counts}; mend it, or {ASK_RATE}.")
        if len(times) > count:
            recording.warnings.append(f"{counts}: the poses are cut short, or the times are not theirs.")
        recording.samples = replace(recording.samples, times=times[:count])
    return recording


def _read_times(file: Path) -> Array:
    with Source(file).blocks() as blocks:
        lines = [text for block in blocks for text in block.texts if text.strip() and text[0] != "#"]
    times = np.array([either_way(line) for line in lines])
    if not np.isfinite(times).all():
        line = lines[int(np.argmin(np.isfinite(times)))]
        raise UnreadableError(f"{shown(file.name, 100)} must hold one time a line, not '{shown(line)}'.")
    return times
