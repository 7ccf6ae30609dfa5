"""Which files make up a track, and which tracks a folder holds."""

import re
from pathlib import Path

from saloc_torch.errors import SalocError

BAG_INDEX = "metadata.yaml"
SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tum", ".gpx", ".npy", ".ulg", ".bag", ".db3", ".mcap")
_SIDE_FILE = re.compile(r"(readme|licen[cs]e|calib)([_. -].*)?|(.*[_.-])?times", re.IGNORECASE)


def times_file(poses: Path) -> Path | None:
    """The file of times that lies beside a file of KITTI poses, if there is one."""
    beside = (poses.with_name(name) for name in (f"{poses.stem}_times.txt", "times.txt"))
    return next((path for path in beside if path != poses and path.is_file()), None)


def track_files(path: str | Path) -> list[Path]:
    """Every file that reading the track at `path` depends on."""
    path = Path(path)
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
    return [path, *filter(None, [times_file(path)])]


def find_tracks(folder: str | Path) -> list[Path]:
    """The tracks under a folder at any depth, sorted. The folder of a ROS 2 bag is one track."""
    folder = Path(folder)
    if (folder / BAG_INDEX).is_file():
        return [folder]
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise SalocError(f"Cannot read {folder}: {error.strerror}.") from None
    found = []
    for entry in entries:
        if entry.is_dir():
            found += find_tracks(entry)
        elif entry.suffix.lower() in SUFFIXES and not _SIDE_FILE.fullmatch(entry.stem):
            found.append(entry)
    return found
