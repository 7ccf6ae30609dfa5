"""The report of a forecast benchmark."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from saloc_torch.report import benchmark_folder
from saloc_torch.report.comparison_folder import swept_keys
from saloc_torch.report.families import Families, GeometricMean
from saloc_torch.report.latex import Cell
from saloc_torch.report.page import Page
from saloc_torch.report.run_folder import SETTINGS_FILE
from saloc_torch.report.style import (
    COLOURS,
    PAGE_WIDTH,
    legend_above,
    paper_style,
    plain_log_ticks,
    print_width,
    wrapped,
)
from saloc_torch.report.sweep_figures import add_sweep

MARKERS = "osD^v"
SPREAD = f"{Families.spread}, which takes two tracks or more. Over all families, each family counts once."
ERRORS = {"prediction_error": "Prediction error (m)", "early_error": "Error in the first 5 s (m)"}


def write_benchmark_page(folder: Path, width: float = PAGE_WIDTH, out: Path | None = None) -> Path:
    """Write report.html, figures/ and tables/, into `out` or else the benchmark's own folder."""
    families, page = Families(benchmark_folder.read(folder)), Page(out or folder, "Forecast benchmark", width)
    first, *others = families.methods
    if families.names:
        title = f"Error over that of {first}" if others else f"Prediction error of {first}"
        with paper_style(width):
            add_sweep(page, families, swept_keys(folder), ERRORS)
            note = f"As in the table, each mark is {SPREAD}"
            page.figure(families_figure(families), "figures/families.pdf", title, note)
    _add_table(page, families, "Prediction error (m)", families.error)
    if others:
        page.add(
            "text",
            "Tracks differ far more than methods do, so compare methods by their ratio, track by track.",
        )
        _add_table(
            page,
            families,
            f"Error over that of {first}",
            lambda *cell: families.ratio(cell[0], first, cell[1]),
            "tables/error-ratio.tex",
        )
    _add_table(
        page,
        families,
        "Prediction error in the first 5 s (m)",
        partial(families.error, figure="early_error"),
    )
    if calibrated := list(
        dict.fromkeys(row["method"] for row in families.rows if row.get("coverage") is not None)
    ):
        rows = [
            [
                family,
                *(f"{families.coverage(method, family):.1%}".replace("nan%", "–") for method in calibrated),
            ]
            for family in families.columns
        ]
        note = "Each cell is the mean over a family's tracks."
        page.table("Share of positions inside the radius", ["family", *calibrated], rows, note=note)
    for caption, lines in (("Not scored", families.complaints()), ("Warnings", families.warnings())):
        if lines:
            page.add("heading", caption)
            page.add("code", "\n".join(lines))
    page.add("heading", "Settings")
    page.add("code", (folder / SETTINGS_FILE).read_text(encoding="utf-8"))
    return page.save()


def _add_table(
    page: Page, families: Families, caption: str, spread: Callable[[str, str], GeometricMean], tex: str = ""
) -> None:
    rows = []
    for family in families.columns:
        spreads = [spread(method, family) for method in families.methods]
        lowest = min((each.mean for each in spreads if not math.isnan(each.mean)), default=None)
        cells = [
            Cell(each.text(), "flagged" if math.isnan(each.mean) else "strong" if each.mean == lowest else "")
            for each in spreads
        ]
        rows.append([Cell(family), Cell(str(families.count(family))), *cells])
    note = f"Each cell is {SPREAD} The lowest of each row is bold."
    page.table(caption, ["family", "tracks", *families.methods], rows, note=note, tex=tex)


def families_figure(families: Families) -> Figure:
    """Each method's error over the first's, or the one method's own, by family."""
    first, *others = families.methods
    shown, rows = others or [first], np.arange(len(families.columns))
    names = [wrapped(name, print_width() / 3) for name in families.columns]
    height = max(0.12 + 0.08 * len(shown), *(0.14 * (1 + name.count("\n")) for name in names))
    figure = Figure(figsize=(print_width(), 0.7 + len(rows) * height))
    axes = figure.subplots()
    for index, method in enumerate(shown):
        spreads = [
            families.ratio(method, first, name) if others else families.error(method, name)
            for name in families.columns
        ]
        mean, low, high = np.array(spreads).T
        axes.errorbar(
            mean,
            rows + 0.7 * ((index + 0.5) / len(shown) - 0.5),
            xerr=np.nan_to_num((mean - low, high - mean), posinf=0),
            fmt=MARKERS[index % len(MARKERS)],
            color=COLOURS[index % len(COLOURS)],
            markersize=3.5,
        )
    if others:
        axes.axvline(1, color="black", linewidth=0.8)
        legend_above(figure, [bars.get_children()[0] for bars in axes.containers], shown)
    what = f"error over that of {first}" if others else f"error of {first} (m)"
    axes.set(
        xscale="log", xlabel=wrapped(f"prediction {what}", 0.7 * print_width()), ylim=(len(rows) - 0.5, -0.5)
    )
    axes.set_yticks(rows, names)
    axes.grid(False, axis="y")
    plain_log_ticks(axes.xaxis, most=round(1.8 * print_width()))
    return figure
