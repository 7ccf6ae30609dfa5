"""The run folder's format, and reading one, finished or not."""

import contextlib
import csv
import io
import itertools
import json
import re
import tempfile
import time
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.settings import read_yaml
from saloc_torch.errors import SalocError
from saloc_torch.report.folders import Kind, check_free
from saloc_torch.scoring.metrics import Table, summarise

RUN_FORMAT = 1
SETTINGS_FILE = "settings.yaml"
SUMMARY_FILE = "summary.json"
FIGURE_FILE = "run.png"
ANIMATION_FILE = "chase.gif"
TABLES = ("trace", "scores", "experts", "logged", "timing", "obstacles", "bodies", "team", "flight")
PREDICTOR_FILE = "predictor.ckpt"
SUMMARY_TABLE_FILE = "summary.tex"
DRAWINGS: tuple[str, ...] = (FIGURE_FILE, ANIMATION_FILE, SUMMARY_TABLE_FILE, "run.pdf", "report.html")
DRAWINGS += ("regret.pdf", "flight.pdf", "events.tex")
EXPERTS_FOLDER = "experts"  # of event files
UNFINISHED = "unfinished"
LONG_TABLE = 2 << 20  # bytes
BLOCK_ROWS = 2048


@dataclass(frozen=True)
class Run:
    """What a run folder holds."""

    folder: Path
    settings: dict[str, Any]
    summary: dict[str, Any]
    tables: dict[str, Table]
    """Each of TABLES that the run has, as its columns by name."""
    predictor: Any = None
    """Of a run that was just simulated: the learner, with all that it has learned."""


def read_run(folder: str | Path) -> Run:
    """Open a run folder. If the run was cut short, its figures come from the rows that were written.

    Args:
        folder: that of a run, a Tracker or a flight.

    >>> import saloc_torch, tempfile
    >>> with saloc_torch.Tracker("hold", out=(folder := tempfile.mkdtemp())) as tracker:
    ...     tracker.observe(0.0, [1, 0, 1])
    ...     command = tracker.command(0.0, [0, 0, 1, 0, 0, 0, 0, 0, 0])
    >>> read_run(folder).tables["trace"]["pursuer_z"]
    array([1.])
    """
    return _read(Path(folder), read_table)


def read_to_draw(folder: Path) -> Run:
    """`read_run`, with the columns of long tables left on disk until they are asked for."""
    return _read(
        folder, lambda path: _Spooled(path) if path.stat().st_size > LONG_TABLE else read_table(path)
    )


def _read(folder: Path, read: Callable[[Path], Table]) -> Run:
    summary, paths = read_summary(folder), {name: folder / f"{name}.csv" for name in TABLES}
    tables = {name: table for name, path in paths.items() if path.exists() and (table := read(path))}
    if summary["status"] == UNFINISHED:
        summary |= summarise(tables)
    return Run(folder, read_yaml(folder / SETTINGS_FILE), summary, tables)


def caveats(summary: Mapping[str, Any]) -> list[str]:
    """How a run was not what its names say."""
    set_aside = summary.get("experts_set_aside") or {}
    lines = [f"Expert {name} was set aside: it {cause}." for name, cause in set_aside.items()]
    if summary.get("switch_times") == []:
        lines.append("The run ended before its scenario's first switch.")
    return lines


def read_summary(folder: Path) -> dict[str, Any]:
    """The summary alone."""
    path = folder / SUMMARY_FILE
    try:
        summary = json.loads(path.read_bytes())
        version, _ = summary["format"], summary["status"]
    except OSError as error:
        raise SalocError(
            f"{folder} is not a run folder: cannot read {SUMMARY_FILE}: {error.strerror}."
        ) from None
    except (ValueError, LookupError, TypeError):
        raise SalocError(f"{path} is damaged, or is not the summary of a run.") from None
    if version != RUN_FORMAT:
        raise SalocError(f"{folder} has run format {version!r}; this version reads {RUN_FORMAT}.")
    return summary


def csv_line(cells: Iterable[object]) -> str:
    """A row that ends in a line feed. A writer that ended its rows so would not quote a carriage return."""
    csv.writer(text := io.StringIO()).writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def read_table(path: Path) -> Table:
    """A table's columns, less a last line that was cut off. A missing or empty table has none."""
    return next(_blocks(path, None), {}) if path.exists() else {}


def _blocks(path: Path, rows: int | None) -> Iterator[Table]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            names = next(csv.reader(file), [])
            lines = (line for line in file if line.endswith("\n"))
            for first in lines:
                block = itertools.islice(itertools.chain([first], lines), rows)
                yield dict(zip(names, np.loadtxt(block, delimiter=",", ndmin=2).T, strict=True))
    except (ValueError, csv.Error) as error:
        raise SalocError(f"{path} is damaged: {error}") from None


class _Spooled(Mapping[str, Array]):
    """A table in a temporary file."""

    def __init__(self, path: Path) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._places: dict[str, list[tuple[int, int]]] = {}
        for block in _blocks(path, BLOCK_ROWS):
            for name, values in block.items():
                self._places.setdefault(name, []).append(
                    (self._file.tell(), self._file.write(values.tobytes()))
                )

    def __getitem__(self, name: str) -> Array:
        content = bytearray()
        for start, size in self._places[name]:
            self._file.seek(start)
            content += self._file.read(size)
        return np.frombuffer(content)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def slug(name: str) -> str:
    """A name made safe as part of a file's."""
    return re.sub(r"[^\w.-]+", "_", name).strip("._")[:60] or "unnamed"


def own_slug(name: str) -> str:
    """A name as a folder's: itself if that is safe, and else a slug that no other name has."""
    is_safe = re.fullmatch(r"\w([\w=, .+-]{0,78}\w)?", name, re.ASCII)
    return name if is_safe else f"{slug(name)}-{zlib.crc32(name.encode()):08x}"


def write_whole(path: Path, content: str) -> None:
    """Write a file so that a reader finds the old content or the new, never a part."""
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(content, encoding="utf-8")
    draft.replace(path)


def _holds_a_run(folder: Path) -> bool:
    with contextlib.suppress(SalocError):
        return bool(read_summary(folder))
    return False


RUN = Kind("run", _holds_a_run)


def check_run_folder(folder: Path, overwrite: bool, scenario: str = "") -> None:
    """Raise unless a run of `scenario`, which may be a file, can be written to `folder`."""
    if Path(scenario).resolve() in [(folder / f"{table}.csv").resolve() for table in TABLES]:
        raise SalocError(f"A run in {folder} would replace its own track, {scenario}. Choose another --out.")
    check_free(folder, RUN, overwrite)


def clear_run(folder: Path) -> None:
    """Remove what a run wrote, and nothing that its user put beside it."""
    for name in (
        SETTINGS_FILE,
        PREDICTOR_FILE,
        *DRAWINGS,
        *(f"{table}.csv" for table in TABLES),
        SUMMARY_FILE,
    ):
        (folder / name).unlink(missing_ok=True)
    for events in folder.glob("events.out.tfevents.*"):
        events.unlink()
    for events in folder.glob(f"{EXPERTS_FOLDER}/*/events.out.tfevents.*"):
        events.unlink()
        with contextlib.suppress(OSError):
            events.parent.rmdir()


def new_folder(*names: str) -> Path:
    """A folder under runs/ that did not exist. It is made at once, so that no other process can take it."""
    stem = "_".join((time.strftime("%Y%m%d-%H%M%S"), *map(slug, names)))
    attempt = 1
    while True:
        folder = Path("runs", stem if attempt == 1 else f"{stem}_{attempt}")
        try:
            folder.parent.mkdir(exist_ok=True)
        except OSError as error:
            raise SalocError(
                f"Cannot make the folder runs: {error.strerror}. Choose one with --out."
            ) from None
        try:
            folder.mkdir()
        except FileExistsError:
            attempt += 1
        else:
            return folder
