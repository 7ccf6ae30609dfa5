"""Obstacles, other bodies, walls and the circles round a target, as seen from above."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle, Patch, Rectangle

from saloc_torch.control.obstacles import Avoid
from saloc_torch.core.sightings import TICK
from saloc_torch.report.run_folder import Run
from saloc_torch.report.style import COLOURS
from saloc_torch.scoring.bodies import TABLE_TICKS

SOLID, BODY = "#555555", COLOURS[2]
RADIUS_STYLE: dict[str, Any] = {"color": COLOURS[1], "alpha": 0.15, "linewidth": 0}
KEEP_AWAY_STYLE: dict[str, Any] = {"color": COLOURS[3], "linestyle": "--"}


def keep_away(run: Run) -> float:
    """The run's `follow.keep_away`, or 0."""
    return (run.settings.get("follow") or {}).get("keep_away", 0.0)


def avoided(run: Run) -> float:
    """The run's `avoid.distance`, or else the default."""
    return (run.settings.get("avoid") or {}).get("distance", Avoid.distance)


def draw_bodies(axes: Axes, run: Run) -> None:
    """Their paths, which do not widen the view, and where the pursuer had a near miss."""
    if table := run.tables.get("bodies"):
        order = np.argsort(table["body"], kind="stable")
        breaks = (np.diff(table["body"][order]) != 0) | (
            np.diff(table["t"][order]) > 1.5 * TABLE_TICKS * TICK
        )
        paths = np.split(np.column_stack((table["x"], table["y"]))[order], np.flatnonzero(breaks) + 1)
        lines = LineCollection(paths, color=BODY, linewidth=0.5, alpha=0.6, zorder=1, label="other bodies")
        axes.add_collection(lines, autolim=False)
    trace = run.tables["trace"]
    if (missed := np.diff(np.nan_to_num(trace.get("near_misses", [0])), prepend=0) > 0).any():
        places = trace["pursuer_x"][missed], trace["pursuer_y"][missed]
        axes.plot(*places, "x", color=COLOURS[1], markersize=7, markeredgewidth=1.5, label="near miss")


def draw_bodies_at(axes: Axes, run: Run, time: float) -> list[Patch]:
    """A disc of `avoid.distance` round each that was in the scene at `time`."""
    if not (table := run.tables.get("bodies")):
        return []
    rows = slice(*table["t"].searchsorted(time + TABLE_TICKS * TICK * np.array([-0.5, 0.5])))
    style: dict[str, Any] = {"facecolor": (BODY, 0.3), "edgecolor": BODY, "linewidth": 0.5}
    places = zip(table["x"][rows], table["y"][rows], strict=True)
    return [axes.add_patch(Circle(place, avoided(run), **style)) for place in places]


def draw_walls(axes: Axes, run: Run) -> None:
    mpc = run.settings.get("mpc") or {}
    if mpc.get("walls_low"):
        low, high = (np.array(mpc[name][:2]) for name in ("walls_low", "walls_high"))
        axes.add_patch(Rectangle((low[0], low[1]), *(high - low), fill=False, color=SOLID, label="walls"))


def draw_obstacles(axes: Axes, run: Run, time: float = math.inf) -> list[Patch]:
    """The obstacles as they were at `time`. A sphere is paler, since a drone may pass over or under it."""
    table, patches = run.tables.get("obstacles"), []
    if not table or time < table["t"][0]:
        return []
    labels = {"pillar", "sphere"}
    for row in np.flatnonzero(table["t"] == table["t"][table["t"] <= time][-1]):
        x, y, z, radius = (table[name][row] for name in ("x", "y", "z", "obstacle_radius"))
        if not math.isnan(radius):
            kind, alpha = ("pillar", 0.7) if math.isnan(z) else ("sphere", 0.25)
            circle = Circle(
                (x, y), radius, color=SOLID, alpha=alpha, linewidth=0, label=kind * (kind in labels)
            )
            patches.append(axes.add_patch(circle))
            labels.discard(kind)
    return patches
