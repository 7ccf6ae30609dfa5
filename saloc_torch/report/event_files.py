"""TensorBoard's files: scalars, and the rows and columns of its HParams tab."""

import io
import json
import struct
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.plugins.hparams import api_pb2, summary_v2
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter

EVENT_FILES = "events.out.tfevents.*"
FINAL = "summary/"  # before the tag of each figure that the HParams tab shows
LEADING = ("method", "scenario", "seed", "family")
_LENGTH, _CHECKSUM = struct.Struct("<Q4x"), 4  # around each record


class EventFile:
    """Writes at each `flush`, on its caller's thread, so a full disk is an ordinary exception."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path, self._unwritten = folder / f"events.out.tfevents.{int(time.time())}.saloc", io.BytesIO()
        self._writer = RecordWriter(self._unwritten)
        self.write(file_version="brain.Event:2")

    def write(self, **fields: object) -> None:
        self._writer.write(Event(wall_time=time.time(), **fields).SerializeToString())

    def add_scalars(self, step: int, scalars: Mapping[str, float]) -> None:
        if scalars:
            self.write(
                step=step,
                summary={"value": [{"tag": tag, "simple_value": value} for tag, value in scalars.items()]},
            )

    def add_trial(self, settings: Mapping[str, Any], group: str) -> None:
        """Make this folder a trial. The HParams tab averages those of a `group`, unless that is empty."""
        self.write(summary=summary_v2.hparams_pb(settings, trial_id=group))

    def add_columns(self, trials: Sequence[Mapping[str, Any]], figures: Sequence[str]) -> None:
        """Name the tab's columns: these trials' settings, and these tags. One file's count for all."""
        columns = []
        for name in dict.fromkeys(name for trial in trials for name in trial):
            kinds = {_kind(trial[name]) for trial in trials if name in trial}
            kind = kinds.pop() if len(kinds) == 1 else api_pb2.DATA_TYPE_STRING
            # The tab starts on the first five by name, with those that differ before the others.
            columns.append({"name": name, "type": kind, "differs": name.partition(".")[0] in LEADING})
        metrics = [{"name": {"tag": tag}, "display_name": tag.removeprefix(FINAL)} for tag in figures]
        summary = summary_v2.hparams_config_pb([], [])
        content = HParamsPluginData(experiment={"hparam_infos": columns, "metric_infos": metrics})
        summary.value[0].metadata.plugin_data.content = content.SerializeToString()
        self.write(summary=summary)

    def flush(self) -> None:
        if self._unwritten.tell():
            with self._path.open("ab") as file:
                file.write(self._unwritten.getvalue())
            self._unwritten.truncate(self._unwritten.seek(0))


def _kind(value: Any) -> int:
    if isinstance(value, bool | str):
        return api_pb2.DATA_TYPE_BOOL if isinstance(value, bool) else api_pb2.DATA_TYPE_STRING
    return api_pb2.DATA_TYPE_FLOAT64


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings as a trial has them: by dotted key, with lists as text, and without those that are unset."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[f"{prefix}{key}".removesuffix(".name")] = as_cell(value)
    return flat


def as_cell(value: Any) -> Any:
    """A number, a switch or a text as it is, and anything else as text."""
    is_scalar = isinstance(value, str | int | float)
    return value if is_scalar else json.dumps(value, ensure_ascii=False).replace('"', "")


class EventTail:
    """Reads the scalars of a folder whose event file may still grow, or may not be there yet."""

    def __init__(self, folder: Path, part_of_tag: str) -> None:
        self._folder, self._wanted, self._offset = folder, part_of_tag, 0
        self._path: Path | None = None

    def read(self) -> Iterator[tuple[str, int, float]]:
        """The tag, step and value of each that is new."""
        if not (self._path and self._path.exists()):
            self._path, self._offset = max(self._folder.glob(EVENT_FILES), default=None), 0
        if not self._path:
            return
        with self._path.open("rb") as file:
            file.seek(self._offset)
            content, start = file.read(), 0
        while (first := start + _LENGTH.size) <= len(content):
            if (end := first + _LENGTH.unpack_from(content, start)[0]) + _CHECKSUM > len(content):
                break
            if self._wanted.encode() in content[first:end]:
                event = Event.FromString(content[first:end])
                wanted = (value for value in event.summary.value if self._wanted in value.tag)
                yield from ((value.tag, event.step, value.simple_value) for value in wanted)
            self._offset, start = self._offset + end + _CHECKSUM - start, end + _CHECKSUM
