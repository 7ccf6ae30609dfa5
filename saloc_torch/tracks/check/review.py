"""Warns of what is doubtful in a motion: gaps, wild readings, and speeds that point to a wrong unit."""

import math

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.recording import Recording, Samples, shown
from saloc_torch.tracks.track import Track
from saloc_torch.tracks.units import METRES, SECONDS

FASTEST_DRONE = 20.0  # m/s
USUAL_SPEED = 1.0  # m/s, by which the likeliest unit is picked
SPEED_WINDOW = 0.2  # seconds, long enough that noise does not pass for speed
SMALLEST_JUMP = 0.25  # metres
SLOWEST_JUMP = 5.0  # m/s
JUMP_RATIO = 5.0  # times the track's sustained speed
NEAREST_SOURCES = 0.015  # metres; a smaller zigzag may be rounding
MOST_NAMED = 10


def review(samples: Samples, recording: Recording) -> tuple[list[str], list[int]]:
    """The warnings that a recording's cleaned samples call for, and the wild ones."""
    speed = _sustained_speed(samples)
    units = recording.length_unit, recording.time_unit
    wrong_unit = [_wrong_unit(speed, *units)] if speed > FASTEST_DRONE else []
    jumps, wild = _jumps(samples, speed)
    return wrong_unit + _gaps(samples) + _two_sources(samples, recording.body) + jumps, wild


def _two_sources(samples: Samples, body: str) -> list[str]:
    """A second source shows as samples that stand off their neighbours' line, always by as much."""
    times, positions = samples.times[:, None], samples.positions
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    offsets = positions[1:-1] - positions[:-2] - share * (positions[2:] - positions[:-2])
    sizes = np.linalg.norm(offsets, axis=1)
    opposed = (offsets[1:] * offsets[:-1]).sum(axis=1) < -0.9 * sizes[1:] * sizes[:-1]
    opposed &= np.diff(positions[1:-1], axis=0).any(axis=1)  # a reading that is repeated zigzags too
    apart = sizes[1:-1][opposed[1:] & opposed[:-1] & (sizes[1:-1] > 0.9 * np.maximum(sizes[2:], sizes[:-2]))]
    if len(apart) < max(10, 0.02 * len(times)):
        return []
    low, middle, high = np.quantile(apart, [0.25, 0.5, 0.75])
    if middle < NEAREST_SOURCES or high - low > 0.1 * middle:
        return []
    name = f"the name {shown(body, 100)}" if body else "this track"
    return [f"Two sources {100 * middle:.0f} cm apart seem to share {name}; give each a name of its own."]


def _sustained_speed(samples: Samples) -> float:
    """Nearly the top speed, which no single reading or jump can raise."""
    times, last = samples.times, len(samples.times) - 1
    stride = max(1, min(round(SPEED_WINDOW / float(np.median(np.diff(times)))), last // 8))
    at = np.arange(0, last + 1, stride)
    neighbours = [samples.positions[np.clip(at + shift, 0, last)] for shift in (-1, 0, 1)]
    speeds = np.linalg.norm(np.diff(np.median(neighbours, axis=0), axis=0), axis=1) / np.diff(times[at])
    return float(np.quantile(speeds, 0.95, method="lower"))


def _wrong_unit(speed: float, length_unit: str, time_unit: str | None) -> str:
    lengths = {unit: speed * float(METRES[unit] / METRES[length_unit]) for unit in ("m", "cm", "mm")}
    times = {}
    if time_unit:
        times = {unit: speed * float(SECONDS[time_unit] / SECONDS[unit]) for unit in ("s", "ms", "us")}
    advice = []
    for flag, speeds in (("length-unit", lengths), ("time-unit", times)):
        ranked = sorted(speeds.items(), key=lambda pair: abs(math.log(pair[1] / USUAL_SPEED)))
        advice += [
            f"--track.{flag} {unit} gives {new:.2g} m/s" for unit, new in ranked if new < FASTEST_DRONE
        ][:2]
    return (
        f"The target moves at {speed:,.0f} m/s, which no drone could follow. Is a unit wrong? "
        f"{'; '.join(advice) or 'See --track.length-unit and --track.time-unit'}."
    )


def _gaps(samples: Samples) -> list[str]:
    gaps = Track(samples.times, samples.positions).gaps
    named = [
        f"Gap of {end - start:.2f} s with no samples, from {start:.2f} s to {end:.2f} s "
        f"(after {samples.place(int(np.searchsorted(samples.times, start)))})."
        for start, end in gaps[:MOST_NAMED]
    ]
    if rest := [end - start for start, end in gaps[MOST_NAMED:]]:
        named.append(
            f"Further gaps: {len(rest):,}, of {sum(rest):.2f} s in all, the longest {max(rest):.2f} s."
        )
    return named


def reach(speed: float, intervals: Array) -> Array:
    """How far a target of this sustained speed may move in each interval before that is a jump."""
    return np.maximum(SMALLEST_JUMP, max(SLOWEST_JUMP, JUMP_RATIO * speed) * intervals)


def _jumps(samples: Samples, speed: float) -> tuple[list[str], list[int]]:
    steps = np.linalg.norm(np.diff(samples.positions, axis=0), axis=1)
    jumps = steps > reach(speed, np.diff(samples.times))
    # A wild reading is jumped to and away from; the first and last samples have one side only.
    wild = np.append(True, jumps) & np.append(jumps, True)
    wild[0] &= not wild[1]
    wild[-1] &= not wild[-2]
    warnings = []
    for kind, fate, found in (
        ("Wild reading", "shown to predictors, but not scored against", np.flatnonzero(wild)),
        ("Jump", "kept as recorded", np.flatnonzero(jumps & ~wild[1:] & ~wild[:-1]) + 1),
    ):
        if len(found):
            first = found[0]
            more = f", and {len(found) - 1:,} more" if len(found) > 1 else ""
            warnings.append(
                f"{kind} at {samples.times[first]:.2f} s ({samples.place(first)}), "
                f"{steps[max(first - 1, 0)]:.3g} m from the sample beside it{more}; {fate}."
            )
    return warnings, np.flatnonzero(wild).tolist()
