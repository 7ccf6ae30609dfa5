"""From samples as the file has them to finite positions at rising times."""

from dataclasses import replace

import numpy as np

from saloc_torch import errors
from saloc_torch.core.arrays import Array
from saloc_torch.tracks.check.review import JUMP_RATIO, reach
from saloc_torch.tracks.recording import Samples, UnreadableError, rows_of

FLAT_HEIGHT = 1.0  # metres, of a 2-D track
FURTHEST = 1e9  # metres; some trackers mark a lost target with the largest float
NEAR_ORIGIN = 0.05  # metres, within which a target may really be at zero
FEW_ROWS = 5
BURST_WINDOW = 100  # samples, of which at least one is taken to have arrived promptly


def clean(samples: Samples, period: float | None) -> tuple[Samples, list[str]]:
    """The usable samples, with times from 0, and a warning for each kind of change that took."""
    warnings: list[str] = []
    if samples.positions.shape[1] == 3 and np.isnan(samples.positions[:, 2]).all():
        warnings.append(f"The z column is empty, so the track is put at a height of {FLAT_HEIGHT:g} m.")
        samples = replace(samples, positions=samples.positions[:, :2])
    samples = _complete(samples, warnings)
    _check_count(samples, "with a time and a position")
    samples = _from_zero(samples, period)
    samples = _from_zero(_without_hidden(samples, warnings), None)
    samples = _without_repeats(_without_bursts(_in_order(samples, warnings), warnings), warnings)
    _check_count(samples, "at different times")
    if samples.positions.shape[1] == 2:
        samples = replace(samples, positions=np.insert(samples.positions, 2, FLAT_HEIGHT, axis=1))
    return samples, warnings


def path_length(positions: Array) -> float:
    return float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum())


def _check_count(samples: Samples, kind: str) -> None:
    if len(samples.times) < 2:
        raise UnreadableError(f"a track needs at least 2 rows {kind}; this has {len(samples.times)}.")


def _complete(samples: Samples, warnings: list[str]) -> Samples:
    complete = np.isfinite(samples.times) & (abs(samples.positions) <= FURTHEST).all(axis=1)
    if complete.all():
        return samples
    count, place = int((~complete).sum()), samples.place(np.argmin(complete))
    warnings.append(f"Dropped {rows_of(count)} with no time or position, from {place}.")
    return samples[complete]


def _from_zero(samples: Samples, period: float | None) -> Samples:
    times = np.clip(samples.times, -1e100, 1e100)
    times = np.unwrap(times, period=period) if period else times
    # Whole nanoseconds make the times the same floats, whatever unit and origin they were saved in.
    times = np.round((times - times.min()) * 1e9) / 1e9
    if times.max() > errors.MAX_DURATION:
        raise UnreadableError(
            f"the times span more than the {errors.MAX_DURATION / 3600:g} hours allowed for a track; "
            "shorten it, or set --track.time-unit if their unit was misread.",
            samples.place(np.argmax(abs(times - times[0]) > errors.MAX_DURATION)),
        )
    return replace(samples, times=times)


def _without_hidden(samples: Samples, warnings: list[str]) -> Samples:
    """Drops each run of zeros that the target jumps to and from: that is how many trackers write `lost`."""
    zero = np.count_nonzero(samples.positions, axis=1) == 0
    if not zero.any():
        return samples
    seen = samples[~zero]
    intervals, steps = abs(np.diff(seen.times)), np.linalg.norm(np.diff(seen.positions, axis=0), axis=1)
    speeds = steps[intervals > 0] / intervals[intervals > 0]
    if not len(speeds) or not (speed := float(np.quantile(speeds, 0.9, method="lower"))):
        return samples  # a plan of setpoints does jump to zero
    intervals = abs(np.diff(samples.times))
    steps = np.linalg.norm(np.diff(samples.positions, axis=0), axis=1)
    starts, ends = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2).T
    # A run at either end has one side to judge by, and many tracks do start at zero, so it must be plainer.
    small, plain = (
        np.r_[True, steps > least, True]
        for least in (np.maximum(NEAR_ORIGIN, JUMP_RATIO * speed * intervals), reach(speed, intervals))
    )
    inner = (starts > 0) & (ends < len(zero))
    lost = np.where(inner, small[starts] & small[ends], plain[starts] & plain[ends])
    hidden = zero.copy()
    hidden[zero] = np.repeat(lost, ends - starts)
    if hidden.any():
        count, place = int(hidden.sum()), samples.place(np.argmax(hidden))
        warnings.append(f"Dropped {rows_of(count)} of zeros, where the target was hidden, from {place}.")
    return samples[~hidden]


def _in_order(samples: Samples, warnings: list[str]) -> Samples:
    late = samples.times < np.maximum.accumulate(samples.times)
    if not late.any():
        return samples
    ordered, place = samples[np.argsort(samples.times, kind="stable")], samples.place(np.argmax(late))
    # Sorting smooths rows that were shuffled, but weaves two recordings into a zigzag.
    if late.sum() >= FEW_ROWS and path_length(ordered.positions) > 1.5 * path_length(samples.positions):
        raise UnreadableError(
            "the time jumps back and runs again, as in two recordings; keep one to a file, "
            "or choose another time column with --track.columns.",
            place,
        )
    warnings.append(f"Sorted {rows_of(int(late.sum()))} that came out of time order, from {place}.")
    return ordered


def _without_bursts(samples: Samples, warnings: list[str]) -> Samples:
    """Stamps again, evenly, a steady sensor's samples that were stamped as they arrived, several at once."""
    times, positions = samples.times, samples.positions
    if (window := min(BURST_WINDOW, len(times) // 4)) < 10:
        return samples
    period = np.median(times[window:] - times[:-window]) / window
    crowded = np.diff(times) < period / 5
    if crowded.mean() < 0.2:
        return samples
    steps, strides = (np.linalg.norm(positions[lag:] - positions[:-lag], axis=1) for lag in (1, 8))
    within, between = np.median(steps[crowded]), np.median(steps[~crowded])
    # The stamps are wrong only if one target moves on, and as far within a burst as between two.
    if not between / 2 < within < min(2 * between, np.median(strides) / 2):
        return samples
    from scipy.ndimage import grey_opening

    # A sample is never early, so the true times are the lower envelope. This one keeps real gaps.
    for _ in range(2):  # the envelope gives a better period
        even = period * np.arange(len(times))
        retimed = even + grey_opening(times - even, size=window)
        period = np.median(retimed[window:] - retimed[:-window]) / window
    warnings.append(
        f"The samples were stamped in bursts, up to {(times - retimed).max():.2g} s late; "
        f"they are stamped again, at {1 / period:.3g} Hz."
    )
    return _from_zero(replace(samples, times=retimed), None)


def _without_repeats(samples: Samples, warnings: list[str]) -> Samples:
    repeats = np.diff(samples.times, prepend=-1) == 0
    if not repeats.any():
        return samples
    kept, count, place = samples[~repeats], int(repeats.sum()), samples.place(np.argmax(repeats))
    if count >= max(FEW_ROWS, 0.4 * len(repeats)) and len(kept.times) > 1:
        apart = np.linalg.norm(np.diff(samples.positions, axis=0), axis=1)[repeats[1:]]
        if np.median(apart) > 2 * path_length(kept.positions) / (len(kept.times) - 1):
            raise UnreadableError(
                "each time comes with several positions, as for several objects; keep the rows of one.", place
            )
    warnings.append(f"Dropped {rows_of(count)} with a repeated time, from {place}; the first is kept.")
    return kept
