"""The sockets between the tracker's process and the guardian."""

import contextlib
import pickle
import select
import socket
import threading
from typing import Any, NamedTuple

from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.messages import TRACKER_GONE, EndFlight, Refusal

SURELY_FITS = 4096  # bytes that an empty socket takes without waiting; macOS gives it 8 KB
LONGEST_WAIT = 0.1  # seconds for which a tick waits for an answer


class Sockets(NamedTuple):
    """One side's sockets. Each job has its own, so that one that hangs holds up no other."""

    control: socket.socket
    tracker: socket.socket
    source: socket.socket
    signals: socket.socket

    @classmethod
    def pair(cls) -> tuple["Sockets", "Sockets"]:
        near, far = zip(*(socket.socketpair() for _ in cls._fields), strict=True)
        return cls(*near), cls(*far)

    def hang_up(self) -> None:
        """Close, and wake the threads on both sides that wait on them."""
        for connection in self:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()


class Channel:
    """Whole messages on one socket. Raises EOFError once the other side is gone."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def send(self, message: object) -> None:
        try:
            self._connection.sendall(_framed(message))
        except OSError:
            raise EOFError from None

    def post(self, message: object) -> None:
        """Send without waiting, once the other side has read all before. `receive` tells if it is gone."""
        if len(frame := _framed(message)) <= SURELY_FITS:
            self._offer(frame)
        else:
            threading.Thread(target=self._offer, args=[frame], name="saloc-post", daemon=True).start()

    def receive(self) -> Any:
        return pickle.loads(self._read(int.from_bytes(self._read(4))))

    def has_message(self, seconds: float) -> bool:
        return bool(select.select([self._connection], [], [], seconds)[0])

    def _offer(self, frame: bytes) -> None:
        with contextlib.suppress(OSError):
            self._connection.sendall(frame)

    def _read(self, size: int) -> bytes:
        data = b""
        with contextlib.suppress(OSError):
            while len(data) < size and (part := self._connection.recv(size - len(data))):
                data += part
        if len(data) < size:
            raise EOFError
        return data


def _framed(message: object) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(4) + data


class Remote:
    """Code in the tracker's process, as the guardian sees it: it may answer late, or never."""

    def __init__(self, connection: socket.socket, clock: Clock) -> None:
        self._channel, self._clock = Channel(connection), clock
        self._answer: Any = None
        self._answered, self._asked = threading.Event(), False
        threading.Thread(target=self._listen, name="saloc-remote", daemon=True).start()

    def ask(self, request: object) -> Any:
        """The answer, or None if it is late. Until a late one has come, asking only looks for it."""
        if not self._asked and not self._answered.is_set():
            self._asked = True
            self._channel.post(request)
            self._clock.wait(self._answered, LONGEST_WAIT)
        if not self._answered.is_set():
            return None
        if isinstance(answer := self._answer, Refusal):
            raise EndFlight(answer.reason)
        self._asked = False
        self._answered.clear()
        if isinstance(self._answer, Refusal):  # it came just now
            self._answered.set()
        return answer

    def _listen(self) -> None:
        while not isinstance(self._answer, Refusal):
            try:
                self._answer = self._channel.receive()
            except EOFError:
                self._answer = Refusal(TRACKER_GONE)
            self._answered.set()
