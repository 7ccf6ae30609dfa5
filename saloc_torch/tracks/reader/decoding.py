"""From a file's bytes to numbered lines of text."""

import codecs
import stat
from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

from saloc_torch import limits
from saloc_torch.tracks.reader.problem import UnreadableError

MAX_LINE_LENGTH = 1 << 20
TAIL_BYTES = 1 << 18
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
BINARY_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "a gzip archive",
    b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "a ROS bag",
    b"\x93NUMPY": "a NumPy array",
}
# Digits and separators are the same in every legacy code page, so which one it was changes no number.
LATIN_FALLBACK = "saloc-latin-fallback"


def _as_latin(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(LATIN_FALLBACK, _as_latin)


class Line(NamedTuple):
    number: int
    text: str


def detect_encoding(path: Path) -> str:
    """The file's encoding. Refuses what is too large, or no text file."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise UnreadableError(f"this is a {'folder' if path.is_dir() else 'pipe or device'}, not a file.")
    if status.st_size > limits.MAX_FILE_BYTES:
        raise UnreadableError(
            f"the file is larger than the {limits.MAX_FILE_BYTES >> 20} MiB allowed for a track; "
            "keep fewer rows or columns."
        )
    with path.open("rb") as file:
        start = file.read(4096)
    for magic, kind in BINARY_FORMATS.items():
        if start.startswith(magic):
            raise UnreadableError(f"this is {kind}; save the track as CSV.")
    for encoding in WIDE_ENCODINGS:
        text = start.decode(encoding, "replace")
        if text.startswith("\ufeff") or sum("\t" <= char <= "~" for char in text) > 0.7 * len(text):
            return encoding
    if sum(0 < byte < 9 or 13 < byte < 26 for byte in start) > 0.02 * len(start):
        raise UnreadableError("this is not a text file; save the track as CSV.")
    return "utf-8"


def read_lines(path: Path, encoding: str) -> Generator[Line, None, None]:
    """Each line that is not blank, with its line end if it has one."""
    with path.open(encoding=encoding, errors=LATIN_FALLBACK) as file:
        for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_LENGTH), ""), start=1):
            if len(text) == MAX_LINE_LENGTH:
                raise UnreadableError(f"a line may hold at most {MAX_LINE_LENGTH:,} characters.", number)
            if (text := text.replace("\0", "").replace("\ufeff", "")).strip():
                yield Line(number, text)


def last_lines(path: Path, encoding: str) -> list[str]:
    """A few whole lines from the end of a large file; none from a small one."""
    start = (path.stat().st_size - TAIL_BYTES) // 4 * 4
    if start <= 0:
        return []
    with path.open("rb") as file:
        file.seek(start)
        return file.read(TAIL_BYTES).decode(encoding, LATIN_FALLBACK).splitlines()[1:-1][-5:]
