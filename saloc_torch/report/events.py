"""A run's TensorBoard events. The step is the tick."""

import math
import textwrap
import time
from collections import defaultdict
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from saloc_torch.scoring.metrics import Row
from saloc_torch.sightings import TICK

WINDOW_TICKS = 25
MEANS = {
    "tracking_error": "error/tracking",
    "prediction_error": "error/prediction",
    "cost": "cost/pursuer",
    "shadow_cost": "cost/shadow",
    "effort": "control/effort",
    "jitter": "control/jitter",
    "separation": "safety/separation",
    "clearance": "safety/clearance",
    "violation": "safety/violation",
    "radius": "uncertainty/radius",
    "coverage": "uncertainty/coverage",
    "predict_ms": "step_time/predict_ms",
    "control_ms": "step_time/control_ms",
}
TOTALS = {"regret": "regret/total", "average_regret": "regret/average", "solver_failures": "solver/failures"}


class EventLog:
    """Logs a point each half second: the mean of a column over that time, or the latest of a running total.

    It writes on its caller's thread, so a full disk is an ordinary exception.
    """

    def __init__(self, folder: Path, settings: str) -> None:
        self._writer = RecordWriter((folder / f"events.out.tfevents.{int(time.time())}.saloc").open("wb"))
        self._windows: dict[str, list[Row]] = defaultdict(list)
        self._write(file_version="brain.Event:2")
        self._write(summary=text_pb("settings/text_summary", textwrap.indent(settings, "    ")))

    def add_row(self, table: str, row: Row) -> None:
        window = self._windows[table]
        if window and _tick(row) // WINDOW_TICKS > _tick(window[0]) // WINDOW_TICKS:
            self._log(table, window)
        window.append(row)

    def finish_windows(self) -> None:
        for table, window in self._windows.items():
            self._log(table, window)
        self.flush()

    def add_picture(self, png: Path) -> None:
        image = Summary.Image(encoded_image_string=png.read_bytes())
        self._write(summary=Summary(value=[Summary.Value(tag="paths", image=image)]))
        self.flush()

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()

    def _log(self, table: str, window: list[Row]) -> None:
        points = {tag: window[-1][column] for column, tag in TOTALS.items() if column in window[-1]}
        for column in window[-1]:
            tag = f"expert_{column}" if table == "experts" and column != "t" else MEANS.get(column)
            if tag and (known := [row[column] for row in window if not math.isnan(row[column])]):
                points[tag] = sum(known) / len(known)
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in points.items()]
        self._write(step=_tick(window[-1]), summary=Summary(value=values))
        window.clear()

    def _write(self, **fields: object) -> None:
        self._writer.write(Event(wall_time=time.time(), **fields).SerializeToString())


def _tick(row: Row) -> int:
    return round(row["t"] / TICK)
