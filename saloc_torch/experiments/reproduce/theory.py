"""The paper's theorem and corollaries: how regret grows, beside how their bounds do."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.compare.settings import CompareSettings
from saloc_torch.experiments.reproduce.claims import Claim
from saloc_torch.experiments.reproduce.plan import (
    SINGLE_EXPERTS,
    THEORY_PART,
    ReproduceSettings,
    shared_settings,
)
from saloc_torch.report.comparison_folder import Result, read_results
from saloc_torch.report.comparison_page import add_unfinished
from saloc_torch.report.latex import Cell
from saloc_torch.report.page import Page
from saloc_torch.report.regret import late_samples, power_law
from saloc_torch.report.run_folder import read_table
from saloc_torch.report.statistics import Results, margin
from saloc_torch.report.style import COLOURS, PAGE_WIDTH, legend_above, panels, paper_style, plain_log_ticks

METHODS: dict[str, dict[str, Any]] = {
    "theorem": {"name": "paper", "schedule": "theorem"},
    "paper": {"name": "paper"},
    "adaptive": {"name": "adaptive"},
}
# Bounded and smooth, as the theorem assumes; and at a speed for which the IMM has no mode.
TARGET = {"name": "lemniscate", "speed": 0.6}
LONGER = 3  # times the duration, for regret against time
SWITCHES, NOISES, POOLS = (1, 3, 7, 15), (0.005, 0.01, 0.04), (4, 8, 16)
PARTS = (THEORY_PART, "switches", "noise", "pool")


class Growth(NamedTuple):
    """Control regret against one quantity."""

    source: str
    against: str
    bound: float
    """The bound's exponent in that quantity."""
    points: Mapping[str, Array]
    """By method: the quantity and the regret, (2, seeds, points). NaN for a run that did not finish."""

    def claim(self, method: str) -> Claim:
        exponents = [power_law(*seed).exponent for seed in zip(*self.points[method], strict=True)]
        return Claim(self.source, self.against, method, np.array(exponents), self.bound)


def comparisons(settings: ReproduceSettings, folder: Path) -> dict[str, CompareSettings]:
    """One for each of `PARTS`. A run's label ends in the number that its part varies."""
    shared = shared_settings(settings)
    shared |= {
        "methods": [method | {"label": name} for name, method in METHODS.items()],
        "scenarios": [TARGET],
    }
    switching = [
        {
            "name": "switching",
            "parts": [TARGET, "star"],
            "every": shared["duration"] / (count + 1),
            "label": f"switches={count}",
        }
        for count in SWITCHES
    ]
    changes: Sequence[dict[str, Any]] = (
        {"duration": LONGER * shared["duration"]},
        {"scenarios": switching},
        {"sweep": {"noise": NOISES}},
        {"methods": [_with_experts(name, count) for name in METHODS for count in POOLS]},
    )
    return {
        part: CompareSettings(**shared | own, out=folder / part)
        for part, own in zip(PARTS, changes, strict=True)
    }


def _with_experts(name: str, count: int) -> dict[str, Any]:
    """The paper's four predictors over again, with new random features. `adaptive` has its own too."""
    etas, sigmas = zip(*[*SINGLE_EXPERTS.values()] * (count // len(SINGLE_EXPERTS)), strict=True)
    bank = {"eta": list(etas), "sigma": list(sigmas)}
    options = {"experts": [{"name": "rff", **bank}]} if name == "adaptive" else bank
    return METHODS[name] | options | {"label": f"{name} experts={count}"}


def measure(folder: Path, rows: Mapping[str, Sequence[Result]]) -> list[Growth]:
    """From the results of each part."""

    def over_time(row: Result) -> Array:
        scores = read_table(folder / THEORY_PART / row["folder"] / "scores.csv")
        return np.array(late_samples(scores["t"], scores["regret"]))

    def labelled(key: str) -> Callable[[Result], Array]:
        return lambda row: np.array([[float(row[key].rpartition("=")[2])], [row["regret"]]])

    def over_error(row: Result) -> Array:
        return np.array([[row["prediction_error"] * row["duration"] / TICK], [row["regret"]]])

    hedges = power_law(np.array(POOLS), np.sqrt(np.log(POOLS))).exponent
    of_one_length = [row for part in PARTS[1:] for row in rows[part]]
    return [
        Growth("Theorem", "time (s)", 0.75, _points(rows[THEORY_PART], over_time)),
        Growth("Switching corollary", "switches", 0.5, _points(rows["switches"], labelled("scenario"))),
        Growth("Error corollary", "noise (m)", 1, _points(rows["noise"], labelled("scenario"))),
        Growth(
            "Hedge's term, √ln P", "RFF experts", round(hedges, 2), _points(rows["pool"], labelled("method"))
        ),
        Growth(
            "The proof's first step", "summed prediction error (m)", 1, _points(of_one_length, over_error)
        ),
    ]


def _points(rows: Sequence[Result], read: Callable[[Result], Array]) -> dict[str, Array]:
    found = {}
    for method in METHODS:
        own = [row for row in rows if row["method"].split()[0] == method]
        seeds = [[row for row in own if row["seed"] == seed] for seed in sorted({row["seed"] for row in own})]
        is_whole = all(row["status"] == "finished" for row in own)
        found[method] = (
            np.stack([np.hstack([*map(read, runs)]) for runs in seeds], axis=1)
            if is_whole
            else np.full((2, len(seeds), 1), math.nan)
        )
    return found


def write_theory_page(folder: Path, width: float = PAGE_WIDTH, out: Path | None = None) -> list[str]:
    """Report on the comparisons in `folder`, there or in `out`, and give the verdicts as lines."""
    rows = {part: read_results(folder / part) for part in PARTS}
    growths, results = measure(folder, rows), Results([row for part in rows.values() for row in part])
    page = Page(out or folder, "The paper's theorem, measured", width)
    page.add(
        "text",
        "The method theorem is the paper's with no forgetting, and with both rates falling as 1/√t. The "
        "bounds have unknown constants, so only exponents can be compared: a steeper line, if it went on, "
        f"would cross its bound. The folders {', '.join(PARTS)} are comparisons, each with its own results.",
    )
    add_unfinished(page, results)
    with paper_style(width):
        note = (
            f"On log axes. Each line is {results.spread}, taken in logarithms; in the last panel each dot "
            "is a run. The dashed line has the bound's slope, at an arbitrary height."
        )
        page.figure(theory_figure(growths), "figures/theory.pdf", "Control regret", note)
    table: list[list[Cell | str]] = []
    for growth in growths:
        table.append([growth.source, growth.against, f"{growth.bound:g}"])
        for claim in map(growth.claim, METHODS):
            verdict = Cell(claim.verdict, "strong" if claim.verdict.startswith("holds") else "flagged")
            table[-1] += [claim.ours.text().replace(" ", "\u00a0"), verdict]
    header = [
        "result",
        "regret against",
        "bound",
        *(column for name in METHODS for column in (name, "verdict")),
    ]
    note = f"Each is fitted seed by seed, and is {results.spread}. A fit needs regrets above zero."
    page.table("Exponents", header, table, numbers=False, note=note)
    page.save()
    lines = []
    for growth in growths:
        lines.append(
            f"The exponent of regret against {growth.against}, where the bound's is {growth.bound:g}:"
        )
        lines += [
            f"  {each.measure:<9} {each.ours.text():<16} {each.verdict}"
            for each in map(growth.claim, METHODS)
        ]
    return lines


def theory_figure(growths: Sequence[Growth]) -> Figure:
    figure, grid = panels(len(growths), 3, 2.0)
    for axes, growth in zip(grid, growths, strict=True):
        axes.set(xscale="log", yscale="log", xlabel=growth.against, title=growth.source)
        for (method, (x, regret)), colour in zip(growth.points.items(), COLOURS, strict=False):
            logs = np.log(np.where(regret > 0, regret, math.nan))
            if growth is growths[-1]:
                axes.plot(x.ravel(), np.exp(logs).ravel(), ".", color=colour, markersize=3)
                continue
            low, mean, high = np.exp(logs.mean(0) + np.array([[-1], [0], [1]]) * np.nan_to_num(margin(logs)))
            axes.plot(x[0], mean, color=colour, label=method, marker="o" * (len(mean) < 10), markersize=3)
            axes.fill_between(x[0], low, high, color=colour, alpha=0.15, linewidth=0)
        if np.isfinite(axes.dataLim.get_points()).all():
            ends, top = axes.dataLim.intervalx.copy(), 1.5 * axes.dataLim.y1
            axes.plot(
                ends, top * (ends / ends[1]) ** growth.bound, "--", color="black", label="the bound's slope"
            )
        plain_log_ticks(axes.xaxis, 6)
        plain_log_ticks(axes.yaxis)
        if axes.lines and 1 < len(values := np.asarray(axes.lines[0].get_xdata())) <= len(SWITCHES):
            axes.set_xticks(values)
    figure.supylabel("control regret")
    legend_above(figure, *grid[0].get_legend_handles_labels())
    return figure
