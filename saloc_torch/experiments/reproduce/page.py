"""The report of the paper's experiments."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from saloc_torch.experiments.reproduce import plan
from saloc_torch.experiments.reproduce.claims import Claim, claims
from saloc_torch.report.comparison_figures import CURVES, OPENING, draw_band, fit_bands, running_averages
from saloc_torch.report.comparison_folder import read_results
from saloc_torch.report.comparison_page import add_unfinished
from saloc_torch.report.latex import Cell
from saloc_torch.report.page import Page
from saloc_torch.report.run_figure import RECENT, mark_switches
from saloc_torch.report.run_folder import read_run
from saloc_torch.report.statistics import Results
from saloc_torch.report.style import PAGE_WIDTH, legend_above, line_styles, panels, paper_style
from saloc_torch.report.sweep_figures import sweep_figure


def write_claims_page(
    folder: Path, width: float = PAGE_WIDTH, out: Path | None = None
) -> Mapping[str, Sequence[Claim]]:
    """Report on the comparisons in `folder`, there or in `out`, and give the claims by form of the rivals."""
    main = Results(read_results(folder / plan.MAIN_PART))
    ablations = _read_ablations(folder, main)
    measured = claims(folder, main, ablations)
    page = Page(out or folder, "The paper's experiments, in simulation", width)
    spread = main.spread
    sample = main.cells["paper", "lemniscate"]
    page.add(
        "text",
        f"Seeds: {len(sample)}. Seconds a run: {sample[0].get('duration', 0):g}; the paper's take 90. "
        "PLOT and MODL run as the paper published them, and as we strengthened them. "
        "Each folder beside this page, but for figures and tables, is a comparison with its own results.",
    )
    add_unfinished(page, Results([*main.rows, *(row for row in ablations.rows if row["method"] != "paper")]))
    _add_claims(page, measured, spread)
    with paper_style(width):
        page.add("heading", "Ablations of one predictor")
        _add_ablation(
            page, ablations, "sigma", {name: [(each, 10) for each in plan.SIGMAS] for name in plan.ABLATED}
        )
        by_history = {
            name: [(sigma, each) for each in plan.HISTORIES] for name, sigma in plan.ABLATED.items()
        }
        _add_ablation(page, ablations, "history", by_history)
        page.add("heading", "Hedge against each of its experts")
        methods = {"paper": "paper"} | {
            name: plan.single(*each) for name, each in plan.SINGLE_EXPERTS.items()
        }
        errors = [
            [name, *(ablations.text(method, scenario, "tracking_error") for scenario in plan.ABLATED)]
            for name, method in methods.items()
        ]
        page.table("Tracking error (m)", ["method", *plan.ABLATED], errors, note=f"Each cell is {spread}.")
        page.add("heading", "Regret trends")
        trends = _trend_figure(folder / "baselines", main)
        note = (
            f"Each curve is an average from the start of the run, or over the last {RECENT:g} s where dotted "
            f"lines mark switches. It is drawn as {spread}, and divided by its "
            "peak after the opening. The opening or a wide band may run off the axes."
        )
        page.figure(trends, "figures/regret-trends.pdf", "Regret and errors of the paper's method", note)
    page.save()
    return measured


def _add_claims(page: Page, measured: Mapping[str, Sequence[Claim]], spread: str) -> None:
    """Those that name PLOT or MODL with a verdict for each form of them, and then the others."""
    rows: dict[bool, list[list[Cell | str]]] = {True: [], False: []}
    for forms in zip(*measured.values(), strict=True):
        rivalled = forms[0].against_rivals
        row: list[Cell | str] = [forms[0].scenario, forms[0].statement, forms[0].needs]
        for claim in forms if rivalled else forms[:1]:
            verdict = Cell(claim.verdict, "strong" if claim.verdict.startswith("holds") else "flagged")
            row += [claim.measure, claim.text.replace(" ", "\u00a0"), verdict]
        rows[rivalled].append(row)
    header = ["scenario", "claim", "needs"]
    by_form = [column for form in measured for column in (f"ratio, as {form}", "ours", "verdict")]
    note = f"A ratio is of tracking errors, seed by seed, unless its claim says otherwise. Ours is {spread}."
    page.table("Claims against PLOT and MODL", header + by_form, rows[True], numbers=False, note=note)
    page.table("Other claims", [*header, "ratio", "ours", "verdict"], rows[False], numbers=False, note=note)


def _read_ablations(folder: Path, main: Results) -> Results:
    """`paper` and each single predictor, whichever comparison ran it. In 0.1, each scenario had one."""
    parts = (
        plan.comparisons(plan.ReproduceSettings(), folder)
        if (folder / plan.SIGMA_PART).exists()
        else plan.ABLATED
    )
    rows = {}
    for row in (row for part in parts if part != plan.MAIN_PART for row in read_results(folder / part)):
        if found := re.search(r"eta=?([\d.]+).sigma=?([\d.]+).(?:tau|history=)(\d+)", row["method"]):
            point = float(found[1]), float(found[2]), int(found[3])
            own = dict(zip(plan.KEYS, point, strict=True)) | {"method": plan.single(*point)}
            rows[point, row["scenario"], row["seed"]] = row | own
    return Results([*rows.values(), *(row for name in plan.ABLATED for row in main.cells["paper", name])])


def _add_ablation(
    page: Page, results: Results, key: str, points: Mapping[str, Sequence[tuple[float, int]]]
) -> None:
    """Plot each scenario's `points`, which are σ and τ, against one of the two."""
    groups = {
        scenario: {
            f"η = {eta:g}": [
                row for point in own for row in results.cells[plan.single(eta, *point), scenario]
            ]
            for eta in plan.ETAS
        }
        for scenario, own in points.items()
    }
    figure = sweep_figure(groups, f"method.{key}", "tracking_error", "Tracking error (m)", results.interval)
    fixed = (
        "τ is 10" if key == "sigma" else "σ is " + " and ".join(f"{each:g}" for each in plan.ABLATED.values())
    )
    page.figure(
        figure,
        f"figures/ablation-{key}.pdf",
        f"Tracking error against {key}",
        f"{fixed}. Each dot is {results.spread}.",
    )


def _trend_figure(folder: Path, results: Results) -> Figure:
    figure, grid = panels(len(results.scenarios), 4, 1.4, sharex=True, sharey=True)
    drawn = []
    for axes, scenario in zip(grid, results.scenarios, strict=True):
        axes.set_title(scenario)
        cell = results.cells["paper", scenario]
        if all(row["status"] == "finished" for row in cell):
            runs = [read_run(folder / row["folder"]) for row in cell]
            seeds = [*map(running_averages, runs)]
            mark_switches(axes, runs[0])
            for (name, title), style in zip(CURVES.items(), line_styles(), strict=False):
                values = np.stack([seed[name] for seed in seeds])
                drawn.append(values / np.abs(values.mean(0)[values.shape[1] // OPENING :]).max())
                draw_band(axes, seeds[0]["t"], drawn[-1], style | {"label": title.removesuffix(" (m)")})
    if drawn:
        for axes in grid:
            fit_bands(axes, drawn)
        legend_above(figure, *next(axes for axes in grid if len(axes.lines) > 1).get_legend_handles_labels())
    figure.supxlabel("time (s)")
    figure.supylabel("share of the peak")
    return figure
