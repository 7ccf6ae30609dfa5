"""The time that a flight runs on."""

import threading
import time


class Clock:
    """The wall clock, in seconds. A simulator that runs in lockstep can stand in for it."""

    def now(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(max(seconds, 0))

    def wait(self, event: threading.Event, seconds: float) -> bool:
        """Give another thread this long to set `event`, and say whether it did."""
        return event.wait(max(seconds, 0))


class Timer:
    """Times a wait for another thread, which a simulator's clock may outrun or leave behind."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._start, self._wall_start = clock, clock.now(), time.monotonic()

    @property
    def elapsed(self) -> float:
        """The seconds that have passed on both the clock and the wall."""
        return min(self._clock.now() - self._start, time.monotonic() - self._wall_start)
