"""From a file's bytes to numbered lines of text."""

import codecs
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import NamedTuple

from saloc_torch.tracks.recording import UnreadableError

MAX_LINE_LENGTH = 1 << 20
MAX_LINES_IN_CELL = 10
BLOCK_CHARACTERS = 1 << 18
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Digits and separators are the same in every legacy code page, so which one it was changes no number.
LATIN_FALLBACK = "saloc-latin-fallback"


def _as_latin(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(LATIN_FALLBACK, _as_latin)


class Line(NamedTuple):
    number: int
    text: str


class Block(NamedTuple):
    """Lines that follow one another, without their line ends."""

    first: int
    texts: list[str]
    unended: bool = False
    """Whether the last one has no line end, as in a file that is cut short."""

    def lines(self) -> Iterator[Line]:
        """With their line ends."""
        without = self.first + len(self.texts) - self.unended
        return (Line(i, text + "\n" * (i != without)) for i, text in enumerate(self.texts, self.first))


def detect_encoding(start: bytes) -> str | None:
    """The encoding of a file that starts so; None if it is no text."""
    for encoding in WIDE_ENCODINGS:
        text = start.decode(encoding, "replace")
        if text.startswith("\ufeff") or sum("\t" <= char <= "~" for char in text) > 0.7 * len(text):
            return encoding
    return None if sum(0 < byte < 9 or 13 < byte < 26 for byte in start) > 0.02 * len(start) else "utf-8"


def read_blocks(path: Path, encoding: str) -> Generator[Block, None, None]:
    """The whole file, a few thousand lines at a time."""
    first = 1
    with path.open(encoding=encoding, errors=LATIN_FALLBACK) as file:
        while text := file.read(BLOCK_CHARACTERS) + file.readline(MAX_LINE_LENGTH):
            for _ in range(MAX_LINES_IN_CELL):
                if '"' in text and text.count('"') % 2:  # a quoted cell runs on
                    text += file.readline(MAX_LINE_LENGTH)
            texts = text.removesuffix("\n").replace("\0", "").replace("\ufeff", "").split("\n")
            if len(text) >= MAX_LINE_LENGTH and len(longest := max(texts, key=len)) >= MAX_LINE_LENGTH:
                line = first + texts.index(longest)
                raise UnreadableError(f"a line may hold at most {MAX_LINE_LENGTH:,} characters.", line)
            yield Block(first, texts, not text.endswith("\n"))
            first += len(texts) - (not text.endswith("\n"))  # a line of NULs may run on
