"""What a column's name says: a time, an axis, a unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from saloc_torch.tracks.units import SECONDS, unit_named

MAX_NAME_LENGTH = 200
XYZ = re.compile(r"(?<![^_])[xyz]|[xyz](?![^_\d])")
COMPASS = re.compile(
    r"(?:(?<![^_])(?:[xyz]_)?|(?<=^p)|(?<=pos))"
    r"(?:(?P<x>n|north(ing)?)|(?P<y>e|east(ing)?)|(?P<z>d|down|u|up))(?![^_])"
)
GEODETIC = re.compile(r"(?:(?<![^_])|(?<=gps))(?:(?P<x>lat(itude)?)|(?P<y>lng|lon(g|gitude)?))(?![^_])")
_BRACKETED = re.compile(r"\[(?!\d)[^][]*\]|\([^()]*\)")
_NOT_A_UNIT = re.compile(r"|-|t|\d|utc|unix|epoch|east|north|up|world", re.IGNORECASE)
_PLAIN_TIME = re.compile(r"t|ts|time|time_?stamps?|date_?time")
_OTHER_TIME = re.compile(
    r"(.*_)?(time|times|(time)?stamp|elapsed|epoch|utc|date|zeit|temps|tiempo)(_.*)?|(sim|ros|unix)time|t_.*"
)
_UNITS_AFTER_AXIS = ("in", "px", "pixel", "pixels", "um", "μm", "deg")  # elsewhere, these mean other things
_GLUED_UNIT = re.compile(r"(time|timestamp)([mun]s|sec)|((?:pos)?[xyz])([mc]m)")


class Label(NamedTuple):
    text: str
    """As the file has it."""
    key: str
    """In lower case, without its unit, its words joined by underscores."""
    unit: str | None
    """A symbol if the unit is known, or else as the file has it."""


def numbered(column: int) -> Label:
    return Label(f"column {column + 1}", "", None)


def read_label(text: str, unit_below: str = "") -> Label:
    """The label of a column with this name, and with this cell in a row of units."""
    name = unicodedata.normalize("NFKC", text.strip()[:MAX_NAME_LENGTH]).strip("'").lower()
    unit = unit_below.strip("[]() \t\n")
    name = re.sub(r"state[ _]estimate(?:[ _](z)(?=[ _.][a-z]+$)(?![ _.][cm]?m$))?", r"stateestimate\1", name)
    if brackets := _BRACKETED.findall(name):
        name, unit = name.replace(brackets[-1], " "), brackets[-1][1:-1].strip() or unit
    words = re.findall(r"[^\W_]+", name)
    if words and (glued := _GLUED_UNIT.fullmatch(words[-1])):
        words[-1:] = filter(None, glued.groups())
    if _ends_in_unit(words):
        unit = words.pop()
        if words[-1:] == ["in"]:
            words.pop()
    unit = "" if _NOT_A_UNIT.fullmatch(unit) else unit_named(unit) or unit
    return Label(text.strip(), "_".join(words), unit or None)


def _ends_in_unit(words: list[str]) -> bool:
    if len(words) < 2:
        return any(len(word) > 2 and unit_named(word) for word in words)
    if words[-1] in _UNITS_AFTER_AXIS:
        return words[-2] in ("x", "y", "z")
    return unit_named(words[-1]) is not None


def time_columns(labels: Sequence[Label]) -> list[int]:
    """The columns whose names most plainly say time."""
    plain = [i for i, label in enumerate(labels) if _PLAIN_TIME.fullmatch(label.key)]
    return plain or [
        i
        for i, label in enumerate(labels)
        if _OTHER_TIME.fullmatch(label.key) or (not label.key and label.unit in SECONDS)
    ]


def vectors(labels: Sequence[Label], axis_names: re.Pattern[str] = XYZ) -> dict[str, dict[str, list[int]]]:
    """The columns of each axis, for each set of names that differ by the axis alone, such as `pos_*`."""
    found: dict[str, dict[str, list[int]]] = defaultdict(dict)
    for i, label in enumerate(labels):
        for axis in axis_names.finditer(label.key):
            pattern = f"{label.key[: axis.start()]}*{label.key[axis.end() :]}"
            found[pattern].setdefault(axis.lastgroup or axis[0], []).append(i)
    return {pattern: axes for pattern, axes in found.items() if "x" in axes and "y" in axes}
