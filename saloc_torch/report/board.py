"""A study in TensorBoard: a chart for each scenario, with each method's mean over its seeds."""

import contextlib
import shutil
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from saloc_torch.report.comparison_folder import Result, swept_keys
from saloc_torch.report.event_files import FINAL, EventFile, EventTail
from saloc_torch.report.events import BY_SECOND, FINAL_FIGURES, MOST_COLOURED, WEIGHT_BY_SECOND
from saloc_torch.report.families import OVERALL, Families
from saloc_torch.report.run_folder import EXPERTS_FOLDER, own_slug

MEANS_FOLDER = "means"
# TensorBoard sorts groups by name and opens the first two.
CHARTS = {
    BY_SECOND["regret"]: "1 Regret so far",
    BY_SECOND["tracking_error"]: "2 Tracking error in m",
    BY_SECOND["prediction_error"]: "3 Prediction error in m",
    BY_SECOND["average_regret"]: "4 Average regret per tick",
    BY_SECOND["expert_regret"]: "5 Expert regret",
}
WEIGHTS_CHART = "6 Expert weights"
INTERVAL = 2.0  # seconds between looks at the runs, at least
MOST_LOAD = 0.02  # of the time that is spent on them


class StudyBoard:
    """While it is entered, follows the event files of a study's planned `runs`, and writes their means.

    A point is written once every seed has it, so a line ends where one of its runs did.
    """

    def __init__(self, folder: Path, runs: Sequence[Result]) -> None:
        self._folder, self._runs = folder, runs
        self._seeds: dict[tuple[str, str], list[EventTail]] = defaultdict(list)
        for run in runs:
            self._seeds[run["method"], run["scenario"]].append(EventTail(folder / run["folder"], "by_second"))
        self._waiting: dict[tuple[object, ...], dict[int, float]] = defaultdict(dict)
        self._files: dict[Path, EventFile] = {}
        self._done, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._follow, name="saloc-board", daemon=True)

    def __enter__(self) -> Self:
        shutil.rmtree(self._folder / MEANS_FOLDER, ignore_errors=True)
        # Colours go round in the order in which files begin, so the methods come first.
        files = [self._file(Path(own_slug(method))) for method, _ in self._seeds]
        shown = ("method", "scenario", *swept_keys(self._folder))
        trials = [{key: run[key] for key in shown if key in run} for run in self._runs]
        files[0].add_columns(trials, [FINAL + name for name in FINAL_FIGURES])
        self.update()
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._done.set()
        self._thread.join()
        if kind is None or kind is KeyboardInterrupt:
            self.update()

    def update(self) -> None:
        with self._lock:
            self._read()
            for file in self._files.values():
                file.flush()

    def _read(self) -> None:
        for (method, scenario), tails in self._seeds.items():
            for seed, tail in enumerate(tails):
                for tag, step, value in tail.read():
                    (values := self._waiting[method, scenario, tag, step])[seed] = value
                    if len(values) == len(tails):
                        del self._waiting[method, scenario, tag, step]
                        self._add(method, scenario, tag, step, sum(values.values()) / len(tails))

    def _add(self, method: str, scenario: str, tag: str, step: int, mean: float) -> None:
        group, _, expert = tag.partition("/")
        if tag in CHARTS:
            self._file(Path(own_slug(method))).add_scalars(step, {f"{CHARTS[tag]}/{scenario}": mean})
        elif group == WEIGHT_BY_SECOND:
            place = Path(EXPERTS_FOLDER, own_slug(expert))
            if place in self._files or sum(len(each.parts) > 1 for each in self._files) < MOST_COLOURED:
                self._file(place).add_scalars(step, {f"{WEIGHTS_CHART}/{method} on {scenario}": mean})

    def _file(self, place: Path) -> EventFile:
        if place not in self._files:
            self._files[place] = EventFile(self._folder / MEANS_FOLDER / place)
        return self._files[place]

    def _follow(self) -> None:
        pause = INTERVAL
        while not self._done.wait(pause):
            start = time.thread_time()
            with contextlib.suppress(OSError):  # the last update meets a lasting one too, and raises it
                self.update()
            pause = max(INTERVAL, (time.thread_time() - start) / MOST_LOAD)


def write_trials(folder: Path, families: Families) -> None:
    """Give a forecast benchmark a row of the HParams tab for each method and family."""
    shutil.rmtree(folder / MEANS_FOLDER, ignore_errors=True)
    shown, figures = (
        ("method", "family", *swept_keys(folder)),
        ("prediction_error", "early_error", "coverage"),
    )
    trials = {
        cell: {key: rows[0][key] for key in shown if key in rows[0]}
        for cell, rows in families.cells.items()
        if rows
    }
    rows = [row for row in families.summary() if row["family"] is not OVERALL]
    for row in rows:
        file = EventFile(folder / MEANS_FOLDER / own_slug(row["family"]) / own_slug(row["method"]))
        if row is rows[0]:
            file.add_columns(list(trials.values()), [FINAL + name for name in figures])
        file.add_trial(trials[row["method"], row["family"]], "")
        file.add_scalars(0, {FINAL + name: row[name] for name in figures if row[name] is not None})
        file.flush()
