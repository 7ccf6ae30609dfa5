"""A comparison's folder: the plan of its runs, their folders, and results.csv."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from saloc_torch.core.settings import read_yaml
from saloc_torch.errors import SalocError
from saloc_torch.report.folders import Kind
from saloc_torch.report.run_folder import (
    SETTINGS_FILE,
    SUMMARY_FILE,
    UNFINISHED,
    csv_line,
    read_summary,
    write_whole,
)

COMPARISON_FORMAT = 1
PLAN_FILE = "comparison.json"
RESULTS_FILE = "results.csv"
CUT_SHORT = (UNFINISHED, "interrupted")
Result = dict[str, Any]
COMPARISON = Kind("comparison", lambda folder: (folder / PLAN_FILE).exists())
# The keys of a sweep that tell methods apart. All others are conditions, under which methods are compared.
_PURSUER = ("method", "mpc", "learn_model", "solver", "device", "dtype")


def swept_keys(folder: Path) -> list[str]:
    """The keys of the sweep of the study in a folder."""
    return list(read_yaml(folder / SETTINGS_FILE).get("sweep") or ())


def is_of_method(key: str) -> bool:
    return key.partition(".")[0] in _PURSUER


def is_option(key: str) -> bool:
    return key.startswith(("method.", "scenario."))


def swept_label(name: str, cells: Mapping[str, Any]) -> str:
    """A name with the values that a sweep gave it, such as `rff sigma=0.1`."""
    words = [name]
    for key, cell in cells.items():
        text = (
            f"{cell:g}" if isinstance(cell, float) else str(cell).lower() if isinstance(cell, bool) else cell
        )
        words.append(f"{key.partition('.')[2] if is_option(key) else key}={text}")
    return " ".join(words)


def write_plan(folder: Path, runs: list[Result]) -> None:
    """Note each run's method, scenario, seed and folder."""
    write_whole(folder / PLAN_FILE, json.dumps({"format": COMPARISON_FORMAT, "runs": runs}, indent=1) + "\n")


def read_results(folder: Path) -> list[Result]:
    """Each planned run with its summary. One that has none yet has the status `missing`."""
    try:
        plan = json.loads((folder / PLAN_FILE).read_bytes())
        version, runs = plan["format"], plan["runs"]
    except (OSError, ValueError, LookupError, TypeError):
        raise SalocError(f"{folder / PLAN_FILE} is missing or damaged.") from None
    if version != COMPARISON_FORMAT:
        raise SalocError(
            f"{folder} has comparison format {version!r}; this version reads {COMPARISON_FORMAT}."
        )
    return [run | _summary(folder / run["folder"]) for run in runs]


def _summary(folder: Path) -> Result:
    if (folder / SUMMARY_FILE).exists() and (summary := read_summary(folder))["status"] not in CUT_SHORT:
        return summary
    return {"status": "missing", "reason": "It has not been run yet, or not to its end."}


def write_results(folder: Path) -> None:
    """Write results.csv: a row for every planned run, whatever became of it."""
    results = read_results(folder)
    first = (
        "method",
        "scenario",
        "seed",
        *swept_keys(folder),
        "status",
        "tracking_error",
        "prediction_error",
        "mean_cost",
        "regret",
    )
    write_whole(folder / RESULTS_FILE, as_csv(results, first))


def as_csv(rows: Sequence[Result], first: Sequence[str] = ()) -> str:
    """Rows as a table with every column that any has, beginning with `first`."""
    columns = dict.fromkeys((*first, *(key for row in rows for key in row)))
    return csv_line(columns) + "".join(csv_line(_plain(row.get(key)) for key in columns) for row in rows)


def _plain(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the quote that marks it as text."""
    if isinstance(value, dict):
        value = "; ".join(f"{key}: {part}" for key, part in value.items())
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) else value
