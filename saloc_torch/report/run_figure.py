"""The figures of one run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.report.regret import late_samples, power_law, recent_mean, regret_of_ticks, switching_regret
from saloc_torch.report.run_folder import FIGURE_FILE, Run
from saloc_torch.report.style import (
    COLOURS,
    MOST_POINTS,
    binned,
    panels,
    paper_style,
    plain_log_ticks,
    print_width,
    wrapped,
)
from saloc_torch.report.surroundings import (
    BODY,
    KEEP_AWAY_STYLE,
    SOLID,
    avoided,
    draw_bodies,
    draw_obstacles,
    draw_walls,
    keep_away,
)
from saloc_torch.scoring.bodies import NEAR
from saloc_torch.scoring.metrics import Table

MOST_EXPERTS = len(COLOURS) - 1
MOST_PATH_POINTS = 20_000
WEIGHT_POINTS = 300
SMOOTHING_TICKS = 10
RECENT = 2.0  # seconds; where a target switches, an average from the start would hide the recovery
MOST_MARKS = 100  # more switches would only shade the plot
SIDE_BY_SIDE = 6  # inches, from which the paths fit beside the curves
DISTANCES = {
    "separation": ("to the target", COLOURS[0]),
    "clearance": ("clearance", SOLID),
    "nearest_body": ("nearest body", BODY),
}
TEAMMATE: dict[str, Any] = {"color": COLOURS[5], "linewidth": 0.8, "zorder": 1.9}


def save_run_figure(run: Run) -> Path:
    """Draw the figure into the run's folder."""
    with paper_style():
        run_figure(run).savefig(run.folder / FIGURE_FILE)
    return run.folder / FIGURE_FILE


def run_figure(run: Run) -> Figure:
    """Paths, errors, any distances to keep, regret and, for a mixer, who had the weight."""
    trace, scores = run.tables.get("trace", {}), run.tables.get("scores", {})
    distances = [column for column in DISTANCES if column in trace]
    rows = ["errors", *["distances"] * bool(distances), "regret", *["weights"] * ("experts" in run.tables)]
    figure, axes = lay_out(rows)
    switches = run.summary.get("switch_times")
    figure.suptitle(wrapped(f"{run.summary['method']} on {run.summary['scenario']}", 0.9 * print_width()))
    if distances:
        _draw_distances(axes["distances"], run, distances)
    if trace:
        draw_paths(axes["paths"], run)
        axes["paths"].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
        _draw_curve(axes["errors"], trace, "tracking_error", "tracking", COLOURS[0])
    if scores:
        _draw_curve(axes["errors"], scores, "prediction_error", "prediction", COLOURS[1])
        regret = shown_regret(run)
        _draw_curve(axes["regret"], {"t": scores["t"], "regret": regret}, "regret", "regret", COLOURS[0])
        for total in () if switches else of_teammates(run, "regret"):
            averages = total / np.arange(1, len(total) + 1)
            regret = np.append(regret, averages[len(averages) // 50 :])
            axes["regret"].plot(
                *(binned(each, SMOOTHING_TICKS) for each in (run.tables["team"]["t"], averages)), **TEAMMATE
            )
        _fit_regret(axes["regret"], regret)
    if "radius" in scores:
        times, radius = (binned(scores[column], SMOOTHING_TICKS) for column in ("t", "radius"))
        axes["errors"].fill_between(times, radius, color=COLOURS[1], alpha=0.2, linewidth=0, label="radius")
    for row in rows:
        mark_switches(axes[row], run)
    if trace or scores:
        axes["errors"].legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes["errors"].set(ylabel="error (m)", ylim=(0, None))
    axes["regret"].set(ylabel="recent regret" if switches else "average regret")
    if "experts" in run.tables:
        draw_weights(axes["weights"], run.tables["experts"], {})
    return figure


def regret_figure(run: Run) -> Figure:
    """How control regret grows, and a mixer's regret against its experts, on plain and on log axes."""
    scores = run.tables["scores"]
    is_mixer = "expert_regret" in scores
    figure, (control, *others) = panels(1 + 2 * is_mixer, 3, 2.5 if is_mixer else 2.8)
    _draw_growth(control, run, "regret", "control regret")
    if is_mixer:
        _draw_growth(others[1], run, "expert_regret", "expert regret (m)")
        curves = {"the best expert": scores["expert_regret"], "the best sequence": switching_regret(run)}
        for (name, values), colour in zip(curves.items(), (COLOURS[0], COLOURS[2]), strict=True):
            if values is not None:
                _draw_curve(others[0], {"t": scores["t"], name: values}, name, f"against {name}", colour)
        others[0].axhline(0, color="black", linewidth=0.6)
        others[0].set(xlabel="time (s)", ylabel="expert regret (m)")
        mark_switches(others[0], run)
        others[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def of_teammates(run: Run, column: str) -> list[Array]:
    """That column of the table `team`, for each pursuer but the first."""
    return [values for name, values in run.tables.get("team", {}).items() if name.startswith(f"{column}/")][
        1:
    ]


def shown_regret(run: Run) -> Array:
    """Regret per tick: from the start, or if the target switches, over the last seconds."""
    scores = run.tables["scores"]
    if run.summary.get("switch_times"):
        return recent_mean(regret_of_ticks(scores["regret"]), RECENT)
    return scores["average_regret"]


def mark_switches(axes: Axes, run: Run) -> None:
    """A dotted line at each time that the target's motion switched."""
    if 0 < len(times := run.summary.get("switch_times") or ()) <= MOST_MARKS:
        style = {"colors": "black", "linestyles": ":", "linewidths": 0.8, "zorder": 3}
        axes.vlines(times, 0, 1, transform=axes.get_xaxis_transform(), **style)  # type: ignore[arg-type]


def _draw_growth(axes: Axes, run: Run, column: str, title: str) -> None:
    """A running total on log axes, with the power of time that fits it, and any bound."""
    scores = run.tables["scores"]
    end = scores["t"][-1] + TICK
    times = np.geomspace(max(TICK, end / 100) / 1.001, end, MOST_POINTS // 5)
    axes.set(xlabel="time (s)", ylabel=title, xscale="log", xlim=(times[0], end))
    plain_log_ticks(axes.xaxis, 5)
    for name, label, colour in ((column, "regret", COLOURS[0]), (f"{column}_bound", "its bound", COLOURS[1])):
        if name in scores and ((values := np.interp(times, scores["t"] + TICK, scores[name])) > 0).any():
            axes.semilogy(times, np.where(values > 0, values, np.nan), color=colour, label=label)
    late, totals = late_samples(scores["t"], scores[column])
    if np.isnan((fit := power_law(late, totals)).exponent):
        axes.plot([], [], " ", label="no fit: it falls to 0")
    else:
        axes.plot(late, fit.at(late), "--", color="black", label=f"fit, exponent {fit.exponent:.2f}")
    if axes.get_yscale() == "log":
        plain_log_ticks(axes.yaxis)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1))


def lay_out(rows: Sequence[str]) -> tuple[Figure, dict[str, Axes]]:
    """Panels against time, one above another, with the paths beside them or else on top."""
    width, heights = print_width(), [1.3 if row == "weights" else 1.0 for row in rows]
    if width >= SIDE_BY_SIDE:
        figure = Figure(figsize=(width, 0.8 + max(2.8, sum(heights))))
        axes = figure.subplot_mosaic([["paths", row] for row in rows], height_ratios=heights)
    else:
        figure = Figure(figsize=(width, 3.5 + sum(heights)))
        axes = figure.subplot_mosaic([[row] for row in ("paths", *rows)], height_ratios=[2, *heights])
    for row in rows[:-1]:
        axes[row].sharex(axes[rows[-1]])
        axes[row].tick_params(labelbottom=False)
    axes[rows[-1]].set_xlabel("time (s)")
    return figure, axes


def draw_paths(axes: Axes, run: Run) -> None:
    """Pursuer and target from above, with the obstacles where they last were."""
    trace = run.tables["trace"]
    every = 1 + len(trace["t"]) // MOST_PATH_POINTS
    for who, colour, width in (("target", COLOURS[-1], 2.2), ("pursuer", COLOURS[0], 0.9)):
        x, y = trace[f"{who}_x"][::every], trace[f"{who}_y"][::every]
        axes.plot(x, y, color=colour, linewidth=width, label=who)
        axes.plot(x[0], y[0], "o", color=colour, markersize=4)
    for index, (x, y) in enumerate(
        zip(*(of_teammates(run, f"pursuer_{axis}") for axis in "xy"), strict=True)
    ):
        axes.plot(x[::every], y[::every], label=None if index else "teammates", **TEAMMATE)
    draw_obstacles(axes, run)
    draw_bodies(axes, run)
    draw_walls(axes, run)
    if keep_away(run):
        end = trace["target_x"][-1], trace["target_y"][-1]
        axes.add_patch(Circle(end, keep_away(run), fill=False, label="keep_away", **KEEP_AWAY_STYLE))
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")


def draw_weights(axes: Axes, experts: Table, colours: dict[str, str]) -> None:
    """Stacked weights. In a large pool, all but the heaviest are drawn as one.

    `colours` holds those that experts have in the figure's other panels, and gains the new ones.
    """
    size = max(2, len(experts["t"]) // WEIGHT_POINTS)
    weights = {
        column.removeprefix("weight/"): binned(np.nan_to_num(values), size)  # NaN: not in the pool then
        for column, values in experts.items()
        if column.startswith("weight/")
    }
    if len(weights) > MOST_EXPERTS + 1:
        light = sorted(weights, key=lambda name: np.nansum(weights[name]))[:-MOST_EXPERTS]
        weights[f"{len(light)} others"] = np.sum([weights.pop(name) for name in light], axis=0)
    own = _distinct_colours(list(weights), colours)
    layers = axes.stackplot(binned(experts["t"], size), *weights.values(), colors=own, linewidth=0)
    names = [wrapped(name, 1.3) for name in weights]
    axes.legend(layers[::-1], names[::-1], loc="upper left", bbox_to_anchor=(1, 1.05), labelspacing=0.2)
    axes.set(ylabel="weight", ylim=(0, 1))


def _distinct_colours(names: Sequence[str], known: dict[str, str]) -> list[str]:
    """A colour for each name: the one that it is known by, unless that is taken, or else an unused one."""
    free = sorted(COLOURS, key=lambda colour: colour in known.values())
    chosen = {}
    for name in sorted(names, key=lambda name: name not in known):
        chosen[name] = known[name] if known.get(name) in free else free[0]
        free.remove(chosen[name])
        known.setdefault(name, chosen[name])
    return [chosen[name] for name in names]


def _fit_regret(axes: Axes, regret: Array) -> None:
    """Scale the axis to average regret after its first ticks, in which it divides by almost nothing."""
    later = np.nan_to_num(regret[len(regret) // 50 :], posinf=0)
    low, high = later.min(initial=0), later.max(initial=1e-3)
    axes.set_ylim(low - 0.05 * (high - low), high + 0.1 * (high - low))


def _draw_distances(axes: Axes, run: Run, columns: Sequence[str]) -> None:
    """Not averaged, since it is the lowest points that matter."""
    trace = run.tables["trace"]
    starts = np.arange(0, len(trace["t"]), 1 + len(trace["t"]) // MOST_POINTS)
    for column in columns:
        label, colour = DISTANCES[column]
        axes.plot(trace["t"][starts], np.fmin.reduceat(trace[column], starts), color=colour, label=label)
    if of_teammates(run, "regret"):
        team = run.tables["team"]
        starts = starts[starts < len(team["t"])]
        nearest = np.fmin.reduceat(team["nearest_teammate"], starts)
        axes.plot(team["t"][starts], nearest, color=TEAMMATE["color"], label="between teammates")
    if keep_away(run):
        axes.axhline(keep_away(run), label="keep_away", **KEEP_AWAY_STYLE)
    if "nearest_body" in columns:
        axes.axhline(NEAR * avoided(run), label="a near miss", color=BODY, linestyle=":")
    axes.set(ylabel="distance (m)", ylim=(min(0, axes.get_ylim()[0]), None))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _draw_curve(axes: Axes, table: Table, column: str, label: str, colour: str) -> None:
    times, values = (binned(table[name], SMOOTHING_TICKS) for name in ("t", column))
    axes.plot(times, values, color=colour, label=label)
