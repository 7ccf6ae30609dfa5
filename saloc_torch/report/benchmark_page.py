"""The report of a forecast benchmark."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from saloc_torch.report import benchmark_folder
from saloc_torch.report.families import Families, Spread
from saloc_torch.report.page import Cell, Page
from saloc_torch.report.run_folder import SETTINGS_FILE
from saloc_torch.report.style import COLOURS, paper_style, plain_log_ticks

MARKERS = "osD^v"


def write_benchmark_page(folder: Path) -> Path:
    """Write report.html, and its figure as a PDF."""
    families, page = Families(benchmark_folder.read(folder)), Page(folder, "Forecast benchmark")
    first, *others = families.methods
    page.add(
        "text",
        "Each figure is a geometric mean over a family's tracks, with its 95% Student-t interval. Over all "
        "families, each family counts once. The lowest of each row is bold.",
    )
    if families.names:
        with paper_style():
            page.figure(
                families_figure(families), "figures/families.pdf", "Means and 95% intervals by family"
            )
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
        page.table("Share of positions inside the radius", ["family", *calibrated], rows)
    for caption, lines in (("Not scored", families.complaints()), ("Warnings", families.warnings())):
        if lines:
            page.add("heading", caption)
            page.add("code", "\n".join(lines))
    page.add("heading", "Settings")
    page.add("code", (folder / SETTINGS_FILE).read_text(encoding="utf-8"))
    return page.save()


def _add_table(page: Page, families: Families, caption: str, spread: Callable[[str, str], Spread]) -> None:
    rows = []
    for family in families.columns:
        spreads = [spread(method, family) for method in families.methods]
        lowest = min((each.mean for each in spreads if not math.isnan(each.mean)), default=None)
        cells = [
            Cell(each.text(), "flagged" if math.isnan(each.mean) else "strong" if each.mean == lowest else "")
            for each in spreads
        ]
        rows.append([Cell(family), Cell(str(families.count(family))), *cells])
    page.table(caption, ["family", "tracks", *families.methods], rows)


def families_figure(families: Families) -> Figure:
    """Each method's error over the first's, or the one method's own, by family."""
    first, *others = families.methods
    shown, rows = others or [first], np.arange(len(families.columns))
    figure = Figure(figsize=(7, 1.1 + len(rows) * (0.14 + 0.11 * len(shown))))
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
        figure.legend(
            [bars.get_children()[0] for bars in axes.containers],
            shown,
            loc="outside upper center",
            ncols=min(4, len(shown)),
        )
    what = f"error over that of {first}" if others else f"error of {first} (m)"
    axes.set(xscale="log", xlabel=f"prediction {what}, with its 95% interval", ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(rows, families.columns)
    axes.grid(False, axis="y")
    plain_log_ticks(axes.xaxis)
    return figure
