"""The figures of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from saloc_torch.core.arrays import Array
from saloc_torch.report.regret import recent_mean
from saloc_torch.report.run_figure import RECENT, draw_paths, draw_weights, mark_switches, shown_regret
from saloc_torch.report.run_folder import Run
from saloc_torch.report.statistics import Results, margin
from saloc_torch.report.style import (
    grid_shape,
    legend_above,
    line_styles,
    panels,
    plain_log_ticks,
    print_width,
    wrapped,
)

CURVES = {
    "tracking_error": "average tracking error (m)",
    "prediction_error": "average prediction error (m)",
    "average_regret": "average regret per tick",
}
CURVE_POINTS = 300
OPENING = 20  # the first of so many parts of a run, whose averages are of too few ticks to set a scale
Curves = dict[str, Array]


def running_averages(run: Run) -> Curves:
    """`t`, and each of CURVES as its mean from the start, at a few hundred times up to the run's end.

    Where the target switches, they are means over the last seconds, which show how a method recovers.
    """
    trace, scores = run.tables["trace"], run.tables["scores"]
    ticks = np.unique(np.linspace(0, len(scores["t"]) - 1, CURVE_POINTS).astype(int))
    span = RECENT if run.summary.get("switch_times") else math.inf
    means = {
        "tracking_error": recent_mean(trace["tracking_error"], span),
        "prediction_error": recent_mean(scores["prediction_error"], span),
        "average_regret": shown_regret(run),
    }
    return {name: values[ticks] for name, values in ({"t": scores["t"]} | means).items()}


def overview_figure(results: Results) -> Figure:
    """Each method's tracking error on each scenario, with its interval."""
    names = [wrapped(method, min(1.6, print_width() / 3)) for method in results.methods]
    lines = len(names) * max(1 + name.count("\n") for name in names)
    figure, grid = panels(len(results.scenarios), 4, 0.55 + 0.14 * lines, sharey=True)
    room = (print_width() - 1.2) / grid_shape(len(grid), 4)[1]
    for axes, scenario in zip(grid, results.scenarios, strict=True):
        for row, (method, style) in enumerate(zip(results.methods, line_styles(), strict=False)):
            mean, half_width = results.mean(method, scenario)
            if math.isnan(mean):
                axes.text(0.02, row, "not finished", va="center", transform=axes.get_yaxis_transform())
            else:
                axes.barh(row, mean, color=style["color"], alpha=0.7, height=0.7)
                axes.plot(
                    [mean - half_width, mean + half_width], [row, row], "|-", color="black", markersize=3
                )
        axes.set(title=wrapped(scenario, room), xlim=(min(0, axes.get_xlim()[0]), None))
        axes.grid(False, axis="y")
    grid[0].set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    figure.supxlabel("tracking error (m)")
    return figure


def curves_figure(curves: Mapping[str, Sequence[Curves]]) -> Figure:
    """Errors and regret over time: each method's mean over its seeds, with the interval."""
    figure, grid = panels(len(CURVES), len(CURVES), 1.9, sharex=True)
    drawn = [(seeds, style) for seeds, style in zip(curves.values(), line_styles(), strict=False) if seeds]
    for axes, (name, title) in zip(grid, CURVES.items(), strict=True):
        stacks = [np.stack([seed[name] for seed in seeds]) for seeds, _ in drawn]
        for values, (seeds, style) in zip(stacks, drawn, strict=True):
            draw_band(axes, seeds[0]["t"], values, style)
        fit_bands(axes, stacks, log=name != "average_regret")
        axes.set_ylabel(title)
        if axes is grid[-1] or axes.get_subplotspec().is_last_row():  # type: ignore[union-attr]
            axes.set_xlabel("time (s)")
    legend_above(figure, grid[0].lines, [method for method, seeds in curves.items() if seeds])
    return figure


def draw_band(axes: Axes, x: Array, values: Array, style: Mapping[str, Any]) -> None:
    """The mean of `values` (seeds, len(x)) as a line, and as a band the interval that tables give."""
    mean, half_width = values.mean(0), margin(values)
    axes.plot(x, mean, **style)
    axes.fill_between(x, mean - half_width, mean + half_width, color=style["color"], alpha=0.15, linewidth=0)


def fit_bands(axes: Axes, stacks: Sequence[Array], log: bool = False) -> None:
    """Scale the axis to hold each mean after the opening, and the whole of the interval at its end.

    A log axis has no zero, so there an interval that holds zero runs off the bottom.
    """
    means = [values.mean(0) for values in stacks]
    ends = [values[:, -1].mean() + np.array([-1, 1]) * margin(values[:, -1]) for values in stacks]
    held = np.concatenate([*ends, *(mean[len(mean) // OPENING :] for mean in means)])
    held = held[np.isfinite(held)]
    if log and (held > 0).any():
        axes.set(yscale="log", ylim=(held[held > 0].min() / 1.3, held.max() * 1.3))
        plain_log_ticks(axes.yaxis)
    else:
        low, high = held.min(initial=0), held.max(initial=1e-3)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        axes.axhline(0, color="black", linewidth=0.6)


def paths_figure(runs: Mapping[str, Run]) -> Figure:
    """One run of each method, from above, all to one scale."""
    rows, columns = grid_shape(len(runs), 4)
    side = min(2.5, (print_width() - 0.6) / columns - 0.1)
    figure, grid = panels(len(runs), 4, side, sharex=True, sharey=True)
    for axes, (method, run) in zip(grid, runs.items(), strict=True):
        draw_paths(axes, run)
        axes.set(title=wrapped(method, side), xlabel="", ylabel="", adjustable="box")
    whole = Bbox.union([axes.dataLim for axes in grid])
    # Room for a path that is a straight line, or a point.
    width, height = 1.1 * np.maximum(whole.size, max(0.1, 0.6 * max(whole.size)))
    x, y = whole.get_points().mean(0)
    grid[0].set(xlim=(x - width / 2, x + width / 2), ylim=(y - height / 2, y + height / 2))
    titles = 0.14 * max(axes.get_title().count("\n") for axes in grid)
    figure.set_figheight(0.55 + rows * (0.3 + titles + side * min(1.2, height / width)))
    figure.supxlabel("x (m)")
    figure.supylabel("y (m)")
    legend_above(figure, *grid[0].get_legend_handles_labels())
    return figure


def weights_figure(runs: Mapping[str, Run]) -> Figure:
    """Who had the weight, in one run of each mixer."""
    figure, grid = panels(len(runs), 2, 1.6)
    colours: dict[str, str] = {}
    for axes, (method, run) in zip(grid, runs.items(), strict=True):
        draw_weights(axes, run.tables["experts"], colours)
        mark_switches(axes, run)
        axes.set(title=wrapped(method, 2), xlabel="time (s)")
    return figure
