"""A file on its way to a reader, with the first looks at it that the readers share."""

import contextlib
import stat
from collections.abc import Generator, Sequence
from functools import cached_property
from pathlib import Path

from saloc_torch import errors
from saloc_torch.tracks.recording import UnreadableError
from saloc_torch.tracks.table.decoding import Block, Line, detect_encoding, read_blocks
from saloc_torch.tracks.table.layout import Layout, find_layout, take_head
from saloc_torch.tracks.table.splitting import join_quoted


class Source:
    def __init__(self, path: Path, column_names: Sequence[str] = ()) -> None:
        self.path, self._column_names = path, column_names
        self.start = b""
        """The first bytes; none for a folder."""
        if stat.S_ISREG(path.stat().st_mode):
            with path.open("rb") as file:
                self.start = file.read(4096)
        elif not path.is_dir():
            raise UnreadableError("this is a pipe or device, not a file.")
        self.encoding = detect_encoding(self.start)
        """None if the file is not text."""

    def check_size(self) -> None:
        """For the formats that are read whole."""
        if self.path.stat().st_size > errors.MAX_FILE_BYTES:
            raise UnreadableError(
                f"the file is larger than the {errors.MAX_FILE_BYTES >> 20} MiB allowed for a track; "
                "keep fewer rows or columns."
            )

    def blocks(self) -> contextlib.closing[Generator[Block, None, None]]:
        self.check_size()
        return contextlib.closing(read_blocks(self.path, self.encoding or "utf-8"))

    @cached_property
    def head(self) -> list[Line]:
        """The first lines that are not blank."""
        with self.blocks() as blocks:
            return take_head(
                join_quoted(line for block in blocks for line in block.lines() if line.text.strip())
            )

    @cached_property
    def table(self) -> Layout:
        """The layout of a file that holds one table."""
        return find_layout(self.head, self._column_names)
