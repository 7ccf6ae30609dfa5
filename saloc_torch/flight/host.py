"""The guardian as the tracker's process sees it: starting it, and serving it a user's source of positions."""

import contextlib
import gc
import os
import socket
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from saloc_torch.core.sightings import Sample
from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.channel import Channel, Sockets
from saloc_torch.flight.guardian.messages import Go, Refusal, reason_for
from saloc_torch.flight.guardian.signals import Signals, forwarding

PROGRAM = ["-m", "saloc_torch.flight.guardian"]
SWITCH_INTERVAL = 1e-3  # seconds for which another busy thread may keep the tracker waiting


class Guardian:
    """Starts the guardian in a session of its own, beyond the reach of the terminal and the process group.

    A simulator's `clock` lives in this process, so with one the guardian is a thread here.
    """

    def __init__(self, clock: Clock | None) -> None:
        self.sockets, far = Sockets.pair()
        self.process: subprocess.Popen[bytes] | None = None
        self._control = Channel(self.sockets.control)
        if os.name != "posix" and clock is None:
            warnings.warn(
                "On this system the guardian is a thread, and ends with this process.", stacklevel=1
            )
        elif clock is None or type(clock) is Clock:
            self.process = _spawn(far)
            return
        from saloc_torch.flight.guardian.service import serve

        arguments = far, clock or Clock(), Signals()
        self._thread = threading.Thread(target=serve, args=arguments, name="saloc-guardian")
        self._thread.start()

    def close(self) -> None:
        """Return once the guardian has ended. It lands first, if it must."""
        self.sockets.hang_up()
        self.process.wait() if self.process else self._thread.join()

    def start_job(self, name: str, job: Callable[[], None]) -> None:
        """Answer the guardian on a thread that is left behind if it hangs, as a user's code may."""

        def run() -> None:
            with contextlib.suppress(EOFError):
                job()

        threading.Thread(target=run, name=f"saloc-{name}", daemon=True).start()

    def send(self, message: object) -> None:
        with contextlib.suppress(EOFError):  # `receive` says why
            self._control.send(message)

    def receive(self) -> Any:
        try:
            message = self._control.receive()
        except EOFError:
            code = f" with code {self.process.wait()}" if self.process else ""
            raise SalocError(f"The guardian has ended{code}, so nothing is known of the drone.") from None
        if isinstance(message, Refusal):
            raise KeyboardInterrupt if message.signalled else SalocError(message.reason)
        return message

    def fly(self, go: Go, show: Callable[[str], None]) -> bool:
        """Show the flight's events until its folder is finished. Says whether a signal came meanwhile."""
        with forwarding(self.sockets.signals) as signals, _prompt_turns():
            self.send(go)
            while isinstance(message := self.receive(), str):
                with contextlib.suppress(OSError):  # the terminal has gone; the summary keeps the event
                    show(message)
        return bool(signals or message.signalled)


def _spawn(sockets: Sockets) -> "subprocess.Popen[bytes]":
    descriptors = [connection.fileno() for connection in sockets]
    try:
        return subprocess.Popen(
            [sys.executable, "-P", *PROGRAM, *map(str, (os.getpid(), *descriptors))],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            pass_fds=descriptors,
            start_new_session=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"},
        )
    finally:
        for connection in sockets:
            connection.close()


@contextlib.contextmanager
def _prompt_turns() -> Iterator[None]:
    interval = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.freeze()  # a full collection of torch's objects would take several ticks
    try:
        yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)


@runtime_checkable
class PositionSource(Protocol):
    """Where a real target's positions come from, such as motion capture."""

    def read(self) -> Iterable[tuple[float, ArrayLike]]:
        """The measurements since the last call, if any, without waiting for more.

        Each is the `time.monotonic()` at which it was true, and a position in m in the pursuer's frame.
        """


def serve_source(source: PositionSource, connection: socket.socket) -> None:
    """Read the source whenever the guardian asks. Raises EOFError when that is gone."""
    guardian = Channel(connection)
    while True:
        guardian.receive()
        try:
            samples = [
                Sample(float(time), np.array(at, dtype=float).reshape(3)) for time, at in source.read()
            ]
        except BaseException as error:
            guardian.send(Refusal(f"The position source raised {reason_for(error)}"))
            return
        guardian.send(samples)
