"""What the guardian is told by signals: its own, and those that the tracker's process gets."""

import contextlib
import signal
import socket
import threading
import time
from collections.abc import Iterator

ECHO = 0.05  # seconds; a wrapper such as `timeout` passes one Ctrl-C on twice


def _numbers(*names: str) -> set[int]:
    return {getattr(signal, name) for name in names if hasattr(signal, name)}


FORWARDED = _numbers("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
HARMLESS = _numbers("SIGCHLD", "SIGCONT", "SIGPIPE", "SIGURG", "SIGWINCH", "SIGINFO")
# After a true fault, a handler would only return to the instruction that caused it.
UNCATCHABLE = _numbers("SIGKILL", "SIGSTOP", "SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL")


class Signals:
    """What has been asked for so far."""

    def __init__(self) -> None:
        self.land: str | None = None
        """The first signal's name."""
        self.cut = self.orphaned = False
        self._first_interrupts: dict[str, float] = {}

    def catch_all(self) -> None:
        """Note each signal that would end or pause this process."""
        for number in set(signal.valid_signals()) - HARMLESS - UNCATCHABLE:
            signal.signal(number, lambda number, frame: self.receive(number, "guardian"))

    def listen(self, connection: socket.socket) -> None:
        """Note the signals that `forwarding` sends, until the other end is gone."""
        with contextlib.suppress(OSError):
            while numbers := connection.recv(16):
                for number in filter(FORWARDED.__contains__, numbers):
                    self.receive(number, "tracker")
        self.orphaned = True

    def receive(self, number: int, recipient: str) -> None:
        names = {**{each: each.name for each in signal.Signals}, signal.SIGINT: "Ctrl-C"}
        self.land = self.land or names.get(number, f"signal {number}")  # type: ignore[call-overload]
        if number == signal.SIGINT:  # one that is sent to both processes counts once
            self.cut |= (
                time.monotonic() - self._first_interrupts.setdefault(recipient, time.monotonic()) > ECHO
            )


@contextlib.contextmanager
def forwarding(connection: socket.socket) -> Iterator[list[int]]:
    """Send this process's signals down `connection`, and list them. Only the main thread can ask for that.

    Python's C handler writes them, so they arrive even while other code holds the interpreter lock.
    """
    received: list[int] = []
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            connection.setblocking(False)
            undo.callback(
                signal.set_wakeup_fd, signal.set_wakeup_fd(connection.fileno(), warn_on_full_buffer=False)
            )
            for number in FORWARDED:
                earlier = signal.signal(number, lambda number, frame: received.append(number))
                undo.callback(signal.signal, number, earlier or signal.SIG_DFL)
        yield received
