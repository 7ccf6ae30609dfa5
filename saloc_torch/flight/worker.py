"""Running a user's code where it cannot hold up the drone."""

import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.ending import EndFlight

LONGEST_WAIT = 0.1  # seconds for which a tick waits
T = TypeVar("T")


class Worker:
    """A thread that makes one call at a time. It is a daemon, because a call may never return."""

    def __init__(self, name: str, clock: Clock) -> None:
        self.name, self._clock = name, clock
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._result: Any = None
        self._error: BaseException | None = None
        self._idle = threading.Event()
        self._idle.set()
        threading.Thread(target=self._serve, name=f"saloc-{name}", daemon=True).start()

    @property
    def busy(self) -> bool:
        return not self._idle.is_set()

    def call(self, function: Callable[[], T], wait: float = LONGEST_WAIT) -> T | None:
        """The function's result; None if it is late, or if an earlier call is still running."""
        if self.busy:
            return None
        self._raise_error()
        self._idle.clear()
        self._calls.put(function)
        if not self._clock.wait(self._idle, wait):
            return None
        self._raise_error()
        return self._result

    def close(self) -> None:
        self._calls.put(None)

    def _raise_error(self) -> None:
        if (error := self._error) is not None:
            raise EndFlight(f"The {self.name} raised {describe(error)}") from error

    def _serve(self) -> None:
        while function := self._calls.get():
            try:
                self._result = function()
            except BaseException as error:
                self._error = error
            self._idle.set()


def describe(error: BaseException) -> str:
    """An exception as the end of a one-line sentence."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}".rstrip(".: ") + "."
