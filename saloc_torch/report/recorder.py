"""Writes a run folder as the run goes, on a thread of its own so that no tick waits for the disk."""

import contextlib
import csv
import importlib.metadata
import json
import threading
from collections import deque
from pathlib import Path
from typing import Any, TextIO

from saloc_torch.errors import SalocError
from saloc_torch.report import run_folder
from saloc_torch.report.events import EventLog
from saloc_torch.report.run_folder import (
    RUN_FORMAT,
    SETTINGS_FILE,
    SUMMARY_FILE,
    UNFINISHED,
    Run,
    write_whole,
)
from saloc_torch.scoring.metrics import Row, divergence
from saloc_torch.settings import Settings

FLUSH_INTERVAL = 0.2  # seconds


class Recorder:
    """Make it, pass `record` to the loop, and end with `finish`, however the loop ended.

    `about` holds the summary's facts that are known from the start, such as the method and the solver.
    """

    def __init__(
        self, folder: Path, settings: Settings, about: dict[str, Any], overwrite: bool = False
    ) -> None:
        self.folder = folder
        self._about = {"format": RUN_FORMAT, "version": importlib.metadata.version("saloc-torch"), **about}
        self._about["repeatable"] = settings.repeatable
        self._rows: deque[tuple[str, Row]] = deque()
        self._files: dict[str, TextIO] = {}
        self._failure: Exception | None = None
        try:
            run_folder.check_free(folder, overwrite)
            folder.mkdir(parents=True, exist_ok=True)
            run_folder.clear_run(folder)
            self._write_summary({"status": UNFINISHED, "reason": "The run is going on, or was killed."})
            write_whole(folder / SETTINGS_FILE, settings.to_yaml())
            self._events = EventLog(folder, settings.to_yaml())
        except OSError as error:
            raise self._cannot_write(error) from error
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._write_until_done, name="saloc-recorder", daemon=True)
        self._thread.start()

    def record(self, table: str, row: Row) -> None:
        """Queue a row. Raises once writing has failed, so that the run does not go on unrecorded."""
        if self._failure:
            raise self._cannot_write(self._failure)
        self._rows.append((table, row))

    def finish(self, status: str = "finished", reason: str = "", *, draw: bool = True, **facts: Any) -> Run:
        """Write what is left, the summary with any more `facts`, and if `draw`, the figure."""
        self._done.set()
        self._thread.join()
        try:
            if self._failure:
                raise self._cannot_write(self._failure)
            run = run_folder.read_run(self.folder)
            if status == "finished" and (how := divergence(run.tables.get("trace", {}))):
                status, reason = "diverged", how
            run.summary.update(status=status, reason=reason, **facts)
            self._write_summary(run.summary)
            if draw and run.tables:
                from saloc_torch.report.run_figure import save_run_figure

                self._events.add_picture(save_run_figure(run))
        except OSError as error:
            raise self._cannot_write(error) from error
        finally:
            for close in (*(file.close for file in self._files.values()), self._events.close):
                with contextlib.suppress(OSError):  # all was flushed, or the failure is being raised
                    close()
        return run

    def _write_summary(self, summary: dict[str, Any]) -> None:
        write_whole(self.folder / SUMMARY_FILE, json.dumps(self._about | summary, indent=2) + "\n")

    def _write_until_done(self) -> None:
        try:
            while not self._done.wait(FLUSH_INTERVAL):
                self._write_queued()
            self._write_queued()
            self._events.finish_windows()
        except Exception as error:
            self._failure = error

    def _write_queued(self) -> None:
        for _ in range(len(self._rows)):
            table, row = self._rows.popleft()
            if table not in self._files:
                self._files[table] = (self.folder / f"{table}.csv").open("w", encoding="utf-8", newline="")
                csv.writer(self._files[table], lineterminator="\n").writerow(row)
            self._files[table].write(("%.10g," * len(row) % tuple(row.values()))[:-1] + "\n")
            self._events.add_row(table, row)
        for file in self._files.values():
            file.flush()
        self._events.flush()

    def _cannot_write(self, error: Exception) -> SalocError:
        cause = getattr(error, "strerror", None) or error
        return SalocError(f"Cannot write to {self.folder}: {cause}. What was written before is kept.")
