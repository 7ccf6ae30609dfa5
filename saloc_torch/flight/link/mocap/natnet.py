"""A client for OptiTrack's Motive, which speaks NatNet. It reads rigid bodies, and steps over all else.

The layouts are those that NaturalPoint's NatNet SDK reads in its PacketClient sample.
"""

import contextlib
import ipaddress
import math
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

Version = tuple[int, int]
Frame = dict[str, list[float]]
"""By name, the position and the quaternion, as x, y, z, w, of each rigid body that is in view."""

OLDEST, NEWEST = (3, 0), (4, 2)
NAMED_MARKERS, SIZED = (4, 0), (4, 1)  # the versions from which markers have names, and blocks their size
CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME, DISCONNECT, KEEP_ALIVE = 0, 1, 4, 5, 7, 9, 10
MARKER_SET, RIGID_BODY, SKELETON, FORCE_PLATE, DEVICE, CAMERA = range(6)
HELLO = struct.pack("256s17x", b"saloc-torch")  # the zeros ask for all data, in the server's own version
BODY = "<i7f4xH"  # its number, its pose and its flags
IS_TRACKED, MODELS_CHANGED = 0x01, 0x02  # flags of a body, and of a frame
SHORTEST_TAIL = 62  # bytes of a frame after its rigid bodies: four counts, the time stamps, flags and an end
OVERTAKEN = 10  # frames; a number that falls back further is a restart
REQUEST_PERIOD, LONGEST_SILENCE = 0.25, 1.0  # seconds; after such a silence, it connects again
LARGEST_DATAGRAM, LARGEST_BACKLOG = 1 << 16, 1000  # bytes, and datagrams read in one go


class DamagedPacketError(ValueError):
    """A packet that contradicts itself."""


class ServerInfo(NamedTuple):
    version: Version
    group: tuple[str, int] | None
    """The address and port to which it multicasts. With none, frames come to the socket that asked."""


class Packet:
    """A cursor that never leaves its bytes."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise DamagedPacketError(f"{size} bytes are due where {self.left} are left")
        self._at += size
        return self._data[self._at - size : self._at]

    def read(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def count(self) -> int:
        """How many items follow. Each takes a byte at least."""
        (count,) = self.read("<i")
        if not 0 <= count <= self.left:
            raise DamagedPacketError(f"it counts {count} items in {self.left} bytes")
        return int(count)

    def text(self) -> str:
        if (end := self._data.find(b"\0", self._at)) < 0:
            raise DamagedPacketError("a name has no end")
        return self.take(end + 1 - self._at)[:-1].decode(errors="replace")

    def skip(self, *parts: int | type) -> None:
        """Each part is a number of bytes, `str` for a name, or `list` for a count and that many names."""
        for part in parts:
            if isinstance(part, int):
                self.take(part)
            else:
                for _ in range(self.count() if part is list else 1):
                    self.text()


UNSIZED_LAYOUTS: dict[int, tuple[int | type, ...]] = {
    MARKER_SET: (str, list),
    FORCE_PLATE: (4, str, 4 * (2 + 3 + 12 * 12 + 4 * 3 + 2), list),
    DEVICE: (4, str, str, 8, list),
    CAMERA: (str, 4 * 7),
}


def open_packet(datagram: bytes) -> tuple[int, bytes]:
    """Its kind and its payload."""
    kind, size = (packet := Packet(datagram)).read("<HH")
    return kind, packet.take(size)


def read_server_info(payload: bytes) -> ServerInfo:
    """Raises ConnectionError for a server that cannot be read."""
    version = (packet := Packet(payload)).read("<260xBB2x")
    if not OLDEST[0] <= version[0] <= NEWEST[0]:
        raise ConnectionError(
            f"it speaks NatNet {_dotted(version)}, and saloc-torch reads {_dotted(OLDEST)} to "
            f"{_dotted(NEWEST)}. Switch on VRPN in Motive's streaming settings, and give vrpn://HOST"
        )
    port, is_multicast, address = packet.read("<8xH?4s")
    group = ipaddress.IPv4Address(address)
    if is_multicast and not (group.is_multicast and port):
        raise ConnectionError(f"it streams to {group}:{port}, which is no multicast group. Choose unicast")
    return ServerInfo(version, (str(group), port) if is_multicast else None)


def read_models(payload: bytes, version: Version) -> dict[int, str]:
    """The rigid bodies' names by their numbers."""
    packet, names = Packet(payload), {}
    for _ in range(packet.count()):
        (kind,) = packet.read("<i")
        block = Packet(packet.take(packet.count())) if version >= SIZED else packet
        if kind == RIGID_BODY:
            name = block.text()
            names[block.read("<i")[0]] = name
        if version < SIZED:
            _skip_model(packet, kind, version)
    return names


def _skip_model(packet: Packet, kind: int, version: Version) -> None:
    """For a rigid body, only what follows its name and number."""
    if kind == RIGID_BODY:
        packet.skip(16)
        markers = packet.count()
        packet.skip(16 * markers, *[str] * markers * (version >= NAMED_MARKERS))
    elif kind == SKELETON:
        packet.skip(str, 4)
        for _ in range(packet.count()):
            packet.skip(str, 4)
            _skip_model(packet, RIGID_BODY, version)
    elif kind in UNSIZED_LAYOUTS:
        packet.skip(*UNSIZED_LAYOUTS[kind])
    else:
        raise DamagedPacketError(f"it describes something of the unknown kind {kind}")


def read_frame(payload: bytes, version: Version) -> tuple[int, dict[int, list[float]], bool]:
    """Its number, the poses of the bodies that are tracked by theirs, and whether the names have changed."""
    (number,) = (packet := Packet(payload)).read("<i")
    if version >= SIZED:
        for _ in ("marker sets", "other markers"):
            packet.skip(4)
            packet.skip(packet.count())
    else:
        for _ in range(packet.count()):
            packet.skip(str)
            packet.skip(12 * packet.count())
        packet.skip(12 * packet.count())
    size = (count := packet.count()) * struct.calcsize(BODY)
    if version >= SIZED and (stated := packet.count()) != size:
        raise DamagedPacketError(f"its {count} rigid bodies take {stated} bytes, not {size}")
    bodies = struct.iter_unpack(BODY, packet.take(size))
    packet.skip(max(packet.left, SHORTEST_TAIL) - 6)
    flags, _ = packet.read("<Hi")
    poses = {body: pose for body, *pose, tracked in bodies if tracked & IS_TRACKED}
    return number, poses, bool(flags & MODELS_CHANGED)


class NatNetClient:
    """The server says whether it multicasts, where to, and in which version."""

    def __init__(self, host: str, port: int) -> None:
        self.warnings: dict[str, str] = {}
        """By topic, what is amiss that does not stop it."""
        self._server, self._is_closed = (host, port), False
        self._sockets: list[socket.socket] = []  # for commands, and then for a multicast group
        self._info: ServerInfo | None = None
        self._names: dict[int, str] = {}
        self._wants_names = True
        self._frame_number = self._last_frame = self._last_request = -math.inf

    def frames(self) -> Iterator[Frame]:
        """Until it is closed. Of several that come at once, only the newest can be dated, and is given."""
        try:
            self._open()
            while not self._is_closed:
                if time.monotonic() > self._last_request + REQUEST_PERIOD:
                    self._request()
                frames = [
                    frame for datagram in self._receive() if (frame := self._take(datagram)) is not None
                ]
                yield from frames[-1:]
            self._send(DISCONNECT)
        finally:
            for each in self._sockets:
                each.close()

    def close(self) -> None:
        self._is_closed = True

    def advice(self) -> str:
        """What to check when no rigid body comes."""
        if not self._info:
            return "Check the address, the firewall, and that streaming is enabled in Motive."
        if self._info.group and self._last_frame < 0:
            address, port = self._info.group
            return (
                f"It answers, but its multicast to {address}:{port} does not arrive. Open that port in the "
                "firewall, or choose unicast in Motive's streaming settings."
            )
        return "It answers. Check that Motive is live, and streams rigid bodies that the cameras see."

    def _open(self) -> None:
        self._server = socket.gethostbyname(self._server[0]), self._server[1]
        # A laptop has several networks: use the one that leads to the server.
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
            route.connect(self._server)
            self._interface = route.getsockname()[0]
        self._new_socket().bind((self._interface, 0))

    def _new_socket(self) -> socket.socket:
        self._sockets.append(new := socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        new.setblocking(False)
        return new

    def _request(self) -> None:
        """Whatever is still needed, since any datagram may be lost, and Motive may have been restarted."""
        self._last_request = now = time.monotonic()
        if not self._info or now > self._last_frame + LONGEST_SILENCE:
            self._send(CONNECT, HELLO)
        elif not self._info.group:
            self._send(KEEP_ALIVE)
        if self._info and self._wants_names:
            self._send(REQUEST_MODELS)

    def _send(self, kind: int, payload: bytes = b"") -> None:
        with contextlib.suppress(OSError):  # a network that is down may come back
            self._sockets[0].sendto(struct.pack("<HH", kind, len(payload)) + payload, self._server)

    def _receive(self) -> list[bytes]:
        datagrams = []
        for each in select.select(self._sockets, [], [], 0.05)[0]:
            with contextlib.suppress(BlockingIOError, ConnectionError):
                for _ in range(LARGEST_BACKLOG):
                    datagram, (sender, _) = each.recvfrom(LARGEST_DATAGRAM)
                    if sender == self._server[0]:  # the lab next door may multicast to the same group
                        datagrams.append(datagram)
        return datagrams

    def _take(self, datagram: bytes) -> Frame | None:
        try:
            kind, payload = open_packet(datagram)
            if kind == SERVER_INFO:
                self._meet(read_server_info(payload))
            elif kind == MODELS and self._info:
                self._names, self._wants_names = read_models(payload, self._info.version), False
            elif kind == FRAME and self._info:
                return self._named(*read_frame(payload, self._info.version))
        except DamagedPacketError as error:
            kinds = {SERVER_INFO: "greeting", MODELS: "list of models", FRAME: "frame"}
            what = kinds.get(int.from_bytes(datagram[:2], "little"), "packet")
            version = f" {_dotted(self._info.version)}" if self._info else ""
            self.warnings["damage"] = f"Motive sent a damaged NatNet{version} {what}: {error}."
        return None

    def _meet(self, info: ServerInfo) -> None:
        if info.version > NEWEST:
            self.warnings["version"] = (
                f"Motive speaks NatNet {_dotted(info.version)}, which is newer than saloc-torch knows. "
                f"It is read as {_dotted(NEWEST)}."
            )
        if info != self._info and len(self._sockets) > 1:
            self._sockets.pop().close()
        if info != self._info and info.group:
            address, port = info.group
            member, request = self._new_socket(), b"".join(map(socket.inet_aton, (address, self._interface)))
            member.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # other programs may listen too
            member.bind((self._interface if sys.platform == "win32" else address, port))
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        self._info, self._wants_names = info, True  # a restart may renumber the bodies
        self._send(REQUEST_MODELS)

    def _named(self, number: int, poses: dict[int, list[float]], has_changed: bool) -> Frame | None:
        if 0 <= self._frame_number - number < OVERTAKEN:
            return None  # a duplicate would pass for a frozen body
        self._frame_number, self._last_frame = number, time.monotonic()
        self._wants_names |= has_changed or not poses.keys() <= self._names.keys()
        if self._wants_names and not self._names:
            return None
        return {self._names[body]: pose for body, pose in poses.items() if body in self._names}


def _dotted(version: Version) -> str:
    return ".".join(map(str, version))
