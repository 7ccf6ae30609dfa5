"""The chase as a GIF."""

from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Wedge

from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError
from saloc_torch.report.run_figure import TEAMMATE, of_teammates
from saloc_torch.report.run_folder import ANIMATION_FILE, Run
from saloc_torch.report.style import COLOURS, paper_style
from saloc_torch.report.surroundings import (
    BODY,
    KEEP_AWAY_STYLE,
    RADIUS_STYLE,
    draw_bodies_at,
    draw_obstacles,
    draw_walls,
    keep_away,
)

FRAMES_A_SECOND = 10
MOST_FRAMES = 300  # a longer run plays faster
TRAIL_TICKS = 150
SIGHT = 0.2  # metres of the line that shows which way the pursuer faces


def save_animation(run: Run) -> Path:
    """The chase from above, with trails, obstacles, bodies, and the forecast's far end with its radius."""
    if not (trace := run.tables.get("trace")):
        raise SalocError(f"{run.folder} holds no tick to animate.")
    ticks = len(trace["t"])
    every = max(round(1 / (FRAMES_A_SECOND * TICK)), ticks // MOST_FRAMES)
    with paper_style():
        figure = Figure(figsize=(5, 5))
        axes = figure.subplots()
        axes.set(xlabel="x (m)", ylabel="y (m)", title=" ")
        axes.set_aspect("equal", adjustable="datalim")
        paths = {}
        for who, colour in (("target", COLOURS[-1]), ("pursuer", COLOURS[0])):
            x, y = trace[f"{who}_x"], trace[f"{who}_y"]
            paths[axes.plot(x, y, "-o", markevery=[-1], color=colour, label=who)[0]] = x, y
        mates = [of_teammates(run, f"pursuer_{axis}") for axis in "xy"]
        for index, (x, y) in enumerate(zip(*mates, strict=True)):
            label = None if index else "teammates"
            paths[axes.plot(x, y, "-o", markevery=[-1], label=label, **TEAMMATE)[0]] = x, y
        (forecast,) = axes.plot([], [], "x", color=COLOURS[1], label="end of the forecast")
        (sight,) = axes.plot([], [], color=COLOURS[0], linewidth=2.5)
        circles = _circles(axes, run)
        draw_walls(axes, run)
        view = _view(axes, run)
        obstacles = draw_obstacles(axes, run)
        if "bodies" in run.tables:
            axes.plot([], [], "o", color=BODY, alpha=0.4, label="other bodies")
        figure.legend(loc="outside lower center", ncols=3)
        figure.draw_without_rendering()
        axes.set_autoscale_on(False)
        figure.set_layout_engine("none")
        writer = PillowWriter(fps=FRAMES_A_SECOND)
        with writer.saving(figure, run.folder / ANIMATION_FILE, dpi=80):
            for tick in range(0, ticks, every):
                recent = np.s_[max(0, tick - TRAIL_TICKS) : tick + 1]
                for trail, (x, y) in paths.items():
                    trail.set_data(x[recent], y[recent])
                forecast.set_data([trace["forecast_x"][tick]], [trace["forecast_y"][tick]])
                for who, circle in circles.items():
                    circle.set_center((trace[f"{who}_x"][tick], trace[f"{who}_y"][tick]))
                if "forecast" in circles:
                    circles["forecast"].set_radius(np.nan_to_num(trace["forecast_radius"][tick]))
                if "facing_error" in trace:
                    here, yaw = (
                        (trace["pursuer_x"][tick], trace["pursuer_y"][tick]),
                        trace["pursuer_yaw"][tick],
                    )
                    sight.set_data(*np.add(here, np.outer((0, SIGHT), (np.cos(yaw), np.sin(yaw)))).T)
                if view:
                    _move_view(view, run, tick)
                for obstacle in obstacles:
                    obstacle.remove()
                time = trace["t"][tick]
                obstacles = draw_obstacles(axes, run, time) + draw_bodies_at(axes, run, time)
                title = f"{run.summary['method']} on {run.summary['scenario']}, {time:.1f} s"
                if "near_misses" in trace:
                    title += f", near misses: {np.nan_to_num(trace['near_misses'][tick]):.0f}"
                axes.set_title(title)
                writer.grab_frame()
    return run.folder / ANIMATION_FILE


def _view(axes: Axes, run: Run) -> Wedge | None:
    """The camera's field of view, to half as far again as the target is meant to be."""
    if "in_view" not in run.tables["trace"]:
        return None
    reach, half = (
        np.nanmedian(run.tables["trace"]["separation"]),
        np.degrees(run.settings["camera"]["field_of_view"][0]) / 2,
    )
    axes.add_artist(
        view := Wedge(
            (0, 0), 1.5 * reach, -half, half, color=COLOURS[0], alpha=0.15, lw=0, label="the camera's view"
        )
    )
    return view


def _move_view(view: Wedge, run: Run, tick: int) -> None:
    """It changes colour while the target is unseen."""
    trace, half = run.tables["trace"], (view.theta2 - view.theta1) / 2
    heading = np.degrees(trace["pursuer_yaw"][tick])
    view.set_center((trace["pursuer_x"][tick], trace["pursuer_y"][tick]))
    view.set_theta1(heading - half)
    view.set_theta2(heading + half)
    view.set_color(COLOURS[1 if trace["in_view"][tick] == 0 else 0])


def _circles(axes: Axes, run: Run) -> dict[str, Circle]:
    """The circles that the run has, by what they are centred on."""
    trace, circles = run.tables["trace"], {}
    start = trace["pursuer_x"][0], trace["pursuer_y"][0]
    if "forecast_radius" in trace:
        circles["forecast"] = Circle(start, 0, label="its radius", **RADIUS_STYLE)
    if keep_away(run):
        circles["target"] = Circle(start, keep_away(run), fill=False, label="keep_away", **KEEP_AWAY_STYLE)
    for circle in circles.values():
        axes.add_artist(circle)
    return circles
