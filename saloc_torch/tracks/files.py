"""Which files make up a track, and which tracks a folder holds."""

import contextlib
import re
from pathlib import Path

from saloc_torch.errors import SalocError
from saloc_torch.tracks.formats import kitti
from saloc_torch.tracks.formats.rosbag.storage import INDEX, bag_files, is_bag_folder
from saloc_torch.tracks.recording import UnreadableError
from saloc_torch.tracks.source import Source

SUFFIXES = (".csv", ".tsv", ".tum", ".gpx", ".npy", ".ulg", ".bag", ".active", ".db3", ".mcap")
# Notes have these suffixes too, so such a file counts only if it holds rows of numbers.
DOUBTFUL_SUFFIXES = (".txt", ".dat", ".log")
_SIDE_FILE = re.compile(r"(readme|licen[cs]e|calib)([_. -].*)?|times", re.IGNORECASE)


def track_files(path: str | Path) -> list[Path]:
    """Every file that reading the track at `path` depends on. For most, that is the file alone."""
    path = Path(path)
    files = [*path.glob(INDEX), *bag_files(path)] if path.is_dir() else [path]
    with contextlib.suppress(OSError, UnreadableError):  # reading it will say what is wrong
        if path.is_file() and (times := kitti.times_file(path)) and kitti.recognises(Source(path)):
            files.append(times)
    journals = [file.with_name(f"{file.name}-wal") for file in files]
    return files + [journal for journal in journals if journal.is_file()]


def find_tracks(folder: str | Path) -> list[Path]:
    """The tracks under a folder at any depth, sorted. The folder of a ROS 2 bag is one track."""
    try:
        return _find(Path(folder), frozenset())
    except OSError as error:
        raise SalocError(f"Cannot read {error.filename}: {error.strerror}.") from None


def _find(folder: Path, above: frozenset[Path]) -> list[Path]:
    if folder.resolve() in above:  # a link that leads back up
        return []
    if is_bag_folder(folder):
        return [folder]
    found = []
    for entry in sorted(entry for entry in folder.iterdir() if not entry.name.startswith(".")):
        if entry.is_dir():
            found += _find(entry, above | {folder.resolve()})
        elif _is_track(entry):
            found.append(entry)
    return found


def _is_track(file: Path) -> bool:
    suffix = file.suffix.lower()
    if suffix not in SUFFIXES + DOUBTFUL_SUFFIXES or _SIDE_FILE.fullmatch(file.stem) or not file.is_file():
        return False
    try:
        return suffix in SUFFIXES or 2 * len((source := Source(file)).table.rows) > len(source.head)
    except UnreadableError:
        return False
