"""A VRPN server on loopback, after vrpn_Connection.C and vrpn_Tracker.C. It serves one client at a time."""

import contextlib
import socket
import struct
from collections.abc import Sequence

from saloc_torch.flight.emulator.natnet import LOOPBACK, listen

COOKIE = b"vrpn: ver. 07.35  0".ljust(24, b"\0")
HEADER = struct.Struct(">6i")  # length, seconds, microseconds, sender, type and sequence number
SENDER_DESCRIPTION, TYPE_DESCRIPTION, UDP_DESCRIPTION, POSE = -1, -2, -3, 0


def _message(sender: int, kind: int, payload: bytes, stamp: float = 0.0) -> bytes:
    header = HEADER.pack(HEADER.size + len(payload), *divmod(round(stamp * 1e6), 10**6), sender, kind, 0)
    return header + payload + bytes(-len(payload) % 8)


def _description(number: int, kind: int, name: str) -> bytes:
    return _message(number, kind, struct.pack(">i", len(text := name.encode() + b"\0")) + text)


class VrpnServer:
    """A client asks by UDP to be called back by TCP. Names go that way, and poses to a UDP port of its."""

    def __init__(self, port: int) -> None:
        self._socket = listen(port)
        self.uri = f"vrpn://{LOOPBACK}:{self._socket.getsockname()[1]}"
        self.frames_sent = 0
        self._client: socket.socket | None = None
        self._unread, self._udp_port = b"", 0

    def close(self) -> None:
        self._socket.close()
        self._hang_up()

    def answer(self, names: Sequence[str]) -> None:
        """Answer the requests that have come in."""
        try:
            if self._client:
                self._read(self._client)
            else:
                self._call_back(int(self._socket.recv(200).rstrip(b"\0").split()[1]), names)
        except BlockingIOError:
            pass
        except (OSError, ValueError, IndexError, OverflowError):
            self._hang_up()

    def send(self, stamp: float, poses: dict[str, Sequence[float] | None]) -> None:
        """Each body that is in view gets a report. There are no frames, and so none that is empty."""
        reports = b"".join(
            _message(sender, POSE, struct.pack(">2i7d", 0, 0, *pose), stamp)
            for sender, pose in enumerate(poses.values())
            if pose
        )
        if self._udp_port and reports:
            self.frames_sent += 1
            with contextlib.suppress(BlockingIOError, ConnectionError):
                self._socket.sendto(reports, (LOOPBACK, self._udp_port))

    def _call_back(self, port: int, names: Sequence[str]) -> None:
        self._client = client = socket.create_connection((LOOPBACK, port), timeout=1)
        senders = b"".join(_description(index, SENDER_DESCRIPTION, name) for index, name in enumerate(names))
        client.sendall(COOKIE + senders + _description(POSE, TYPE_DESCRIPTION, "vrpn_Tracker Pos_Quat"))
        client.setblocking(False)

    def _read(self, client: socket.socket) -> None:
        if not (data := client.recv(1 << 16)):
            raise ConnectionResetError
        if not self._udp_port:
            self._unread += data
            at = len(COOKIE)
            while at + HEADER.size <= len(self._unread):
                length, _, _, sender, kind, _ = HEADER.unpack_from(self._unread, at)
                at += max(length + -length % 8, HEADER.size)
                if kind == UDP_DESCRIPTION:
                    self._udp_port = sender & 0xFFFF

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client, self._unread, self._udp_port = None, b"", 0
