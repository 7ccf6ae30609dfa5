"""The chase as a GIF."""

from pathlib import Path

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from saloc_torch.errors import SalocError
from saloc_torch.report.run_folder import ANIMATION_FILE, Run
from saloc_torch.report.style import COLOURS, paper_style
from saloc_torch.sightings import TICK

FRAMES_A_SECOND = 10
MOST_FRAMES = 300  # a longer run plays faster
TRAIL_TICKS = 150


def save_animation(run: Run) -> Path:
    """Both drones from above, with trails and the far end of the forecast."""
    if not (trace := run.tables.get("trace")):
        raise SalocError(f"{run.folder} holds no tick to animate.")
    ticks = len(trace["t"])
    every = max(round(1 / (FRAMES_A_SECOND * TICK)), ticks // MOST_FRAMES)
    with paper_style():
        figure = Figure(figsize=(5, 5))
        axes = figure.subplots()
        axes.set(xlabel="x (m)", ylabel="y (m)", title=" ")
        axes.set_aspect("equal", adjustable="datalim")
        trails = {
            who: axes.plot(
                trace[f"{who}_x"], trace[f"{who}_y"], "-o", markevery=[-1], color=colour, label=who
            )[0]
            for who, colour in (("target", COLOURS[-1]), ("pursuer", COLOURS[0]))
        }
        (forecast,) = axes.plot([], [], "x", color=COLOURS[1], label="end of the forecast")
        figure.legend(loc="outside lower center", ncols=3)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        writer = PillowWriter(fps=FRAMES_A_SECOND)
        with writer.saving(figure, run.folder / ANIMATION_FILE, dpi=80):
            for tick in range(0, ticks, every):
                recent = np.s_[max(0, tick - TRAIL_TICKS) : tick + 1]
                for who, trail in trails.items():
                    trail.set_data(trace[f"{who}_x"][recent], trace[f"{who}_y"][recent])
                forecast.set_data([trace["forecast_x"][tick]], [trace["forecast_y"][tick]])
                axes.set_title(
                    f"{run.summary['method']} on {run.summary['scenario']}, {trace['t'][tick]:.1f} s"
                )
                writer.grab_frame()
    return run.folder / ANIMATION_FILE
