"""The figures of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from saloc_torch.arrays import Array
from saloc_torch.report.run_figure import draw_paths, draw_weights, fit_regret
from saloc_torch.report.run_folder import Run
from saloc_torch.report.statistics import Results, margin
from saloc_torch.report.style import line_styles, plain_log_ticks

CURVES = {
    "tracking_error": "average tracking error (m)",
    "prediction_error": "average prediction error (m)",
    "average_regret": "average regret per tick",
}
CURVE_POINTS = 300
WIDTH = 10  # inches
Curves = dict[str, Array]


def running_averages(run: Run) -> Curves:
    """Each of CURVES as its mean from the start, and `t`, at a few hundred times."""
    trace, scores = run.tables["trace"], run.tables["scores"]
    ticks = np.unique(np.linspace(0, len(scores["t"]) - 1, CURVE_POINTS).astype(int))
    curves = {"t": scores["t"][ticks], "average_regret": scores["average_regret"][ticks]}
    for name, values in (
        ("tracking_error", trace["tracking_error"]),
        ("prediction_error", scores["prediction_error"]),
    ):
        curves[name] = (np.nancumsum(values) / np.maximum(1, np.isfinite(values).cumsum()))[ticks]
    return curves


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` inches high."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(min(WIDTH, 1.5 + 3.5 * columns), 0.3 + rows * height))
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    return figure, grid[:count]


def overview_figure(results: Results) -> Figure:
    """Each method's tracking error on each scenario, with its interval."""
    figure, grid = panels(len(results.scenarios), 5, 0.9 + 0.2 * len(results.methods), sharey=True)
    for axes, scenario in zip(grid, results.scenarios, strict=True):
        for row, (method, style) in enumerate(zip(results.methods, line_styles(), strict=False)):
            mean, half_width = results.mean(method, scenario)
            if math.isnan(mean):
                axes.text(0.02, row, "not finished", va="center", transform=axes.get_yaxis_transform())
            else:
                axes.barh(row, mean, xerr=np.nan_to_num(half_width), color=style["color"], height=0.7)
        axes.set_yticks(range(len(results.methods)), results.methods)
        axes.set(title=scenario, ylim=(len(results.methods) - 0.5, -0.5), xlim=(0, None))
        axes.grid(False, axis="y")
    figure.supxlabel("tracking error (m)", fontsize=9)
    return figure


def curves_figure(curves: Mapping[str, Sequence[Curves]]) -> Figure:
    """Errors and regret over time: each method's mean over its seeds, with the interval."""
    figure, grid = panels(len(CURVES), len(CURVES), 2.7 + 0.2 * math.ceil(len(curves) / 5))
    for axes, (name, title) in zip(grid, CURVES.items(), strict=True):
        means = []
        for seeds, style in zip(curves.values(), line_styles(), strict=False):
            if seeds:
                draw_band(axes, seeds[0]["t"], values := np.stack([seed[name] for seed in seeds]), style)
                means.append(values.mean(0))
        axes.set(xlabel="time (s)", ylabel=title)
        if name == "average_regret":
            fit_regret(axes, means)
        else:
            axes.set_yscale("log")
            plain_log_ticks(axes.yaxis)
    names = [method for method, seeds in curves.items() if seeds]
    figure.legend(grid[0].lines, names, loc="outside upper center", ncols=min(5, len(names)))
    return figure


def draw_band(axes: Axes, x: Array, values: Array, style: Mapping[str, Any]) -> None:
    """The mean of `values` (seeds, len(x)) as a line, and its interval as a band."""
    mean, half_width = values.mean(0), margin(values)
    axes.plot(x, mean, **style)
    # A wide interval may reach below zero, where the figure itself cannot.
    low = np.where(values.min(0) > 0, np.maximum(mean - half_width, values.min(0) / 2), mean - half_width)
    axes.fill_between(x, low, mean + half_width, color=style["color"], alpha=0.15, linewidth=0)


def paths_figure(runs: Mapping[str, Run]) -> Figure:
    """One run of each method, from above."""
    figure, grid = panels(len(runs), 4, 2.5)
    for axes, (method, run) in zip(grid, runs.items(), strict=True):
        draw_paths(axes, run)
        axes.set_title(method)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def weights_figure(runs: Mapping[str, Run]) -> Figure:
    """Who had the weight, in one run of each mixer."""
    figure, grid = panels(len(runs), 2, 2.2)
    for axes, (method, run) in zip(grid, runs.items(), strict=True):
        draw_weights(axes, run.tables["experts"])
        axes.set(title=method, xlabel="time (s)")
    return figure
