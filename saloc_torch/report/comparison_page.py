"""The report of a comparison."""

import math
from pathlib import Path

from saloc_torch.report import comparison_figures as figures
from saloc_torch.report.comparison_folder import read_results, swept_keys
from saloc_torch.report.latex import Cell
from saloc_torch.report.page import Page
from saloc_torch.report.run_figure import RECENT, mark_switches
from saloc_torch.report.run_folder import SETTINGS_FILE, Run, read_to_draw, slug
from saloc_torch.report.statistics import Results
from saloc_torch.report.style import PAGE_WIDTH, paper_style
from saloc_torch.report.sweep_figures import add_sweep

FIGURES = {
    "tracking_error": "Tracking error (m)",
    "prediction_error": "Prediction error (m)",
    "mean_cost": "Mean cost",
    "regret": "Regret",
    "average_regret": "Average regret per tick",
}
OPTIONAL_FIGURES = {
    "control_effort": "Control effort",
    "too_near": "Share of ticks nearer than keep_away",
    "near_misses": "Near misses with other bodies",
}
MOST_IN_DETAIL = 16  # methods or scenarios of a sweep, past which their curves and paths are not drawn
STEP_TIMES = {"step_ms_median": "median", "step_ms_p99": "99th percentile", "step_ms_max": "maximum"}


def write_comparison_page(folder: Path, width: float = PAGE_WIDTH, out: Path | None = None) -> Path:
    """Write report.html, figures/ and tables/, into `out` or else the comparison's own folder."""
    results = Results(read_results(folder))
    page = Page(out or folder, "Comparison", width)
    seeds = sorted({row["seed"] for row in results.rows})
    page.add(
        "text",
        f"{len(results.rows) - len(results.unfinished)} of {len(results.rows)} runs finished, on seeds "
        f"{seeds[0]} to {seeds[-1]}. A method has no mean on a scenario where one of its runs did not "
        "finish. Read tracking error beside cost: overshoot can buy it.",
    )
    add_unfinished(page, results)
    with paper_style(width):
        keys, plotted = swept_keys(folder), FIGURES | OPTIONAL_FIGURES
        del plotted["average_regret"]  # the regret's picture again
        add_sweep(page, results, keys, plotted)
        page.add("heading", "Means")
        note = f"Each bar is {results.spread}, as in the table. Each scenario has its own scale."
        page.figure(figures.overview_figure(results), "figures/overview.pdf", "Tracking error", note)
        note = f"Each cell is {results.spread}. The lowest of each column is bold."
        known = {
            key: text for key, text in OPTIONAL_FIGURES.items() if any(key in row for row in results.rows)
        }
        for figure, caption in (FIGURES | known).items():
            page.table(caption, ["method", *results.scenarios], _mean_rows(results, figure), note=note)
        _add_differences(page, results)
        _add_step_times(page, results)
        in_detail = not keys or max(len(results.methods), len(results.scenarios)) <= MOST_IN_DETAIL
        for number, scenario in enumerate(results.scenarios if in_detail else (), 1):
            _add_scenario(page, folder, results, scenario, f"figures/{number}-{slug(scenario)}")
    page.add("heading", "Settings")
    page.add("code", (folder / SETTINGS_FILE).read_text(encoding="utf-8"))
    return page.save()


def add_unfinished(page: Page, results: Results) -> None:
    """List the runs that failed, diverged or are missing, and any caveats on the others."""
    if lines := results.caveats():
        page.table("Caveats", ["what happened"], [[Cell(line, "flagged")] for line in lines], numbers=False)
    if results.unfinished:
        rows = [
            [row["method"], row["scenario"], str(row["seed"]), Cell(row["status"], "flagged"), row["reason"]]
            for row in results.unfinished
        ]
        page.table(
            "Runs that did not finish",
            ["method", "scenario", "seed", "status", "reason"],
            rows,
            numbers=False,
        )


def _mean_rows(results: Results, figure: str) -> list[list[Cell]]:
    rows = [[Cell(method)] for method in results.methods]
    for scenario in results.scenarios:
        means = [results.mean(method, scenario, figure).mean for method in results.methods]
        lowest = min((mean for mean in means if not math.isnan(mean)), default=None)
        for row, method, mean in zip(rows, results.methods, means, strict=True):
            text = results.text(method, scenario, figure)
            row.append(Cell(text, "flagged" if math.isnan(mean) else "strong" if mean == lowest else ""))
    return rows


def _add_differences(page: Page, results: Results) -> None:
    first, *others = results.methods
    if not others:
        return
    page.add("heading", "Paired differences")
    note = (
        f"Each method less {first}, seed by seed. Each cell is {results.spread}, "
        "and is bold if an interval leaves out zero."
    )
    for figure in ("tracking_error", "prediction_error", "mean_cost"):
        rows = []
        for method in others:
            gaps = [results.difference(method, first, scenario, figure) for scenario in results.scenarios]
            rows.append(
                [Cell(method), *(Cell(gap.text("+"), "strong" if gap.excludes_zero else "") for gap in gaps)]
            )
        title = f"Difference in {FIGURES[figure].lower()}"
        page.table(title, ["method", *results.scenarios], rows, note=note)


def _add_step_times(page: Page, results: Results) -> None:
    page.add("heading", "Step times")
    note = (
        "Forecast and MPC, in the slowest of each method's runs. Other runs shared the machine, "
        "and in a batch of runs the forecast's time is a run's share of the batch's."
    )
    rows = []
    for method in results.methods:
        timed = [row for row in results.rows if row["method"] == method and row.get("step_ms_max")]
        rows.append(
            [method, *(f"{max(row[key] for row in timed):.2f}" if timed else "–" for key in STEP_TIMES)]
        )
    page.table("Step time (ms)", ["method", *STEP_TIMES.values()], rows, note=note)


def _add_scenario(page: Page, folder: Path, results: Results, scenario: str, stem: str) -> None:
    curves: dict[str, list[figures.Curves]] = {method: [] for method in results.methods}
    shown: dict[str, Run] = {}
    for method in results.methods:
        cell = results.cells[method, scenario]
        if all(row["status"] == "finished" for row in cell):
            for row in cell:
                run = read_to_draw(folder / row["folder"])
                shown.setdefault(method, run)
                if "scores" in run.tables:
                    curves[method].append(figures.running_averages(run))
    if not any(curves.values()):
        return
    page.add("heading", scenario)
    first = next(iter(shown.values()))
    note = (
        f"Each curve is a mean over the last {RECENT:g} s. Dotted lines mark the switches."
        if first.summary.get("switch_times")
        else "Each curve is an average from the start of the run, so its right end is the table's value."
    ) + (
        f" It is drawn as {results.spread}. The opening or a wide band may run off the axes. On the log axes "
        "of errors, a band that holds zero always does."
    )
    figure = figures.curves_figure(curves)
    for axes in figure.axes:
        mark_switches(axes, first)
    page.figure(figure, f"{stem}-curves.pdf", f"Errors and regret on {scenario}", note)
    seed = f"Seed {results.cells[next(iter(shown)), scenario][0]['seed']}"
    note = f"{seed}, from above. All panels have one scale, and a dot marks each start."
    page.figure(figures.paths_figure(shown), f"{stem}-paths.pdf", f"Paths on {scenario}", note)
    if mixers := {method: run for method, run in shown.items() if "experts" in run.tables}:
        note = f"{seed}. The weights are stacked, and sum to one."
        page.figure(
            figures.weights_figure(mixers), f"{stem}-weights.pdf", f"Expert weights on {scenario}", note
        )
