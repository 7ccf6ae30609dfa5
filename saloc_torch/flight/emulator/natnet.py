"""An OptiTrack server on loopback, which sends what NaturalPoint's NatNet SDK expects of Motive."""

import contextlib
import socket
import struct
import time
from collections.abc import Sequence

from saloc_torch.errors import SalocError

LOOPBACK, GROUP = "127.0.0.1", "239.255.42.99"
COMMAND_PORT, DATA_PORT = 1510, 1511
CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME, DISCONNECT, KEEP_ALIVE = 0, 1, 4, 5, 7, 9, 10
TICKS_PER_SECOND = 1_000_000
TIME_OUT = 5.0  # seconds on the wall clock for which a silent unicast client is served
MARKERS = ((0.03, 0.0, 0.02), (-0.03, 0.02, 0.01), (-0.02, -0.03, 0.02))  # of each body
UPRIGHT = (0.0, 0.0, 0.0, 1.0)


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


def _pack(*values: int | float | str | bytes) -> bytes:
    """Whole numbers and floats in 32 bits, and text with a 0 at its end."""
    return b"".join(
        struct.pack("<i" if isinstance(value, int) else "<f", value)
        if isinstance(value, int | float)
        else (value.encode() + b"\0" if isinstance(value, str) else value)
        for value in values
    )


def _message(kind: int, payload: bytes) -> bytes:
    return struct.pack("<HH", kind, len(payload)) + payload


POSITIONS = _pack(*(axis for marker in MARKERS for axis in marker))
LABELS = _pack(*(f"Marker{number}" for number in range(len(MARKERS))))


def models(version: tuple[int, ...], names: Sequence[str]) -> bytes:
    """Besides the rigid bodies, the lab has one of each other kind of thing, for a client to step over."""

    def rigid_body(name: str, number: int) -> bytes:
        offset = (0.0,) * 3 + UPRIGHT * (version >= (4, 2))
        markers = _pack(len(MARKERS), POSITIONS, *[0] * len(MARKERS), LABELS * (version >= (4, 0)))
        return _pack(name, number, -1, *offset, markers)

    things = [
        (2, _pack("dancer", 90, 1, rigid_body("hip", 1))),  # a skeleton; its bones count from 1 too
        (3, _pack(91, "plate-1", *[0.0] * (2 + 3 + 12 * 12 + 4 * 3), 2, 0, 1, "Fz")),
        (4, _pack(92, "DAQ", "daq-1", 1, 0, 1, "ai0")),
        *[(5, _pack("Prime 13", 2.0, 2.0, 3.0, *UPRIGHT))] * (version >= (4, 0)),
    ]
    for number, name in enumerate(names, 1):
        things += [(1, rigid_body(name, number)), (0, _pack(name, len(MARKERS), LABELS))]
    blocks = (_pack(kind, _size(version, block), block) for kind, block in things)
    return _message(MODELS, _pack(len(things), *blocks))


def frame(
    version: tuple[int, ...], number: int, stamp: float, poses: dict[str, Sequence[float] | None], flags: int
) -> bytes:
    def body(index: int, pose: Sequence[float] | None) -> bytes:
        return struct.pack("<i8fh", index, *(pose or (0, 0, 0, *UPRIGHT)), 2e-4, pose is not None)

    sections = [
        [_pack(name, len(MARKERS), POSITIONS) for name in poses],
        [_pack(1.0, 1.0, 0.0)],  # a stray marker
        [body(index, pose) for index, pose in enumerate(poses.values(), 1)],
        [_pack(90, 1, body(1, (2, 2, 1, *UPRIGHT)))],
        *[[]] * (version >= (4, 1)),  # assets
        [struct.pack("<i4fhf", 7, 1, 1, 0, 0.01, 0x10, 0)],  # the stray marker again, with its label
        [_pack(91, 1, 1, 0.0)],
        [_pack(92, 1, 1, 0.0)],
    ]
    blocks = (_pack(len(items), _size(version, block := b"".join(items)), block) for items in sections)
    times = struct.pack("<8xd3Q", stamp, *[round(stamp * TICKS_PER_SECOND)] * 3) + bytes(
        8 * (version >= (4, 1))
    )
    return _message(FRAME, _pack(number, *blocks, times, struct.pack("<h", flags), 0))


def _size(version: tuple[int, ...], block: bytes) -> bytes:
    return _pack(len(block)) * (version >= (4, 1))


class NatNetServer:
    """By unicast, frames go to the socket from which a client connected, while that sends keep-alives."""

    def __init__(self, port: int, version: str, multicast: bool) -> None:
        self._commands, self._data = listen(port), listen(0)
        self.uri = f"optitrack://{LOOPBACK}:{self._commands.getsockname()[1]}"
        self.frames_sent = 0
        self._version, self._multicast = tuple(map(int, version.split("."))), multicast
        self._data_port = DATA_PORT if port == COMMAND_PORT else self._data.getsockname()[1]
        self._clients: dict[tuple[str, int], float] = {}
        self._names: Sequence[str] = ()
        self._data.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # clients bind that port too
        # No multicast may leave this machine, or it could reach a real lab's clients.
        self._data.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(LOOPBACK))
        self._data.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)

    def close(self) -> None:
        self._commands.close()
        self._data.close()

    def answer(self, names: Sequence[str]) -> None:
        """Answer the requests that have come in."""
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while True:
                request, client = self._commands.recvfrom(2048)
                kind = int.from_bytes(request[:2], "little")
                if kind == CONNECT or (kind == KEEP_ALIVE and client in self._clients):
                    self._clients[client] = time.monotonic()
                if kind == CONNECT:
                    about = (*self._version, TICKS_PER_SECOND, self._data_port, self._multicast)
                    info = struct.pack("<256s4xBB2xQH?", b"saloc emulate", *about) + socket.inet_aton(GROUP)
                    self._commands.sendto(_message(SERVER_INFO, info), client)
                elif kind == REQUEST_MODELS:
                    self._commands.sendto(models(self._version, names), client)
                elif kind == DISCONNECT:
                    self._clients.pop(client, None)

    def send(self, stamp: float, poses: dict[str, Sequence[float] | None]) -> None:
        """Stream a frame. Each pose is a position and a quaternion as x, y, z, w, or None if it is hidden."""
        self.frames_sent += 1
        has_changed, self._names = list(poses) != self._names, list(poses)
        packet = frame(self._version, self.frames_sent, stamp, poses, 0x02 * has_changed)
        self._clients = {each: at for each, at in self._clients.items() if time.monotonic() < at + TIME_OUT}
        for address in [(GROUP, self._data_port)] if self._multicast else self._clients:
            with contextlib.suppress(BlockingIOError, ConnectionError):
                (self._data if self._multicast else self._commands).sendto(packet, address)
