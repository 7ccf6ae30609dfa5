"""Decides the unit of a column of times."""

import math
from collections.abc import Sequence
from decimal import Decimal
from statistics import median_low
from typing import NamedTuple

from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import UnreadableError, shown
from saloc_torch.tracks.table.labels import Label, time_columns
from saloc_torch.tracks.units import SECONDS

EPOCH_SECONDS = (6e8, 4.2e9)  # 1989 to 2103
LONGEST_EPOCH_STEP = 600.0  # seconds; with longer steps, a large time counts something finer
STEP_IN_SECONDS = (1e-4, 1.5)
SHORTEST_STEP_IN_NANOSECONDS = 2e6  # as microseconds, a sample every 2 s
LONGEST_FRAME_STEP = 1000
CRAZYFLIE_GROUPS = ("stateestimate", "kalman_", "locsrv", "ext_pos", "lighthouse_", "ctrltarget")
CRAZYFLIE_PERIOD = 2**24 / 1000  # its log counts milliseconds in 24 bits
_DECIMAL_UNITS = ("s", "ms", "us", "ns")


class TimeUnit(NamedTuple):
    symbol: str
    description: str
    period: float | None = None
    """Seconds after which the clock starts again from zero."""
    warning: str | None = None
    certain: bool = False
    """Whether the form of the times rules out any other unit."""
    rate: float | None = None
    """Counts a second, if the times are frame numbers."""

    @property
    def seconds(self) -> Decimal:
        return 1 / Decimal(self.rate) if self.rate else SECONDS[self.symbol]


def frames_at(rate: float, source: str) -> TimeUnit:
    return TimeUnit("frames", f"at {rate:g} Hz ({source})", certain=True, rate=rate)


def time_unit(
    label: Label,
    x: Label,
    times: Sequence[Decimal],
    options: TrackOptions,
    line: int | None = None,
    usual: TimeUnit | None = None,
) -> TimeUnit:
    """The unit that the user, the header, the format (`usual`) or the size of the times gives."""
    choice = options.time_unit
    size = median_low(map(float, times))
    step = _usual_step(sorted(set(times)))
    whole = all(time == time.to_integral_value() for time in times)
    counts = whole and step < LONGEST_FRAME_STEP and label.unit not in SECONDS
    if options.rate and counts and (label.unit or not time_columns([label])):
        return frames_at(options.rate, "--track.rate")
    if usual and usual.rate and counts:
        return usual
    crazyflie = label.key == "timestamp" and x.key.startswith(CRAZYFLIE_GROUPS) and whole and size < 2**24
    if crazyflie and (choice or label.unit) in (None, "ms"):
        return TimeUnit("ms", "in ms (a Crazyflie log)", period=CRAZYFLIE_PERIOD, certain=True)
    if choice:
        return TimeUnit(choice, f"in {choice} (--track.time-unit)")
    if label.unit in SECONDS:
        return TimeUnit(label.unit, f"in {label.unit} (the header)")
    if label.unit:
        raise UnreadableError(
            f"the unit of {shown(label.text)}, '{shown(label.unit)}', is not one of {', '.join(SECONDS)}; "
            "set --track.time-unit, or --track.rate for frame numbers.",
            line,
        )
    if usual and whole:
        return usual
    for unit in _DECIMAL_UNITS:
        scale = float(SECONDS[unit])
        if EPOCH_SECONDS[0] < size * scale < EPOCH_SECONDS[1] and step * scale <= LONGEST_EPOCH_STEP:
            return TimeUnit(unit, f"in {unit} (epoch times)", certain=True)
    if whole and step > 1000 and x.key.startswith("field_"):
        return TimeUnit("ns", "in ns (a ROS log)")
    if step > SHORTEST_STEP_IN_NANOSECONDS:
        return TimeUnit("ns", "in ns (from the size of the steps)")
    if step < 1e-100 or STEP_IN_SECONDS[0] <= step <= STEP_IN_SECONDS[1]:  # no step: refused when cleaned
        doubt = "The times are whole numbers, read as seconds. If they are not, set --track.time-unit."
        return TimeUnit("s", "in s (assumed)", warning=doubt if whole else None)
    likely = min((*_DECIMAL_UNITS, "d"), key=lambda unit: abs(math.log(step * float(SECONDS[unit]) / 0.03)))
    raise UnreadableError(
        f"{shown(label.text)} rises by {step:g} a row and has no unit; set --track.time-unit "
        f"({likely} would mean {1 / (step * float(SECONDS[likely])):.4g} Hz)"
        f"{', or --track.rate for frame numbers' * (whole and not label.key)}.",
        line,
    )


def _usual_step(times: Sequence[Decimal]) -> float:
    """The median step; or, if the times come in bursts, the median of the mean steps over 20 rows."""
    single, mean = (
        median_low([float(b - a) / lag for a, b in zip(times, times[lag:], strict=False)] or [0.0])
        for lag in (1, 20)
    )
    return mean if mean > 5 * single and len(times) > 60 else single
