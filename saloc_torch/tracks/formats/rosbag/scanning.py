"""Walks through a bag's records, for the two things that rosbags does not do.

It reads a file that was cut short and so has no index, and it steps over the images in an uncompressed
chunk instead of loading them. Each walk yields every message, with its bytes if its topic is wanted, and
raises one of `DAMAGE` where the file stops making sense.
"""

import bz2
import contextlib
import io
import sqlite3
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

DAMAGE = (EOFError, ValueError, KeyError, RuntimeError, struct.error, sqlite3.DatabaseError)
ROS1_MAGIC, MCAP_MAGIC, SQLITE_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", b"SQLite format 3\0"
BUFFER_BYTES = 1024  # a larger buffer would only fill with the image that follows


class Topic(NamedTuple):
    name: str
    type: str
    """As in ROS 1, such as nav_msgs/Odometry."""
    definition: str
    is_ros1: bool


Message = tuple[Topic, int, bytes]
"""With the nanoseconds at which it was recorded."""


class CompressedError(Exception):
    """The walk met a compressed chunk, and was told to leave those to rosbags and its index."""


class Walk:
    def __init__(self, wanted: str | None, decompress: bool = True) -> None:
        self._wanted, self._decompress = wanted, decompress
        self._topics: dict[int, Topic] = {}
        self._schemas: dict[int, tuple[str, str]] = {0: ("", "")}

    def messages(self, path: Path) -> Iterator[Message]:
        with path.open("rb", buffering=BUFFER_BYTES) as file:
            start, size = file.read(len(SQLITE_MAGIC)), path.stat().st_size
            if start.startswith(ROS1_MAGIC):
                file.seek(len(ROS1_MAGIC))
                yield from self._ros1(file, size)
            elif start.startswith(MCAP_MAGIC):
                file.seek(len(MCAP_MAGIC))
                yield from self._mcap(file, size, whole_file=True)
            else:
                yield from self._sqlite(path)
                if ends_within_page(path):
                    raise EOFError

    def _ros1(self, file: IO[bytes], size: int) -> Iterator[Message]:
        index_at, chunks_left = None, 0
        while file.tell() < size:
            header = _fields(_sized(file, size))
            length = int.from_bytes(_exactly(file, 4, size), "little")
            end = file.tell() + length
            match int.from_bytes(header["op"]):
                case 2:
                    seconds, nanoseconds = struct.unpack("<II", header["time"])
                    topic = self._topics[int.from_bytes(header["conn"], "little")]
                    yield topic, seconds * 10**9 + nanoseconds, self._data(topic, file, length, size)
                case 3:
                    index_at = int.from_bytes(header["index_pos"], "little")
                    chunks_left = int.from_bytes(header["chunk_count"], "little")
                case 5 if header["compression"] == b"none":
                    continue  # its records follow in place
                case 5:
                    # A recorder fills in the length as it ends the chunk.
                    chunk = self._unpacked(header["compression"].decode(), file, length or size, size)
                    yield from self._ros1(io.BytesIO(chunk), len(chunk))
                case 6:
                    chunks_left -= 1
                case 7:
                    about = _fields(_exactly(file, length, size))
                    name = "/" * header["topic"].startswith(b"/") + "/".join(
                        filter(None, header["topic"].decode().split("/"))
                    )
                    topic = Topic(name, about["type"].decode(), about["message_definition"].decode(), True)
                    self._topics[int.from_bytes(header["conn"], "little")] = topic
            file.seek(end)
        if file.tell() > size or index_at == 0 or chunks_left > 0:
            raise EOFError

    def _mcap(self, file: IO[bytes], size: int, whole_file: bool = False) -> Iterator[Message]:
        while file.tell() < size:
            operation, length = struct.unpack("<BQ", file.read(9))
            end = min(file.tell() + length, size + 1)
            match operation:
                case 2:  # the footer
                    return
                case 3:
                    (number,) = struct.unpack("<H", file.read(2))
                    name, encoding, text = (_sized(file, size).decode(errors="replace") for _ in range(3))
                    self._schemas[number] = name.replace("/msg/", "/"), text * encoding.endswith("msg")
                case 4:
                    number, schema = struct.unpack("<HH", file.read(4))
                    name, encoding = (_sized(file, size).decode() for _ in range(2))
                    self._topics[number] = Topic(name, *self._schemas[schema], encoding == "ros1")
                case 5:
                    number, _, received, _ = struct.unpack("<HIqq", file.read(22))
                    topic = self._topics[number]
                    yield topic, received, self._data(topic, file, length - 22, size)
                case 6:
                    file.seek(28, io.SEEK_CUR)
                    compression, (length,) = _sized(file, size).decode(), struct.unpack("<Q", file.read(8))
                    if not compression:
                        continue  # its records follow in place
                    chunk = self._unpacked(compression, file, length, size)
                    yield from self._mcap(io.BytesIO(chunk), len(chunk))
            file.seek(end)
        if whole_file or file.tell() > size:
            raise EOFError

    def _sqlite(self, path: Path) -> Iterator[Message]:
        # A recorder that crashed leaves its last messages in a journal, which `immutable` would pass over.
        mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "immutable=1"
        with contextlib.closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as base:
            base.execute(
                "PRAGMA writable_schema = ON"
            )  # or SQLite refuses a file that is shorter than it was
            definitions = {}
            with contextlib.suppress(sqlite3.OperationalError):  # bags before Iron have none
                definitions = dict(
                    base.execute("SELECT topic_type, encoded_message_definition FROM message_definitions")
                )
            wanted = -1
            for number, name, kind in base.execute("SELECT id, name, type FROM topics").fetchall():
                self._topics[number] = Topic(
                    name, kind.replace("/msg/", "/"), definitions.get(kind, ""), False
                )
                wanted = number if name == self._wanted else wanted
            query = "SELECT topic_id, timestamp, CASE topic_id WHEN ? THEN data ELSE x'' END FROM messages"
            for number, received, data in base.execute(query, [wanted]):
                yield self._topics[number], received, data

    def _data(self, topic: Topic, file: IO[bytes], length: int, size: int) -> bytes:
        return _exactly(file, length, size) if topic.name == self._wanted else b""

    def _unpacked(self, compression: str, file: IO[bytes], length: int, size: int) -> bytes:
        """As much of a compressed chunk as the file holds."""
        if not self._decompress:
            raise CompressedError
        from lz4.frame import LZ4FrameDecompressor  # type: ignore[import-untyped]

        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd

        kinds = {"bz2": bz2.BZ2Decompressor, "lz4": LZ4FrameDecompressor, "zstd": zstd.ZstdDecompressor}
        try:
            return kinds[compression]().decompress(file.read(min(length, size)))
        except (OSError, zstd.ZstdError) as error:
            raise ValueError from error


def ends_within_page(path: Path) -> bool:
    """Whether this is a database that was cut so, which SQLite makes up for with zeros and no error."""
    with path.open("rb") as file:
        start = file.read(18)
    return start.startswith(SQLITE_MAGIC) and bool(path.stat().st_size % (int.from_bytes(start[16:]) or 1))


def _exactly(file: IO[bytes], length: int, size: int) -> bytes:
    if not 0 <= length <= size - file.tell():
        raise EOFError
    return file.read(length)


def _sized(file: IO[bytes], size: int) -> bytes:
    return _exactly(file, int.from_bytes(_exactly(file, 4, size), "little"), size)


def _fields(header: bytes) -> dict[str, bytes]:
    """The `name=value` fields of a ROS 1 record."""
    fields, at = {}, 0
    while at < len(header):
        end = at + 4 + int.from_bytes(header[at : at + 4], "little")
        name, _, value = header[at + 4 : end].partition(b"=")
        fields[name.decode()], at = value, end
    return fields
