"""Takes a caller's sightings from any thread, and catches the usual mistakes with clocks."""

import math
from collections import deque
from collections.abc import Callable
from numbers import Real
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError

LATEST = 1e11  # seconds; the year 5000, or any day since 1973 in milliseconds
LONGEST_INTERVAL = 1.0  # seconds between commands, or that a sighting may lie ahead
LONGEST_DELAY = 10.0  # seconds
BACKLOG = 0.4  # seconds of sightings that wait for a command that is overdue
MOST_BODIES = 256  # besides the target
PATIENCE = 3  # times in a row, from the start, after which a clock is taken for wrong
ROUNDING = 1e-6  # of a covariance's largest entry
ONE_CLOCK = "Stamp sightings and commands in seconds, on one clock."

Body = str | int | None


class Sighting(NamedTuple):
    """As a sensor gave it, before it becomes a `Sample` of its body. In the plane, a position is (2,)."""

    time: float
    position: Array
    body: Body = None
    covariance: Array | None = None


class Inbox:
    """Keeps sightings until they are taken. Its own times count from the first that it was given."""

    def __init__(self, listener: Callable[[Sighting], None] | None = None) -> None:
        self._listener = listener
        self.epoch: float | None = None
        self.first_command: float | None = None
        self._arrived: deque[Sighting] = deque()  # a deque, since a sensor's thread may add to it
        self._early: list[Sighting] = []
        self._last_command, self._wall = -math.inf, 0.0
        self._slow: int | None = 0
        self._late: int | None = 0

    def add(self, time: Any, position: Any, body: Any = None, covariance: Any = None) -> bool:
        """Keep a sighting, and say whether there is now a `backlog`."""
        time, body = _seconds(time), checked_body(body)
        if position is None:
            return False
        position = numbers(position, "A position", (3,), (2,))
        if not math.isfinite(sum(position.tolist())):
            return False
        covariance = None if covariance is None else _covariance(covariance, len(position))
        self._arrived.append(sighting := Sighting(time, position, body, covariance))
        if self._listener:
            self._listener(sighting)
        try:
            oldest = self._arrived[0].time
        except IndexError:  # a command has just taken them
            return False
        return time - oldest > BACKLOG and time - self._last_command > LONGEST_INTERVAL

    def backlog(self) -> list[Sighting]:
        """The sightings that have waited longest, in the order of their arrival."""
        arrived, taken = self._arrived, []
        while arrived and arrived[-1].time - arrived[0].time > BACKLOG - 5 * TICK:
            taken.append(arrived.popleft())
        if taken:
            taken, self._early = self._early + taken, []
        return self._on_our_clock(taken)

    def take(self, time: Any) -> tuple[float, list[Sighting]]:
        """A command's time on our clock, and the sightings up to it, in the order of their arrival."""
        self._move_to(time := _seconds(time))
        if self.first_command is None:
            self.first_command = time
        epoch = self.epoch = time if self.epoch is None else self.epoch
        if not (taken := self._early + [self._arrived.popleft() for _ in range(len(self._arrived))]):
            return time - epoch, []
        if (lead := max(each.time for each in taken) - time) > LONGEST_INTERVAL:
            self._early = [each for each in taken if each.time - time <= LONGEST_INTERVAL]
            raise SalocError(f"A sighting lies {lead:.6g} s after the time of this command. {ONE_CLOCK}")
        self._early = [each for each in taken if each.time > time + TICK]
        self._late = _counted(self._late, -lead > LONGEST_DELAY)
        if (self._late or 0) >= PATIENCE:
            raise SalocError(f"Every sighting arrives late, this one by {-lead:.6g} s. {ONE_CLOCK}")
        return time - epoch, self._on_our_clock([each for each in taken if each.time <= time + TICK])

    def _on_our_clock(self, sightings: list[Sighting]) -> list[Sighting]:
        if sightings and self.epoch is None:
            self.epoch = sightings[0].time
        return [Sighting(time - self.epoch, *rest) for time, *rest in sightings]  # type: ignore[operator, arg-type]

    def _move_to(self, time: float) -> None:
        if (interval := time - self._last_command) < 0:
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
        self._last_command = time


def _counted(count: int | None, suspect: bool) -> int | None:
    """One more suspicion; or None for good, once the clock has shown itself sound."""
    return count + 1 if suspect and count is not None else None


def _seconds(time: Any) -> float:
    if getattr(time, "ndim", None) == 0:
        time = time.item()
    if isinstance(time, bool) or not (isinstance(time, float | Real) and math.isfinite(time)):
        raise SalocError(f"A time is a finite number of seconds, not {time!r}.")
    if abs(seconds := float(time)) > LATEST:
        raise SalocError(
            f"The time {seconds:.6g} cannot be in seconds: is it in milliseconds or nanoseconds?"
        )
    return seconds


def checked_body(body: Any) -> Body:
    body = body.item() if isinstance(body, np.generic) else body
    if body is None or (isinstance(body, str | int) and not isinstance(body, bool)):
        return body
    raise SalocError(f"A body is named by a text or a whole number, not {body!r}.")


def _covariance(given: Any, size: int) -> Array:
    """A matrix (3, 3). In the plane, the height is as sure as the best direction."""
    values = numbers(given, "A covariance", *dict.fromkeys([(), (size,), (size, size), (3,), (3, 3)]))
    matrix = values if values.ndim == 2 else np.diag(values * np.ones(values.shape or 3))
    if not np.isfinite(matrix).all():
        raise SalocError(f"A covariance must be finite, not {values.tolist()}.")
    slack = ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack:
        raise SalocError(f"A covariance must be symmetric, unlike {values.tolist()}.")
    variances, axes = np.linalg.eigh(matrix[:size, :size])
    if variances[0] < -slack:
        raise SalocError(
            f"A covariance has no negative variance, but {values.tolist()} has one of {variances[0]:.3g} m²."
        )
    whole = max(variances[0], 0) * np.eye(3)
    whole[:size, :size] = axes * variances.clip(0) @ axes.T
    return whole


def numbers(values: Any, what: str, *shapes: tuple[int, ...]) -> Array:
    """A copy of an array, a list or a tensor, which must have one of `shapes`."""
    try:
        array = np.array(values.detach().cpu().numpy() if hasattr(values, "detach") else values, dtype=float)
    except (TypeError, ValueError):
        raise SalocError(f"{what} must be numbers, not a {type(values).__name__}.") from None
    if array.shape not in shapes:
        raise SalocError(f"{what} must have shape {' or '.join(map(str, shapes))}, not {array.shape}.")
    return array
