"""Puts a caller's timestamps in order, and catches the usual mistakes with clocks."""

import math
from collections import deque
from numbers import Real
from time import monotonic
from typing import Any

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.sightings import TICK, Sample

LATEST = 1e11  # seconds; the year 5000, or any day since 1973 in milliseconds
LONGEST_INTERVAL = 1.0  # seconds between commands, or that a sighting may lie ahead
LONGEST_DELAY = 10.0  # seconds
PATIENCE = 3  # times in a row, from the start, after which a clock is taken for wrong
ONE_CLOCK = "Stamp sightings and commands in seconds, on one clock."


class Inbox:
    """Keeps sightings until a command takes them. Its own times count from the first that it was given."""

    def __init__(self) -> None:
        self.epoch: float | None = None
        self._arrived: deque[Sample] = deque()  # a deque, since a sensor's thread may add to it
        self._early: list[Sample] = []
        self._now, self._wall, self._height = -math.inf, 0.0, math.nan
        self._slow: int | None = 0
        self._late: int | None = 0

    def add(self, time: Any, position: Any) -> None:
        time = _seconds(time)
        if position is not None:
            self._arrived.append(Sample(time, numbers(position, "A position", (3,), (2,))))

    def take(self, time: Any, height: float) -> tuple[float, list[Sample]]:
        """The time on our clock, and the sightings up to it. Those in the plane go to the first `height`."""
        time = _seconds(time)
        epoch = self.epoch = time if self.epoch is None else self.epoch
        self._move_to(now := time - epoch)
        self._height = self._height if math.isfinite(self._height) else height
        samples = self._early
        for _ in range(len(self._arrived)):
            at, position, _ = self._arrived.popleft()
            samples.append(
                Sample(at - epoch, np.append(position, self._height) if len(position) < 3 else position)
            )
        if not samples:
            return now, []
        samples.sort(key=lambda sample: sample.time)
        if (lead := samples[-1].time - now) > LONGEST_INTERVAL:
            self._early = [sample for sample in samples if sample.time - now <= LONGEST_INTERVAL]
            raise SalocError(f"A sighting lies {lead:.6g} s after the time of this command. {ONE_CLOCK}")
        self._early = [sample for sample in samples if sample.time > now + TICK]
        self._late = _counted(self._late, -lead > LONGEST_DELAY)
        if (self._late or 0) >= PATIENCE:
            raise SalocError(f"Every sighting arrives late, this one by {-lead:.6g} s. {ONE_CLOCK}")
        return now, samples[: len(samples) - len(self._early)]

    def _move_to(self, now: float) -> None:
        if (interval := now - self._now) < 0:
            raise SalocError(
                f"The time ran backwards by {-interval:.6g} s. Use a clock that does not, such as "
                "time.monotonic(), and a new Tracker for a new episode."
            )
        if self._slow is not None:
            waited, self._wall = monotonic() - self._wall, monotonic()
            # Someone who steps by hand on the wall's clock is slow, but not wrong.
            if 0 < interval < math.inf:
                self._slow = _counted(self._slow, interval > max(LONGEST_INTERVAL + 1e-6, 2 * waited))
            if (self._slow or 0) >= PATIENCE:
                raise SalocError(
                    f"Commands are {interval:.6g} s apart. Times are in seconds: are these milliseconds?"
                )
        self._now = now


def _counted(count: int | None, suspect: bool) -> int | None:
    """One more suspicion; or None for good, once the clock has shown itself sound."""
    return count + 1 if suspect and count is not None else None


def _seconds(time: Any) -> float:
    if getattr(time, "ndim", None) == 0:
        time = time.item()
    if isinstance(time, bool) or not (isinstance(time, Real) and math.isfinite(time)):
        raise SalocError(f"A time is a finite number of seconds, not {time!r}.")
    if abs(seconds := float(time)) > LATEST:
        raise SalocError(
            f"The time {seconds:.6g} cannot be in seconds: is it in milliseconds or nanoseconds?"
        )
    return seconds


def numbers(values: Any, what: str, *shapes: tuple[int, ...]) -> Array:
    """A copy of an array, a list or a tensor, which must have one of `shapes`."""
    try:
        array = np.array(values.detach().cpu().numpy() if hasattr(values, "detach") else values, dtype=float)
    except (TypeError, ValueError):
        raise SalocError(f"{what} must be numbers, not a {type(values).__name__}.") from None
    if array.shape not in shapes:
        raise SalocError(f"{what} must have shape {' or '.join(map(str, shapes))}, not {array.shape}.")
    return array
