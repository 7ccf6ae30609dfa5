"""Opens a bag, whole or cut short, and gives the raw messages of one topic."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from saloc_torch.tracks.formats.rosbag.scanning import (
    DAMAGE,
    MCAP_MAGIC,
    SQLITE_MAGIC,
    CompressedError,
    Message,
    Topic,
    Walk,
    ends_within_page,
)
from saloc_torch.tracks.recording import UnreadableError

INDEX = "metadata.yaml"
ROS1, MCAP, SQLITE = "a ROS 1 bag", "a ROS 2 bag (MCAP)", "a ROS 2 bag (SQLite)"
_PART = re.compile(r"(?P<bag>[^.].*?)(_(?P<number>\d+))?\.(db3|mcap)(\.zstd)?")


def kind_of(start: bytes) -> str | None:
    kinds = {b"#ROSBAG V": ROS1, MCAP_MAGIC: MCAP, SQLITE_MAGIC: SQLITE}
    return next((kind for magic, kind in kinds.items() if start.startswith(magic)), None)


def bag_files(folder: Path) -> list[Path]:
    """The files of the ROS 2 bag in a folder, in order; none if the folder is not one bag."""
    parts = {file: match for file in folder.iterdir() if (match := _PART.fullmatch(file.name))}
    # A recorder writes the index as it stops. Without one, it takes `name_0`, `name_1` and so on.
    bags = {match["bag"] if match["number"] else None for match in parts.values()}
    if not _has_index(folder) and (len(bags) > 1 or None in bags):
        return []
    return sorted(parts, key=lambda file: (int(parts[file]["number"] or 0), file.name))


def is_bag_folder(folder: Path) -> bool:
    """Whether the folder is one bag, rather than a collection that has a bag's file in it."""
    files = bag_files(folder)
    return bool(files) and (_has_index(folder) or files[0].name.startswith(folder.resolve().name + "_"))


def _has_index(folder: Path) -> bool:
    return any(b"rosbag2_bagfile_information" in index.read_bytes() for index in folder.glob(INDEX))


class Bag:
    """Through rosbags if it can open the bag, and else by walking through what there is."""

    def __init__(self, path: Path) -> None:
        self._path, self._files = path, bag_files(path) if path.is_dir() else [path]
        with self._files[0].open("rb") as file:
            self.description = kind_of(file.read(len(SQLITE_MAGIC))) or "a ROS 2 bag"
        self.warnings: list[str] = []
        self.is_cut_short = False
        self._reader = self._open()
        if self._reader:
            connections = [connection for connection in self._reader.connections if connection.msgcount]
            found = [self._topic(connection) for connection in connections]
        else:
            found = list({topic: None for topic, _, _ in self._walk(None)})
        self.topics = list({topic.name: topic for topic in found}.values())
        """Those that have messages."""
        if not self.topics and self.is_cut_short:
            raise UnreadableError(
                f"this seems to be {self.description}, but it is cut short or damaged before any message."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._reader:
            self._reader.close()

    def messages(self, topic: Topic) -> Iterator[tuple[int, bytes]]:
        """The nanoseconds at which each was recorded, and its bytes."""
        if not self._reader or (self.description in (ROS1, MCAP) and self._is_uncompressed()):
            yield from (
                (time, data) for found, time, data in self._walk(topic.name) if found.name == topic.name
            )
            return
        connections = [
            connection for connection in self._reader.connections if connection.topic == topic.name
        ]
        try:
            yield from ((time, data) for _, time, data in self._reader.messages(connections))
        except Exception:  # each storage and compression has errors of its own
            self._note_damage()

    def _open(self) -> Any:
        from rosbags import rosbag1, rosbag2

        if self._path.is_dir() and not _has_index(self._path):
            self.warnings.append(f"The bag has no {INDEX}, so its recording may have been cut short.")
        if any(file.with_name(f"{file.name}-wal").exists() or ends_within_page(file) for file in self._files):
            return None
        try:
            reader = (rosbag1 if self.description == ROS1 else rosbag2).Reader(self._path)
            reader.open()
        except Exception:  # the walk finds out whether that is damage, or only a form that rosbags refuses
            if self._path.is_dir() and _has_index(self._path):
                self.warnings.append(f"The bag does not match its {INDEX}, so parts of it may be missing.")
            return None
        return reader

    def _topic(self, connection: Any) -> Topic:
        kind = connection.msgtype.replace("/msg/", "/")
        return Topic(connection.topic, kind, connection.msgdef.data, self.description == ROS1)

    def _is_uncompressed(self) -> bool:
        try:
            next(Walk(None, decompress=False).messages(self._files[0]), None)
        except (CompressedError, *DAMAGE):
            return False
        return not getattr(self._reader, "compression_mode", None)

    def _walk(self, wanted: str | None) -> Iterator[Message]:
        for file in self._files:
            try:
                yield from Walk(wanted).messages(file)
            except DAMAGE:
                self._note_damage()

    def _note_damage(self) -> None:
        if not self.is_cut_short:
            self.warnings.append("The bag is cut short or damaged; this is what could be read.")
        self.is_cut_short = True
