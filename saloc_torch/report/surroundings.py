"""Obstacles, walls and the circles round a target, as seen from above."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Patch, Rectangle

from saloc_torch.report.run_folder import Run
from saloc_torch.report.style import COLOURS

SOLID = "#555555"
RADIUS_STYLE: dict[str, Any] = {"color": COLOURS[1], "alpha": 0.15, "linewidth": 0}
KEEP_AWAY_STYLE: dict[str, Any] = {"color": COLOURS[3], "linestyle": "--"}


def keep_away(run: Run) -> float:
    """The run's `follow.keep_away`, or 0."""
    return (run.settings.get("follow") or {}).get("keep_away", 0.0)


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
