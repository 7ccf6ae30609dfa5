"""A run's TensorBoard events: the few plots that matter by the second, and every column by the tick."""

import itertools
import textwrap
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.custom_scalar import layout_pb2, metadata
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.util.tensor_util import make_tensor_proto

from saloc_torch.core.sightings import TICK
from saloc_torch.report.event_files import FINAL, EventFile, flattened
from saloc_torch.report.run_folder import EXPERTS_FOLDER, own_slug
from saloc_torch.scoring.metrics import Table

_YAML = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # ten times as fast, where it is built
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
    "nearest_body": "safety/nearest_body",
    "violation": "safety/violation",
    "radius": "uncertainty/radius",
    "coverage": "uncertainty/coverage",
    "predict_ms": "step_time/predict_ms",
    "control_ms": "step_time/control_ms",
}
TOTALS = {
    "regret": "regret/total",
    "average_regret": "regret/average",
    "solver_failures": "solver/failures",
    "near_misses": "safety/near_misses",
    "expert_regret": "regret/expert",
    "expert_regret_bound": "regret/expert_bound",
    "drawn_expert": "expert_drawn/number",
}
# TensorBoard sorts groups by name and opens the first two, so this one must come before all others.
BY_SECOND = {
    "regret": "by_second/regret",
    "average_regret": "by_second/average_regret",
    "expert_regret": "by_second/expert_regret",
    "expert_regret_bound": "by_second/expert_regret_bound",
    "tracking_error": "by_second/tracking_error",
    "prediction_error": "by_second/prediction_error",
}
WEIGHT_BY_SECOND = "weight_by_second"
EXPERT_WEIGHT = "by_second/expert_weight"
MOST_COLOURED = 32  # experts
FINAL_FIGURES = (
    "tracking_error",
    "prediction_error",
    "regret",
    "expert_regret",
    "mean_cost",
    "control_effort",
)
DASHBOARD = {
    "Regret so far": BY_SECOND["regret"],
    "Average regret per tick": BY_SECOND["average_regret"],
    "Tracking error (m)": BY_SECOND["tracking_error"],
    "Prediction error (m)": BY_SECOND["prediction_error"],
    "Regret against the best expert, and any bound (m)": BY_SECOND["expert_regret"],
    "Expert weights": f"{WEIGHT_BY_SECOND}/",
}


class EventLog:
    """Logs a point for each window of time: a column's mean over it, or the latest of a running total.

    A window is half a second, whose step is its last tick, or a whole second, whose step counts from 1.
    Unless the run is part of a `study`, whose board does both, it names the columns of the HParams tab, and
    each expert's weight goes to a folder of its own, since TensorBoard gives each folder a colour.
    """

    def __init__(self, folder: Path, settings: str, about: Mapping[str, Any], study: bool = False) -> None:
        self._folder, self._file, self._study = folder, EventFile(folder), study
        self._experts: dict[str, EventFile] = {}
        self._open: dict[tuple[str, int], Table] = {}
        """The rows of each table's window that is not over yet."""
        text = textwrap.indent(settings, "    ")
        self._file.write(summary=text_pb("settings/text_summary", text))
        self._file.write(summary=_dashboard(DASHBOARD | ({} if study else {"Expert weights": EXPERT_WEIGHT})))
        names = flattened({key: about.get(key) for key in ("method", "scenario", "seed")})
        trial = names | flattened(yaml.load(settings, _YAML)) | names
        # Seeds are averaged, but not two studies that are opened together.
        alike = zlib.crc32(repr(trial | {"seed": None}).encode())
        self._file.add_trial(trial, f"{names['method']} on {names['scenario']}, {alike:08x}" * study)
        if not study:
            self._file.add_columns([trial], [FINAL + name for name in FINAL_FIGURES])
        self._flush()

    def add(self, table: str, block: Table) -> None:
        for ticks in (WINDOW_TICKS, SECOND_TICKS):
            tags, earlier = _tags(table, ticks, block), self._open.get((table, ticks), {"t": np.empty(0)})
            absent = np.full(len(earlier["t"]), np.nan)
            rows = {name: np.append(earlier.get(name, absent), block[name]) for name in ("t", *tags)}
            windows = _ticks(rows) // ticks
            over = windows.searchsorted(windows[-1])
            self._log(table, ticks, {name: values[:over] for name, values in rows.items()})
            self._open[table, ticks] = {name: values[over:].copy() for name, values in rows.items()}
        self._flush()

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Log the windows that are still open, and the figures of a run that finished."""
        for (table, ticks), rows in self._open.items():
            self._log(table, ticks, rows)
        self._open.clear()
        if summary["status"] == "finished":
            known = (name for name in FINAL_FIGURES if summary.get(name) is not None)
            self._file.add_scalars(0, {FINAL + name: summary[name] for name in known})
        self._flush()

    def add_picture(self, png: Path) -> None:
        image = Summary.Image(encoded_image_string=png.read_bytes())
        self._file.write(summary=Summary(value=[Summary.Value(tag="paths", image=image)]))
        self._flush()

    def _log(self, table: str, ticks: int, rows: Table) -> None:
        """The points of whole windows."""
        if not (len(rows["t"]) and (tags := _tags(table, ticks, rows))):
            return
        at, values = _ticks(rows), np.array([rows[column] for column in tags])
        firsts = np.flatnonzero(np.diff(at // ticks, prepend=-1))
        lasts, known = np.append(firsts[1:], len(at)) - 1, ~np.isnan(values)
        totals = np.array([[column in TOTALS and table != "logged"] for column in tags])
        with np.errstate(invalid="ignore", over="ignore"):
            sums, counts = (
                np.add.reduceat(part, firsts, 1) for part in (np.where(known, values, 0), 1 * known)
            )
            points = np.where(totals, values[:, lasts], sums / counts)
        steps = at[lasts] // ticks + 1 if ticks == SECOND_TICKS else at[lasts]
        for step, column, shown in zip(
            steps.tolist(), points.T.tolist(), (totals | (counts > 0)).T, strict=True
        ):
            chosen = itertools.compress(zip(tags.values(), column, strict=True), shown)
            self._file.add_scalars(step, scalars := dict(chosen))
            if table == "experts" and ticks == SECOND_TICKS and not self._study:
                self._log_experts(step, scalars)

    def _log_experts(self, step: int, weights: Mapping[str, float]) -> None:
        for tag, weight in weights.items():
            group, _, name = tag.partition("/")
            if group == WEIGHT_BY_SECOND and (name in self._experts or len(self._experts) < MOST_COLOURED):
                if name not in self._experts:
                    self._experts[name] = EventFile(self._folder / EXPERTS_FOLDER / own_slug(name))
                self._experts[name].add_scalars(step, {EXPERT_WEIGHT: weight})

    def _flush(self) -> None:
        for file in self._file, *self._experts.values():
            file.flush()


def _ticks(rows: Table) -> np.ndarray:
    return np.rint(rows["t"] / TICK).astype(int)


def _tags(table: str, ticks: int, columns: Collection[str]) -> dict[str, str]:
    """The tag of each column that has one, for windows of this many ticks."""
    if table == "logged":
        return {column: f"logged/{column}" for column in columns if column != "t" and ticks == WINDOW_TICKS}
    if table == "experts" and ticks == WINDOW_TICKS:
        return {column: f"expert_{column}" for column in columns if column != "t"}
    if table == "experts":
        return {c: c.replace("weight", WEIGHT_BY_SECOND, 1) for c in columns if c.startswith("weight/")}
    tags = BY_SECOND if ticks == SECOND_TICKS else MEANS | TOTALS
    return {column: tags[column] for column in columns if column in tags}


def _dashboard(patterns: Mapping[str, str]) -> Summary:
    """The layout of the Custom Scalars tab. TensorBoard's own helper for it needs TensorFlow."""
    charts = [
        layout_pb2.Chart(title=title, multiline=layout_pb2.MultilineChartContent(tag=[pattern]))
        for title, pattern in patterns.items()
    ]
    layout = layout_pb2.Layout(category=[layout_pb2.Category(title="Against time in seconds", chart=charts)])
    value = Summary.Value(
        tag=metadata.CONFIG_SUMMARY_TAG,
        metadata=metadata.create_summary_metadata(),
        tensor=make_tensor_proto(layout.SerializeToString()),
    )
    return Summary(value=[value])
