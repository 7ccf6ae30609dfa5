"""What stops the reading of a file."""


class UnreadableError(Exception):
    """A cause and the line that shows it; `read_track` adds the path."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def shown(text: str, most: int = 40) -> str:
    """Text from the file, made safe and short enough for a message."""
    printable = "".join(char if char.isprintable() else " " for char in text.strip()[:most])
    return printable + ("..." if len(text.strip()) > most else "")
