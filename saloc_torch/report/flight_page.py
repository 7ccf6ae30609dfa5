"""A whole flight in its report: from arming to landing, of which the run's figure shows only the tracking."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from saloc_torch.core.arrays import Array
from saloc_torch.report.page import Page
from saloc_torch.report.run_figure import lay_out
from saloc_torch.report.run_folder import Run
from saloc_torch.report.style import COLOURS, legend_above
from saloc_torch.report.surroundings import draw_obstacles
from saloc_torch.scoring.metrics import Table

DRONES = {"pursuer": COLOURS[0], "target": COLOURS[1]}
# Each panel against time: the column of flight.csv, and its label.
PANELS = {"z": "height (m)", "battery": "battery (V)", "state_age": "age of\nthe state (s)"}
LIMIT_STYLE: dict[str, Any] = {"color": COLOURS[-1], "linestyle": "--", "linewidth": 0.8}
CROWDED = 0.04  # of the flight's duration; events that are nearer share a label
NOTE = (
    "Positions are the drone's own estimate, and are left out once that has failed. The numbers mark the "
    "events in the table below, and dots mark them on the path, which is seen from above. Dashed lines are "
    "the fence and the voltage at which a flight lands. The state grows old when the link fades. Times count "
    "from arming."
)


def add_flight(page: Page, run: Run) -> None:
    """Add the figure and the table of events. A guardian that was killed has left no events."""
    page.figure(flight_figure(run), "flight.pdf", "The whole flight", NOTE)
    flight, rows = _believed(run.tables["flight"]), []
    for number, (time, event) in enumerate(run.summary.get("events", ()), 1):
        height = np.interp(time, flight["t"], flight["pursuer_z"])
        rows.append(
            [str(number), f"{time:.2f}", f"{height:z.2f}" if np.isfinite(height) else "unknown", event]
        )
    if rows:
        page.table("Events", ["", "time (s)", "height (m)", "event"], rows, numbers=False, tex="events.tex")


def flight_figure(run: Run) -> Figure:
    """Each flown drone's path, height, battery and link, with the flight's events."""
    flight, safety = _believed(run.tables["flight"]), run.settings["safety"]
    times = np.array([time for time, _ in run.summary.get("events", ())])
    drones = {name: colour for name, colour in DRONES.items() if f"{name}_x" in flight}
    figure, axes = lay_out(list(PANELS))
    for name, colour in drones.items():
        x, y = flight[f"{name}_x"], flight[f"{name}_y"]
        axes["paths"].plot(x, y, color=colour)
        axes["paths"].plot(*(np.interp(times, flight["t"], each) for each in (x, y)), ".", color=colour)
        axes["paths"].plot(x[seen := np.isfinite(x)][-1:], y[seen][-1:], "x", color=colour)
        for column in PANELS:
            axes[column].plot(flight["t"], flight[f"{name}_{column}"], color=colour)
    for column, label in PANELS.items():
        axes[column].set_ylabel(label)
        axes[column].grid(visible=False, axis="x")
        for time in times:
            axes[column].axvline(time, color=COLOURS[-1], linewidth=0.5, zorder=1)
    _number_events(axes["z"], times, CROWDED * flight["t"][-1])
    low, high = np.array(safety["fence_low"]), np.array(safety["fence_high"])
    fence = axes["paths"].add_patch(Rectangle(tuple(low[:2]), *(high - low)[:2], fill=False, **LIMIT_STYLE))
    draw_obstacles(axes["paths"], run)
    axes["paths"].set(xlabel="x (m)", ylabel="y (m)")
    axes["paths"].set_aspect("equal", adjustable="datalim")
    for height in (low[2], high[2]):
        axes["z"].axhline(height, **LIMIT_STYLE)
    if any(np.isfinite(flight[f"{name}_battery"]).any() for name in drones):
        axes["battery"].axhline(safety["landing_battery"], **LIMIT_STYLE)
    else:
        axes["battery"].set_yticks([])
        axes["battery"].annotate("not reported", (0.5, 0.5), xycoords="axes fraction", ha="center")
    axes["state_age"].set_ylim(0, None)
    lines = axes["paths"].lines
    legend_above(figure, [*lines[: 3 * len(drones) : 3], lines[2], fence], [*drones, "last seen", "fence"])
    return figure


def _believed(flight: Table) -> Table:
    """With no position where the estimate had failed: it drifts on, even on the floor."""
    hidden = {
        f"{name}_{axis}": np.where(flight[f"{name}_believed"], flight[f"{name}_{axis}"], np.nan)
        for name in DRONES
        for axis in "xyz"
        if f"{name}_believed" in flight  # older folders do not say
    }
    return {**flight, **hidden}


def _number_events(axes: Axes, times: Array, crowded: float) -> None:
    """Number the events along the top, as a range where they are close together."""
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf) > crowded)
    ends = np.append(starts[1:], len(times))[: len(starts)]
    labels = [f"{a + 1}" if b == a + 1 else f"{a + 1}–{b}" for a, b in zip(starts, ends, strict=True)]
    axes.secondary_xaxis("top").set_xticks(times[starts], labels, rotation=90)
