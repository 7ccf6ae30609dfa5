"""A table of a report, which is shown in its page and written as LaTeX."""

from collections.abc import Sequence
from typing import Literal, NamedTuple


class Cell(NamedTuple):
    text: str
    style: Literal["", "strong", "flagged"] = ""


class ReportTable(NamedTuple):
    title: str
    note: str
    """The rest of the caption: what a cell is."""
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    numbers: bool
    """Whether each row is a name and then numbers, rather than prose."""
