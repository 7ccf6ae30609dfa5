"""What the fields of a PX4 topic mean, and the CSV of one topic that `ulog2csv` writes."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Frame, Recording
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.columns import Columns
from saloc_torch.tracks.table.reading import own_or_named, read_table
from saloc_torch.tracks.table.rows import Field
from saloc_torch.tracks.table.time_units import TimeUnit

NED, WGS84 = Frame("ned", "PX4's convention"), Frame("wgs84", "PX4's convention")
POSITIONS = (
    (("x", "y", "z"), NED),
    (("position[0]", "position[1]", "position[2]"), NED),
    (("latitude_deg", "longitude_deg", "altitude_msl_m"), WGS84),
    (("lat", "lon", "alt"), WGS84),
)
OWN_FIELDS = {
    "timestamp_sample",
    "xy_valid",
    "ref_timestamp",
    "z_deriv",
    "delta_xy[0]",
    "pose_frame",
    "s_variance_m_s",
}
OWN_FILE_NAME = re.compile(r".*(vehicle_\w*(position|odometry)\w*|trajectory_setpoint|sensor_gps)_\d+")


class Position(NamedTuple):
    fields: tuple[str, str, str]
    frame: Frame


def position_of(fields: Collection[str]) -> Position | None:
    return next((Position(*position) for position in POSITIONS if set(position[0]) <= set(fields)), None)


def in_degrees(fixes: Array) -> Array:
    """Before version 1.14, PX4 logged a receiver's fixes in 1e-7 degrees and millimetres."""
    whole = np.nan_to_num(fixes[:, :2]) % 1 == 0
    return fixes * [1e-7, 1e-7, 1e-3] if whole.all() and (abs(fixes[:, :2]) > 360).any() else fixes


def validity_doubts(xy_valid: Array) -> list[str]:
    count = int((xy_valid == 0).sum())
    doubt = f"PX4 marks x and y as not valid in {count:,} of {len(xy_valid):,} samples; they are kept."
    return [doubt] * bool(count)


def _fields(source: Source) -> list[str]:
    return [label.text.lower() for label in source.table.labels]


def recognises(source: Source) -> bool:
    fields = _fields(source)
    # A file that keeps no more than its name, time and position may have been converted.
    is_named = OWN_FILE_NAME.fullmatch(source.path.stem) and len(fields) > 4
    return bool("timestamp" in fields and position_of(fields) and (is_named or OWN_FIELDS & set(fields)))


def read(source: Source, options: TrackOptions) -> Recording:
    fields = _fields(source)
    position = position_of(fields)
    assert position
    own = Columns([fields.index("timestamp")], list(map(fields.index, position.fields)), position.frame)
    flags = [i for i, field in enumerate(fields) if field == "xy_valid" and i < source.table.value_width]
    recording, valid = read_table(
        source,
        source.table,
        own_or_named(source.table, own, options),
        options,
        format_name="PX4's CSV",
        length_unit=("m", "PX4's convention"),
        time_unit=TimeUnit("us", "in us (PX4's convention)", certain=True),
        more=[Field([i], _read_flags) for i in flags],
    )
    if recording.frame is WGS84:
        recording.samples = replace(recording.samples, positions=in_degrees(recording.samples.positions))
    recording.warnings += validity_doubts(valid.ravel())
    return recording


def _read_flags(cells: Sequence[str]) -> Array:
    return np.array([cell.strip().lower() not in ("0", "0.0", "false") for cell in cells], dtype=float)
