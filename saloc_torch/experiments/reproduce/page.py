"""The report of the paper's experiments."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from saloc_torch.experiments.reproduce import plan
from saloc_torch.experiments.reproduce.claims import Claim, claims
from saloc_torch.report.comparison_figures import CURVES, draw_band, panels, running_averages
from saloc_torch.report.comparison_folder import read_results
from saloc_torch.report.comparison_page import add_unfinished
from saloc_torch.report.page import Cell, Page
from saloc_torch.report.run_folder import read_run
from saloc_torch.report.statistics import Results
from saloc_torch.report.style import line_styles, paper_style

PARTS = (plan.MAIN_PART, *plan.ABLATED)


def write_claims_page(folder: Path) -> Mapping[str, Sequence[Claim]]:
    """Write report.html from the comparisons in `folder`, and give the claims by form of the rivals."""
    results = {part: Results(read_results(folder / part)) for part in PARTS}
    measured = claims(folder, results)
    page = Page(folder, "The paper's experiments, in simulation")
    sample = results["baselines"].cells["paper", "lemniscate"]
    page.add(
        "text",
        f"Seeds: {len(sample)}. Seconds a run: {sample[0].get('duration', 0):g}; the paper's take 90. "
        "A ratio is of tracking errors unless its claim says otherwise, taken seed by seed, "
        "as a mean ± a 95% interval. "
        "PLOT and MODL run as the paper published them, and as we strengthened them. "
        f"The folders {', '.join(PARTS)} are comparisons, each with its own results.",
    )
    for part in results.values():
        add_unfinished(page, part)
    _add_claims(page, measured)
    with paper_style():
        page.add("heading", "Ablations of one predictor")
        page.figure(_ablation_figure(results), "figures/ablations.pdf", "Tracking error against σ, η and τ")
        page.add("heading", "Hedge against each of its experts")
        methods = {"paper": "paper"} | {
            name: plan.single(*each) for name, each in plan.SINGLE_EXPERTS.items()
        }
        errors = [
            [name, *(results[scenario].text(method, scenario, "tracking_error") for scenario in plan.ABLATED)]
            for name, method in methods.items()
        ]
        page.table("Tracking error (m)", ["method", *plan.ABLATED], errors)
        page.add("heading", "Regret trends")
        trends = _trend_figure(folder / "baselines", results["baselines"])
        page.figure(trends, "figures/regret-trends.pdf", "Average regret and errors over time")
    page.save()
    return measured


def _add_claims(page: Page, measured: Mapping[str, Sequence[Claim]]) -> None:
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
    page.table("Claims against PLOT and MODL", header + by_form, rows[True], numbers=False)
    page.table("Other claims", [*header, "ratio", "ours", "verdict"], rows[False], numbers=False)


def _ablation_figure(results: Mapping[str, Results]) -> Figure:
    figure, grid = panels(2 * len(plan.ABLATED), 2, 2.6)
    for (scenario, fixed_sigma), by_sigma, by_history in zip(
        plan.ABLATED.items(), grid[::2], grid[1::2], strict=True
    ):
        for eta, style in zip(plan.ETAS, line_styles(), strict=False):
            for axes, values, methods in (
                (by_sigma, plan.SIGMAS, [plan.single(eta, sigma) for sigma in plan.SIGMAS]),
                (
                    by_history,
                    plan.HISTORIES,
                    [plan.single(eta, fixed_sigma, history) for history in plan.HISTORIES],
                ),
            ):
                errors = np.stack(
                    [results[scenario].values(name, scenario, "tracking_error") for name in methods], 1
                )
                draw_band(axes, np.array(values), errors, style | {"marker": "o", "label": f"η = {eta:g}"})
        by_sigma.set(title=f"{scenario}, τ = 10", xlabel="σ", ylabel="tracking error (m)", xscale="log")
        by_sigma.set_xticks(plan.SIGMAS, [f"{sigma:g}" for sigma in plan.SIGMAS])
        by_history.set(title=f"{scenario}, σ = {fixed_sigma:g}", xlabel="τ", xticks=plan.HISTORIES)
    grid[0].legend()
    return figure


def _trend_figure(folder: Path, results: Results) -> Figure:
    figure, grid = panels(len(results.scenarios), 4, 2.3, sharey=True)
    for axes, scenario in zip(grid, results.scenarios, strict=True):
        axes.set(title=scenario, xlabel="time (s)", ylim=(0, 1.15))
        cell = results.cells["paper", scenario]
        if all(row["status"] == "finished" for row in cell):
            seeds = [running_averages(read_run(folder / row["folder"])) for row in cell]
            for (name, title), style in zip(CURVES.items(), line_styles(), strict=False):
                values = np.stack([seed[name] for seed in seeds])
                peak = np.abs(values.mean(0)[values.shape[1] // 20 :]).max()
                draw_band(axes, seeds[0]["t"], values / peak, style | {"label": title.removesuffix(" (m)")})
    figure.supylabel("share of the peak", fontsize=9)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(CURVES))
    return figure
