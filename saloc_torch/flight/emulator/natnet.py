"""As much of an OptiTrack server as its clients need: NatNet 3.0, unicast on loopback."""

import contextlib
import socket
import struct
from collections.abc import Sequence

from saloc_torch.errors import SalocError

LOOPBACK = "127.0.0.1"
CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME = 0, 1, 4, 5, 7
VERSION = bytes([3, 0, 0, 0])
RIGID_BODY = 1
TICKS_PER_SECOND = 1_000_000


def listen(port: int) -> socket.socket:
    """A UDP socket on loopback that never waits."""
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    listener.setblocking(False)
    try:
        listener.bind((LOOPBACK, port))
    except OSError as error:
        listener.close()
        raise SalocError(f"Cannot listen on UDP port {port}: {error.strerror}.") from None
    return listener


def _message(kind: int, payload: bytes) -> bytes:
    return struct.pack("<HH", kind, len(payload)) + payload


class NatNetServer:
    """It streams to one client at a time."""

    def __init__(self, port: int) -> None:
        self._socket, self._reserved = listen(port), listen(0)
        self.uri = f"optitrack://{LOOPBACK}:{self._socket.getsockname()[1]}"
        self.frames_sent = 0
        self._has_client = False
        # The client binds the data port. Holding it too, deaf, keeps it from going to another program.
        self._data_address = self._reserved.getsockname()
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reserved.connect(self._data_address)

    def close(self) -> None:
        self._socket.close()
        self._reserved.close()

    def answer(self, names: Sequence[str]) -> None:
        """Answer the requests that have come in."""
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while True:
                request, client = self._socket.recvfrom(512)
                kind = int.from_bytes(request[:2], "little")
                if kind == CONNECT:
                    about = (
                        b"saloc emulate",
                        VERSION,
                        VERSION,
                        TICKS_PER_SECOND,
                        self._data_address[1],
                        False,
                    )
                    self._socket.sendto(_message(SERVER_INFO, struct.pack("<256s4s4sQH?4x", *about)), client)
                elif kind == REQUEST_MODELS:
                    models = [
                        struct.pack(
                            f"<i{len(name) + 1}sii3fi", RIGID_BODY, name.encode(), number, -1, 0, 0, 0, 0
                        )
                        for number, name in enumerate(names, 1)
                    ]
                    self._socket.sendto(
                        _message(MODELS, struct.pack("<i", len(names)) + b"".join(models)), client
                    )
                    self._has_client = True

    def send(self, time: float, poses: Sequence[Sequence[float] | None]) -> None:
        """Stream a frame. Each pose is a position and a quaternion as x, y, z, w, or None if it is hidden."""
        if not self._has_client:
            return
        self.frames_sent += 1
        frame = struct.pack("<4i", self.frames_sent, 0, 0, len(poses))  # with no marker sets or markers
        for number, pose in enumerate(poses, 1):
            frame += struct.pack("<i8fh", number, *(pose or [0] * 7), 0, pose is not None)
        # No skeletons, labelled markers, force plates, devices or time code; then the time stamps.
        frame += struct.pack("<24xd3Qhi", time, *[round(time * TICKS_PER_SECOND)] * 3, 0, 0)
        with contextlib.suppress(BlockingIOError, ConnectionError):
            self._socket.sendto(_message(FRAME, frame), self._data_address)
