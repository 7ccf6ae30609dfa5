"""From samples as the file has them to finite positions at rising times."""

import numpy as np

from saloc_torch import limits
from saloc_torch.arrays import Array
from saloc_torch.tracks.reader.problem import UnreadableError
from saloc_torch.tracks.reader.samples import Samples, rows_of, too_long

FLAT_HEIGHT = 1.0  # metres, of a 2-D track
FURTHEST = 1e9  # metres; some trackers mark a lost target with the largest float
FEW_ROWS = 5


def clean(samples: Samples, period: float | None) -> tuple[Samples, list[str]]:
    """The usable samples, with times from 0, and a warning for each kind of change that took."""
    warnings: list[str] = []
    samples = _complete(_in_three_dimensions(samples, warnings), warnings)
    _check_count(samples, "with a time and a position")
    times = np.unwrap(samples.times, period=period) if period else samples.times
    # Whole nanoseconds make the times the same floats, whatever unit and origin they were saved in.
    times = np.round((times - times.min()) * 1e9) / 1e9
    if times.max() > limits.MAX_DURATION:
        raise too_long(int(samples.lines[np.argmax(times > limits.MAX_DURATION)]))
    samples = _without_repeats(
        _in_order(Samples(times, samples.positions, samples.lines), warnings), warnings
    )
    _check_count(samples, "at different times")
    return samples, warnings


def _check_count(samples: Samples, kind: str) -> None:
    if len(samples.times) < 2:
        raise UnreadableError(f"a track needs at least 2 rows {kind}; this has {len(samples.times)}.")


def _in_three_dimensions(samples: Samples, warnings: list[str]) -> Samples:
    if samples.positions.shape[1] == 3:
        if not np.isnan(samples.positions[:, 2]).all():
            return samples
        warnings.append(f"The z column is empty, so the track is put at a height of {FLAT_HEIGHT:g} m.")
    heights = np.full(len(samples.times), FLAT_HEIGHT)
    return Samples(samples.times, np.column_stack([samples.positions[:, :2], heights]), samples.lines)


def _complete(samples: Samples, warnings: list[str]) -> Samples:
    complete = np.isfinite(samples.times) & (abs(samples.positions) <= FURTHEST).all(axis=1)
    if len(dropped := samples.lines[~complete]):
        warnings.append(f"Dropped {rows_of(len(dropped))} with no time or position, from line {dropped[0]}.")
    return samples[complete]


def _in_order(samples: Samples, warnings: list[str]) -> Samples:
    late = samples.times < np.maximum.accumulate(samples.times)
    if not late.any():
        return samples
    ordered, line = samples[np.argsort(samples.times, kind="stable")], int(samples.lines[late][0])
    # Sorting smooths rows that were shuffled, but weaves two recordings into a zigzag.
    if late.sum() >= FEW_ROWS and _path_length(ordered.positions) > 1.5 * _path_length(samples.positions):
        raise UnreadableError(
            "the time jumps back and runs again, as in two recordings; keep one to a file, "
            "or choose another time column with --track.columns.",
            line,
        )
    warnings.append(f"Sorted {rows_of(int(late.sum()))} that came out of time order, from line {line}.")
    return ordered


def _without_repeats(samples: Samples, warnings: list[str]) -> Samples:
    repeats = np.diff(samples.times, prepend=-1) == 0
    if not repeats.any():
        return samples
    kept, count, line = samples[~repeats], int(repeats.sum()), int(samples.lines[repeats][0])
    if count >= max(FEW_ROWS, 0.4 * len(repeats)) and len(kept.times) > 1:
        apart = np.linalg.norm(np.diff(samples.positions, axis=0), axis=1)[repeats[1:]]
        if np.median(apart) > 2 * _path_length(kept.positions) / (len(kept.times) - 1):
            raise UnreadableError(
                "each time comes with several positions, as for several objects; keep the rows of one.", line
            )
    warnings.append(f"Dropped {rows_of(count)} with a repeated time, from line {line}; the first is kept.")
    return kept


def _path_length(positions: Array) -> float:
    return float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum())
