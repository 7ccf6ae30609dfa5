"""Writes a run folder as the run goes."""

import contextlib
import csv
import functools
import importlib.metadata
import itertools
import json
import threading
from collections import defaultdict, deque
from pathlib import Path
from typing import Any

import numpy as np

from saloc_torch.core.settings import Settings
from saloc_torch.errors import SalocError
from saloc_torch.report import run_folder
from saloc_torch.report.events import EventLog
from saloc_torch.report.folders import FolderLock
from saloc_torch.report.run_folder import (
    RUN,
    RUN_FORMAT,
    SETTINGS_FILE,
    SUMMARY_FILE,
    UNFINISHED,
    csv_line,
    write_whole,
)
from saloc_torch.scoring.metrics import FACTS, Row, Summary, Table

FLUSH_INTERVAL = 0.2  # seconds
GOING_ON = {"status": UNFINISHED, "reason": "The run is going on, or was killed."}
_version = functools.cache(importlib.metadata.version)


class Recorder:
    """Make it, pass `record` to the loop, and end with `finish`, however the loop ended.

    `about` holds the summary's facts that are known from the start, such as the method and the solver.
    A loop that runs in `real_time` has a thread do the writing, so that no tick waits for the disk.
    """

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        about: dict[str, Any],
        overwrite: bool = False,
        real_time: bool = True,
        study: bool = False,
    ) -> None:
        self.folder = folder
        self.written_until = 0.0
        """The seconds of the trace that have reached the disk."""
        self._path, text = folder.absolute(), settings.to_yaml()
        self._about = {"format": RUN_FORMAT, "version": _version("saloc-torch"), **about}
        self._about["repeatable"] = settings.repeatable
        self._about["experts_set_aside"] = {}
        self._queued: deque[tuple[str, Row]] = deque()
        self._headers: dict[str, list[str]] = {}
        self._summary = Summary()
        self._failure: Exception | None = None
        self._claim = FolderLock(folder, RUN, overwrite)
        try:
            run_folder.clear_run(folder)
            self._write_summary(GOING_ON)
            write_whole(folder / SETTINGS_FILE, text)
            self._events = EventLog(self._path, text, about, study)
        except OSError as error:
            self._claim.release()
            raise self._cannot_write(error) from error
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._write_until_done, name="saloc-recorder", daemon=True)
        if real_time:
            self._thread.start()

    def record(self, table: str, rows: Row) -> None:
        """Take a row or a block. Raises once writing has failed, lest the run go on unrecorded."""
        if not self._failure:
            self._queued.append((table, rows))
            if self._thread.ident is None:
                self._write_queued()
        if self._failure:
            raise self._cannot_write(self._failure)

    def finish(
        self, status: str = "finished", reason: str = "", *, draw: bool = True, **facts: Any
    ) -> dict[str, Any]:
        """Write what is left, and if `draw`, the figure. Gives the summary, with any more `facts`."""
        self._done.set()
        if self._thread.ident:
            self._thread.join()
        if status == "finished" and self._summary.divergence:
            status, reason = "diverged", self._summary.divergence
        summary = {"status": status, "reason": reason, **self._summary.figures(), **facts}
        with self._claim:
            if self._failure:
                raise self._cannot_write(self._failure)
            try:
                self._events.finish(summary)
                self._write_summary(summary)
                if draw and self._headers:
                    from saloc_torch.report.run_figure import save_run_figure

                    self._events.add_picture(save_run_figure(run_folder.read_to_draw(self._path)))
            except OSError as error:
                raise self._cannot_write(error) from error
        return self._about | summary

    def _write_summary(self, summary: dict[str, Any]) -> None:
        write_whole(self._path / SUMMARY_FILE, json.dumps(self._about | summary, indent=2) + "\n")

    def _write_until_done(self) -> None:
        while not (self._done.wait(FLUSH_INTERVAL) or self._failure):
            self._write_queued()
        if not self._failure:
            self._write_queued()

    def _write_queued(self) -> None:
        queued = defaultdict(list)
        for _ in range(len(self._queued)):
            table, rows = self._queued.popleft()
            queued[table].append(rows)
        try:
            for facts in queued.pop(FACTS, ()):
                self._about.update(facts)
                self._write_summary(GOING_ON)
            for table, pieces in queued.items():
                for names, alike in itertools.groupby(pieces, list):
                    parts = [np.array(list(each.values()), float).reshape(len(names), -1) for each in alike]
                    self._write(table, dict(zip(names, np.hstack(parts), strict=True)))
        except Exception as error:
            self._failure = error

    def _write(self, table: str, block: Table) -> None:
        path, header = self._path / f"{table}.csv", self._headers.setdefault(table, [])
        if added := block.keys() - header:
            header += [name for name in block if name in added]
            _widen(path, header, len(added))
        absent = np.full(len(block["t"]), np.nan)
        values = np.array([block.get(name, absent) for name in header]).T
        lines = (",".join(["%.10g"] * len(header)) + "\n") * len(values) % tuple(values.ravel().tolist())
        with path.open("ab") as file:  # a sweep has too many tables to keep them all open
            file.write(lines.encode())
        self._events.add(table, block)
        self._summary.add(table, block)
        if table == "trace":
            self.written_until = float(block["t"][-1])

    def _cannot_write(self, error: Exception) -> SalocError:
        cause = getattr(error, "strerror", None) or error
        return SalocError(f"Cannot write to {self.folder}: {cause}. What was written before is kept.")


def _widen(path: Path, header: list[str], added: int) -> None:
    """Start a table, or give the rows that it has a NaN in each of the last `added` columns."""
    draft = path.with_name(f".{path.name}.draft")
    with draft.open("w", encoding="utf-8", newline="") as new:
        new.write(csv_line(header))
        with contextlib.suppress(FileNotFoundError), path.open(encoding="utf-8", newline="") as old:
            next(csv.reader(old))
            new.writelines(line[:-1] + ",nan" * added + "\n" for line in old)
    draft.replace(path)
