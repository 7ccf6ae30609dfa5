"""Chooses the columns that hold the time and the position, by their names or by what they hold."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.errors import unknown_name
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import ASSUMED, Frame, UnreadableError, choose, shown
from saloc_torch.tracks.table.labels import COMPASS, GEODETIC, XYZ, Label, read_label, time_columns, vectors

ASK = "name the time, x, y and z columns with --track.columns"
ASK_RATE = "give the frames a second with --track.rate"
_POSITION = re.compile(
    r"[pt]?_?\*|p_.*|stateestimatez?_\*|kalman_state\*"
    r"|(.*_)?\*?(pos|pose|position|loc|location|translation)(_?\*|_.*)?"
)
_NOT_POSITION = re.compile(
    r"(.*_)?\*?([vaqwgfd]|(lin|ang)?vel(ocity)?|speed|acc(el|eleration)?|gyro?|mag|quat(ernion)?|orientation"
    r"|rot(ation)?|twist|angular|omega|rate|force|torque|bias|err(or)?|std|sigma|varp?|cov)(\*?_.*|\*)?"
)
_HEIGHT = re.compile(r"height|alt|altitude|(p|pos|position)?_?z(_?(pos|position|coord|coordinate))?")
_ALTITUDE = re.compile(r"(.*_|gps)?(alt|altitude|ele|elevation|height)(_.*)?|h|h?msl")
_DEGREES = re.compile(r"deg|°|wgs|dd|decimal|n$", re.IGNORECASE)
_FRAME_NUMBER = re.compile(r"(frame|sample|index|step)s?(_?(no|nr|num|number|id|index))?")


class Columns(NamedTuple):
    times: list[int]
    """Each column that may be the time; none if the rows are to be counted."""
    position: list[int]
    frame: Frame = ASSUMED
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    body: int | None = None
    """The column that numbers the bodies, in a table with no header."""


def named_columns(labels: Sequence[Label], width: int, options: TrackOptions, line: int | None) -> Columns:
    """The columns that the user names."""
    time, *position = chosen = [_named(labels, width, name, line) for name in options.column_names]
    if len(set(chosen)) < len(chosen):
        raise UnreadableError("--track.columns names one column twice.")
    notes = ["Columns: as named (--track.columns)"]
    own = [labels[i] if i < len(labels) else read_label("") for i in position]
    for axes in _vectors(own[:2], GEODETIC).values():
        position[:2] = position[axes["x"][0]], position[axes["y"][0]]
        return Columns([time], position, Frame("wgs84", "the header"), notes)
    compass = next(iter(_vectors(own[:2], COMPASS).values()), None)
    if len(own) == 3 and _is_down(own[2]) and (compass or "down" in own[2].key):
        north_first = compass and compass["x"] == [0]
        return Columns(
            [time], position, Frame("ned" if north_first else "east-north-down", "the header"), notes
        )
    return Columns([time], position, ASSUMED, notes)


def _named(labels: Sequence[Label], width: int, name: str, line: int | None) -> int:
    if re.fullmatch("[0-9]{1,9}", name):
        if not 1 <= int(name) <= width:
            raise UnreadableError(f"--track.columns asks for column {name}; there are 1 to {width}.")
        return int(name) - 1
    if not labels:
        raise UnreadableError("no header names the columns; number them, as in --track.columns 1,2,3,4.")
    key = read_label(name).key
    found = [i for i, label in enumerate(labels) if label.text == name]
    found = found or [i for i, label in enumerate(labels) if key and label.key == key]
    if not found:
        known = [shown(label.text) for label in labels[:40] if label.text]
        raise UnreadableError(f"--track.columns: {unknown_name('column', name, known)}", line)
    if len(found) > 1:
        raise UnreadableError(
            f"columns {found[0] + 1} and {found[1] + 1} are both {name!r}; give --track.columns a number.",
            line,
        )
    return found[0]


def labelled_columns(labels: Sequence[Label], options: TrackOptions, line: int | None) -> Columns:
    """The columns that the labels leave no doubt about."""
    names = shown(", ".join(label.text for label in labels), 160)
    # Beside latitude and longitude, north and east may be those of the wind.
    is_local = any(map(_POSITION.fullmatch, _vectors(labels, COMPASS)))
    for axis_names in (XYZ, COMPASS, GEODETIC) if is_local else (XYZ, GEODETIC, COMPASS):
        if found := _vectors(labels, axis_names):
            break
    else:
        raise UnreadableError(f"no x and y columns among {names}; {ASK}.", line)
    bodies = {re.sub(r"_?(pos|position)?_?\*", "", name).strip("_") or name: name for name in found}
    notes = []
    if options.body and len(bodies) > 1:
        body, note = choose("body", bodies, read_label(options.body).key or options.body)
        found, notes = {bodies[body]: found[bodies[body]]}, [note]
    position, frame = _position(labels, _likeliest(found), line), ASSUMED
    if axis_names is GEODETIC:
        frame = Frame("wgs84", "the header")
        position += [i for i, label in enumerate(labels) if _ALTITUDE.fullmatch(label.key)][
            : 3 - len(position)
        ]
    elif len(position) == 3 and axis_names is COMPASS and _is_down(labels[position[2]]):
        frame = Frame("ned", "the header")
    elif axis_names is COMPASS:
        position[:2], frame = position[1::-1], Frame("enu", "the header")
    if not (times := time_columns(labels)):
        if not options.rate:
            raise UnreadableError(f"no time column among {names}; {ASK}, or {ASK_RATE}.", line)
        times = [i for i, label in enumerate(labels) if _FRAME_NUMBER.fullmatch(label.key)][:1]
    return Columns(times, position, frame, notes)


def _vectors(labels: Sequence[Label], axis_names: re.Pattern[str]) -> dict[str, dict[str, list[int]]]:
    """Those that may be positions."""
    found = vectors(labels, axis_names)
    if axis_names is GEODETIC:  # not in radians, nor lateral and longitudinal metres
        found = {
            name: axes
            for name, axes in found.items()
            if "_rad" not in name and _DEGREES.match(labels[axes["x"][0]].unit or "deg")
        }
    return {name: axes for name, axes in found.items() if not _NOT_POSITION.fullmatch(name)}


def _is_down(label: Label) -> bool:
    return bool(re.fullmatch(r"(.*_)?down(_.*)?|(p|pos_?|position_)?d", label.key))


def _likeliest(found: dict[str, dict[str, list[int]]]) -> list[dict[str, list[int]]]:
    if "target_*" in found and "pursuer_*" in found:  # a run's trace.csv
        return [found["target_*"]]
    names = list(found)
    if "stateestimate_*" in found:  # the Crazyflie logs this same estimate under other names too
        names = [name for name in names if name not in ("stateestimatez_*", "kalman_state*")]
    if not any("target" in name for name in names):
        names = [name for name in names if _POSITION.fullmatch(name)] or names
    return [found[name] for name in names]


def _position(labels: Sequence[Label], found: list[dict[str, list[int]]], line: int | None) -> list[int]:
    axes = found[0]
    heights = axes.get("z") or [i for i, label in enumerate(labels) if _HEIGHT.fullmatch(label.key)]
    for rivals in ([i for other in found for i in other["x"]], axes["y"], heights):
        if len(rivals) > 1:
            names = " or ".join(f"{shown(labels[i].text)} (column {i + 1})" for i in rivals[:12])
            pick = ", or pick one with --track.body" * (len(found) > 1)
            raise UnreadableError(f"the position may be {names}; {ASK}{pick}.", line)
    return axes["x"] + axes["y"] + heights


def unnamed_columns(
    first_rows: Array, width: int, options: TrackOptions, line: int | None, dated: bool = False
) -> Columns:
    """The columns of `t x y`, `t x y z`, that and a quaternion as in TUM, or `frame id x y` as in ETH."""
    doubts = ["With no header, the three columns are read as time, x and y. If not, set --track.columns."]
    doubts *= width == 3
    rows = first_rows[np.isfinite(first_rows[:, :4]).all(axis=1)]
    if width == 4 and not dated and are_ids(rows[:, 1]) and (rows[:, 2:] % 1).any():
        shared_times = len(np.unique(rows[:, :2], axis=0)) - len(np.unique(rows[:, 0]))
        in_frames = not (rows[:, 0] % 1).any()
        if shared_times >= 5 or (in_frames and options.rate):
            doubt = "With no header, the columns are read as time, id, x and y. If not, set --track.columns."
            return Columns([0], [2, 3], warnings=[doubt] * (shared_times < 5), body=1)
        doubts = ["The second column is read as x. If it is an id, set --track.columns 1,3,4."] * in_frames
    if width == 3 and options.rate and not dated and not _counts(first_rows[:, 0]):
        return Columns([], [0, 1, 2])
    if width not in (3, 4) and not (width >= 8 and _are_quaternions(first_rows[:, 4:8])):
        doubt = f"{width} columns are not t, x, y, z, alone or before a quaternion"
    elif not (dated or _rises(first_rows[:, 0])):
        doubt = "the first column does not rise as a time would"
    elif width == 4 and _counts(first_rows[:, 0]) and _rises(first_rows[:, 1]) and not options.rate:
        doubt = "the first column may be a row number, with the time in the second"
    else:
        return Columns([0], list(range(1, min(width, 4))), warnings=doubts)
    raise UnreadableError(
        f"there is no header, and {doubt}; number the time, x, y and z columns, as in --track.columns 1,2,3,4"
        f"{f', or for x, y, z alone {ASK_RATE}' * (width == 3)}.",
        line,
    )


def are_ids(values: Array) -> bool:
    """Whether these are whole numbers from 0 up, that come again."""
    return bool((values >= 0).all() and not (values % 1).any() and len(np.unique(values)) < len(values))


def _rises(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).sum() > 4 * (steps < 0).sum())


def _counts(values: Array) -> bool:
    return bool((np.diff(values) == 1).all())


def _are_quaternions(values: Array) -> bool:
    norms = np.linalg.norm(values, axis=1)
    # A track of positions alone is often padded with a quaternion of zeros.
    return bool(2 * ((abs(norms - 1) < 0.02) | (norms == 0)).sum() > np.isfinite(norms).sum())
