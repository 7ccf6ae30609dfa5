"""Chooses the columns that hold the time and the position."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from saloc_torch.errors import unknown_name
from saloc_torch.tracks.reader.header import Header
from saloc_torch.tracks.reader.labels import Label, read_label, time_columns, vectors
from saloc_torch.tracks.reader.problem import UnreadableError, shown
from saloc_torch.tracks.reader.splitting import SPACES
from saloc_torch.tracks.reader.table import Table
from saloc_torch.tracks.reader.units import unit_named
from saloc_torch.tracks.reader.unnamed import unnamed_columns

ASK = "name the time, x, y and z columns with --track.columns"
_POSITION = re.compile(
    r"[pt]?_?\*|p_.*|stateestimatez?_\*|kalman_state\*"
    r"|(.*_)?\*?(pos|pose|position|loc|location|translation)(_?\*|_.*)?"
)
_NOT_POSITION = re.compile(
    r"(.*_)?\*?([vaqwgfd]|(lin|ang)?vel(ocity)?|speed|acc(el|eleration)?|gyro?|mag|quat(ernion)?|orientation"
    r"|rot(ation)?|twist|angular|omega|rate|force|torque|bias|err(or)?|std|sigma|varp?|cov)(\*?_.*|\*)?"
)
_HEIGHT = re.compile(r"height|alt|altitude|(p|pos|position)?_?z(_?(pos|position|coord|coordinate))?")


class Columns(NamedTuple):
    times: list[int]
    """Each column that may be the time."""
    position: list[int]
    warning: str | None = None


def choose_columns(table: Table, wanted: Sequence[str]) -> Columns:
    """The columns that the user names, or else those that the file leaves no doubt about."""
    if wanted:
        time, *position = chosen = [_named_column(table, name) for name in wanted]
        if len(set(chosen)) < len(chosen):
            raise UnreadableError("--track.columns names one column twice.")
        return Columns([time], position)
    if not table.header:
        time, *position = unnamed_columns(table)
        doubt = "With no header, the three columns are read as time, x and y. If not, set --track.columns."
        return Columns([time], position, doubt if len(position) == 2 else None)
    _check_fit(table, table.header)
    position = _position_columns(table.header)
    if not (times := time_columns(table.header.labels)):
        raise UnreadableError(f"no time column among {_listed(table.header)}; {ASK}.", table.header.line)
    return Columns(times, position)


def label_of(table: Table, column: int) -> Label:
    """The column's label; one that gives its number if the header does not name it for certain."""
    header = table.header
    if header and _aligned(table, header) and column < len(header.labels) and header.labels[column].text:
        return header.labels[column]
    return Label(f"column {column + 1}", "", None)


def _aligned(table: Table, header: Header) -> bool:
    unnamed = table.value_width - len(header.labels)
    if unnamed < 0:
        return header.fits or table.separator != SPACES or _only_a_remark_follows(header, table.value_width)
    # One name too few may be for an index in front; more, for decimal commas between commas.
    has_points = any("." in cell for row in table.rows for cell in row.cells)
    return unnamed == 0 or (unnamed > 1 and (has_points or table.separator != ","))


def _only_a_remark_follows(header: Header, width: int) -> bool:
    """Between spaces, extra words may be parts of names, unless time, x and y come before them all."""
    leading, extra = header.labels[:3], header.labels[width:]
    return (
        time_columns(leading) == [0]
        and bool(vectors(leading))
        and not any(unit_named(label.text.strip("[]()")) or label.key == "z" for label in extra)
    )


def _check_fit(table: Table, header: Header) -> None:
    if not _aligned(table, header):
        raise UnreadableError(
            f"the header has {len(header.labels)} names but the rows have {table.value_width} values; "
            "mend it, or number the time, x, y and z columns, as in --track.columns 1,2,3,4.",
            header.line,
        )


def _listed(header: Header) -> str:
    return shown(", ".join(label.text for label in header.labels), 160)


def _named_column(table: Table, name: str) -> int:
    if re.fullmatch("[0-9]{1,9}", name):
        if not 1 <= int(name) <= table.width:
            raise UnreadableError(f"--track.columns asks for column {name}; there are 1 to {table.width}.")
        return int(name) - 1
    if not (header := table.header):
        raise UnreadableError("no header names the columns; number them, as in --track.columns 1,2,3,4.")
    _check_fit(table, header)
    key = read_label(name).key
    found = [i for i, label in enumerate(header.labels) if label.text == name]
    found = found or [i for i, label in enumerate(header.labels) if key and label.key == key]
    if not found:
        known = [shown(label.text) for label in header.labels[:40] if label.text]
        raise UnreadableError(f"--track.columns: {unknown_name('column', name, known)}", header.line)
    if len(found) > 1:
        raise UnreadableError(
            f"columns {found[0] + 1} and {found[1] + 1} are both {name!r}; give --track.columns a number.",
            header.line,
        )
    return found[0]


def _position_columns(header: Header) -> list[int]:
    labels = header.labels
    found = {name: axes for name, axes in vectors(labels).items() if not _NOT_POSITION.fullmatch(name)}
    if "target_*" in found and "pursuer_*" in found:  # a run's trace.csv
        found = {"target_*": found["target_*"]}
    if "stateestimate_*" in found:  # the Crazyflie logs this same estimate under other names too
        found = {
            name: axes for name, axes in found.items() if name not in ("stateestimatez_*", "kalman_state*")
        }
    if not any("target" in name for name in found):
        found = {name: axes for name, axes in found.items() if _POSITION.fullmatch(name)} or found
    if not found:
        if any(label.key in ("lat", "latitude") for label in labels):
            raise UnreadableError(
                "latitude and longitude must be converted to x and y in metres.", header.line
            )
        raise UnreadableError(f"no x and y columns among {_listed(header)}; {ASK}.", header.line)
    axes = next(iter(found.values()))
    heights = axes.get("z") or [i for i, label in enumerate(labels) if _HEIGHT.fullmatch(label.key)]
    for rivals in ([i for other in found.values() for i in other["x"]], axes["y"], heights):
        if len(rivals) > 1:
            names = " or ".join(f"{shown(labels[i].text)} (column {i + 1})" for i in rivals[:4])
            raise UnreadableError(f"the position may be {names}; {ASK}.", header.line)
    return axes["x"] + axes["y"] + heights
