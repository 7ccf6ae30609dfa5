"""The folder of a forecast benchmark."""

import json
from pathlib import Path

from saloc_torch.errors import SalocError
from saloc_torch.report.comparison_folder import RESULTS_FILE, Result, as_csv
from saloc_torch.report.run_folder import SETTINGS_FILE, write_whole
from saloc_torch.settings import Settings

BENCHMARK_FORMAT = 1
SCORES_FILE = "forecasts.json"


def check_free(folder: Path, overwrite: bool) -> None:
    """Raise unless a benchmark may be written to `folder`."""
    if (folder / SCORES_FILE).exists():
        if not overwrite:
            raise SalocError(f"{folder} already holds scores. Choose another --out, or pass --overwrite.")
    elif folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise SalocError(f"{folder} exists, and is not a forecast benchmark. Choose another --out.")


def write(folder: Path, settings: Settings, rows: list[Result]) -> None:
    """Write a row for each method and track, whatever became of it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(
            folder / SCORES_FILE, json.dumps({"format": BENCHMARK_FORMAT, "results": rows}, indent=1) + "\n"
        )
        write_whole(folder / SETTINGS_FILE, settings.to_yaml())
        write_whole(
            folder / RESULTS_FILE,
            as_csv([row | {"warnings": " ".join(row.get("warnings", ()))} for row in rows]),
        )
    except OSError as error:
        raise SalocError(f"Cannot write to {folder}: {error.strerror}.") from error


def read(folder: Path) -> list[Result]:
    try:
        scores = json.loads((folder / SCORES_FILE).read_bytes())
        version, rows = scores["format"], scores["results"]
    except (OSError, ValueError, LookupError, TypeError):
        raise SalocError(f"{folder / SCORES_FILE} is missing or damaged.") from None
    if version != BENCHMARK_FORMAT:
        raise SalocError(f"{folder} has benchmark format {version!r}; this version reads {BENCHMARK_FORMAT}.")
    return rows
