"""A run's TensorBoard events: the few plots that matter by the second, and every column by the tick."""

import math
import textwrap
import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from saloc_torch.scoring.metrics import Row
from saloc_torch.sightings import TICK

WINDOW_TICKS = 25
SECOND_TICKS = round(1 / TICK)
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
# TensorBoard sorts groups by name and opens the first two, so this one must come before all others.
BY_SECOND = {
    "regret": "by_second/regret",
    "average_regret": "by_second/average_regret",
    "tracking_error": "by_second/tracking_error",
    "prediction_error": "by_second/prediction_error",
}
WEIGHT_BY_SECOND = "weight_by_second"
DASHBOARD = {
    "Regret so far": BY_SECOND["regret"],
    "Average regret per tick": BY_SECOND["average_regret"],
    "Tracking error (m)": BY_SECOND["tracking_error"],
    "Prediction error (m)": BY_SECOND["prediction_error"],
    "Expert weights": f"{WEIGHT_BY_SECOND}/",
}


class EventLog:
    """Logs a point for each window of time: a column's mean over it, or the latest of a running total.

    A window is half a second, whose step is its last tick, or a whole second, whose step counts from 1.
    It writes on its caller's thread, so a full disk is an ordinary exception.
    """

    def __init__(self, folder: Path, settings: str) -> None:
        self._writer = RecordWriter((folder / f"events.out.tfevents.{int(time.time())}.saloc").open("wb"))
        self._windows: dict[tuple[str, int], list[Row]] = defaultdict(list)
        self._write(file_version="brain.Event:2")
        self._write(summary=text_pb("settings/text_summary", textwrap.indent(settings, "    ")))
        self._write(summary=_dashboard())

    def add_row(self, table: str, row: Row) -> None:
        tick = _tick(row)
        for ticks in (WINDOW_TICKS, SECOND_TICKS):
            window = self._windows[table, ticks]
            if window and tick // ticks > _tick(window[0]) // ticks:
                self._log(table, ticks, window)
            window.append(row)

    def finish_windows(self) -> None:
        for (table, ticks), window in self._windows.items():
            self._log(table, ticks, window)
        self.flush()

    def add_picture(self, png: Path) -> None:
        image = Summary.Image(encoded_image_string=png.read_bytes())
        self._write(summary=Summary(value=[Summary.Value(tag="paths", image=image)]))
        self.flush()

    def flush(self) -> None:
        self._writer.flush()

    def close(self) -> None:
        self._writer.close()

    def _log(self, table: str, ticks: int, window: list[Row]) -> None:
        last = window[-1]
        if ticks == SECOND_TICKS:
            step = _tick(last) // SECOND_TICKS + 1
            weights = [column for column in last if column.startswith("weight/")]
            tags = BY_SECOND | {column: column.replace("weight", WEIGHT_BY_SECOND, 1) for column in weights}
        else:
            step = _tick(last)
            experts = [column for column in last if table == "experts" and column != "t"]
            tags = MEANS | TOTALS | {column: f"expert_{column}" for column in experts}
        if values := _points(window, tags):
            self._write(step=step, summary=Summary(value=values))
        window.clear()

    def _write(self, **fields: object) -> None:
        self._writer.write(Event(wall_time=time.time(), **fields).SerializeToString())


def _tick(row: Row) -> int:
    return round(row["t"] / TICK)


def _points(window: list[Row], tags: Mapping[str, str]) -> list[Summary.Value]:
    """A point for each column that has a tag."""
    points = {}
    for column, latest in window[-1].items():
        if column not in tags:
            continue
        if column in TOTALS:
            points[tags[column]] = latest
        elif known := [row[column] for row in window if not math.isnan(row[column])]:
            points[tags[column]] = sum(known) / len(known)
    return [Summary.Value(tag=tag, simple_value=value) for tag, value in points.items()]


def _dashboard() -> Summary:
    """The layout of the Custom Scalars tab. TensorBoard's own helper for it needs TensorFlow."""
    charts = [
        layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=[pattern]))
        for title, pattern in DASHBOARD.items()
    ]
    layout = layout_pb2.Layout(category=[layout_pb2.Category(title="Against time in seconds", chart=charts)])
    value = Summary.Value(
        tag=metadata.CONFIG_SUMMARY_TAG,
        metadata=metadata.create_summary_metadata(),
        tensor=make_tensor_proto(layout.SerializeToString()),
    )
    return Summary(value=[value])
