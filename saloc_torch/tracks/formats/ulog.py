"""PX4's own log, .ulg, through pyulog."""

import contextlib
import io
import re
from typing import Any

import numpy as np

from saloc_torch.tracks.formats import px4
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import Recording, UnreadableError, choose, record
from saloc_torch.tracks.source import Source

USUAL_TOPIC = "vehicle_local_position"
# Sensors name their axes x, y and z too.
MAY_HOLD_POSITIONS = re.compile(r"position|odometry|gps|gnss|target|trajectory_setpoint|transponder")
MESSAGE_HEADER_BYTES = 3


class _WatchedFile(io.BufferedReader):
    """Notes whether the file ends within a message, which pyulog passes over in silence."""

    is_cut_short = False

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if size and len(data) < size and (data or size != MESSAGE_HEADER_BYTES):
            self.is_cut_short = True
        return data


def recognises(source: Source) -> bool:
    return source.start.startswith(b"ULog\x01\x12\x35")


def read(source: Source, options: TrackOptions) -> Recording:
    wanted = options.topic or USUAL_TOPIC
    log, topics, is_cut_short = _load(source, [wanted, re.sub(r"_\d+$", "", wanted)])
    if wanted not in topics:
        log, topics, is_cut_short = _load(
            source, list(filter(MAY_HOLD_POSITIONS.search, log.message_formats))
        )
    if not topics:
        raise UnreadableError(f"this is a PX4 log with no positions{'; it is cut short' * is_cut_short}.")
    topic, note = choose("topic", topics, options.topic, topics.keys() & {USUAL_TOPIC})
    fields, position = topics[topic]
    with np.errstate(invalid="ignore"):  # a damaged float may be a signalling NaN
        positions = np.column_stack([fields[name] for name in position.fields]).astype(float)
    if position.frame is px4.WGS84:
        positions = px4.in_degrees(positions)
    notes = ["Format: PX4's ULog", note, "Time: timestamp, in us", f"Position: {', '.join(position.fields)}"]
    microseconds = fields["timestamp"].astype(float)
    recording = record(
        (microseconds - microseconds[0]) / 1e6, positions, "message", notes, position.frame, options
    )
    if is_cut_short or log.file_corruption:
        recording.warnings.append("The log is cut short or damaged; this is what could be read.")
    recording.warnings += px4.validity_doubts(fields.get("xy_valid", np.ones(0)))
    return recording


def _load(source: Source, names: list[str]) -> tuple[Any, dict[str, tuple[Any, px4.Position]], bool]:
    """The log with these topics alone; the fields of those that hold positions; whether it is cut short."""
    from pyulog import ULog

    # pyulog prints what it finds odd, and raises all kinds of errors on a damaged file.
    with _WatchedFile(io.FileIO(source.path)) as file, contextlib.redirect_stdout(io.StringIO()):
        try:
            log = ULog(file, names)
        except Exception:
            raise UnreadableError("this is a PX4 log, but it is too damaged to read.") from None
    topics = {}
    for topic in log.data_list:
        if "timestamp" in topic.data and (position := px4.position_of(topic.data)):
            topics[topic.name + f"_{topic.multi_id}" * bool(topic.multi_id)] = topic.data, position
    return log, topics, file.is_cut_short
