"""What a flight asks of the Python process: its signals, and prompt turns on the interpreter."""

import contextlib
import gc
import signal
import sys
import threading
import time
from collections.abc import Iterator

LANDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGBREAK")
ECHO = 0.05  # seconds; a wrapper such as `timeout` passes one Ctrl-C on twice
SWITCH_INTERVAL = 1e-3  # seconds for which a busy thread may keep the interpreter


class Signals:
    """What the user has asked for so far."""

    def __init__(self) -> None:
        self.land: str | None = None
        self.cut = False
        self._first_interrupt: float | None = None

    def receive(self, number: int, frame: object = None) -> None:
        self.land = self.land or ("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)
        if number == signal.SIGINT:
            self._first_interrupt = self._first_interrupt or time.monotonic()
            self.cut |= time.monotonic() - self._first_interrupt > ECHO


@contextlib.contextmanager
def flying_process() -> Iterator[Signals]:
    """Note the signals that would end or pause the process. Python delivers them to its main thread only."""
    signals = Signals()
    with contextlib.ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, name) for name in LANDING_SIGNALS if hasattr(signal, name)):
                undo.callback(signal.signal, number, signal.signal(number, signals.receive) or signal.SIG_DFL)
        undo.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(SWITCH_INTERVAL)
        gc.freeze()  # a full collection of torch's objects would take several ticks
        undo.callback(gc.unfreeze)
        yield signals
