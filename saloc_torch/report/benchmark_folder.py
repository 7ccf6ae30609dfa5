"""The folder of a forecast benchmark."""

import json
from pathlib import Path

from saloc_torch.errors import SalocError
from saloc_torch.report.comparison_folder import RESULTS_FILE, Result, as_csv
from saloc_torch.report.folders import Kind
from saloc_torch.report.run_folder import write_whole

BENCHMARK_FORMAT = 1
SCORES_FILE = "forecasts.json"
BENCHMARK = Kind("forecast benchmark", lambda folder: (folder / SCORES_FILE).exists())


def write(folder: Path, rows: list[Result], left_out: list[Result]) -> None:
    """Write a row for each method and track. Earlier ones that are not named now are `left_out`."""
    scores = {"format": BENCHMARK_FORMAT, "results": rows, "left_out": left_out}
    write_whole(folder / SCORES_FILE, json.dumps(scores) + "\n")


def write_results(folder: Path, rows: list[Result]) -> None:
    write_whole(
        folder / RESULTS_FILE, as_csv([row | {"warnings": " ".join(row.get("warnings", ()))} for row in rows])
    )


def read(folder: Path) -> list[Result]:
    return read_all(folder)[0]


def read_all(folder: Path) -> tuple[list[Result], list[Result]]:
    """The rows, and those that were left out."""
    try:
        scores = json.loads((folder / SCORES_FILE).read_bytes())
        version, rows = scores["format"], scores["results"]
    except (OSError, ValueError, LookupError, TypeError):
        raise SalocError(f"{folder / SCORES_FILE} is missing or damaged.") from None
    if version != BENCHMARK_FORMAT:
        raise SalocError(f"{folder} has benchmark format {version!r}; this version reads {BENCHMARK_FORMAT}.")
    return rows, scores.get("left_out", [])
