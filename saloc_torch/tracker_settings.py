"""A Tracker's settings, and the types that others share with them. Nothing here imports torch."""

import math
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from saloc_torch.control.problem import MPCProblem
from saloc_torch.recipes import Choice
from saloc_torch.settings import Settings
from saloc_torch.sightings import TICK


def _on_ticks(problem: MPCProblem) -> MPCProblem:
    if not math.isclose(problem.step / TICK, round(problem.step / TICK)):
        raise ValueError(f"mpc.step must be a whole number of {TICK} s ticks, not {problem.step:g}.")
    return problem


Problem = Annotated[MPCProblem, AfterValidator(_on_ticks)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Latency = Annotated[float, Field(ge=0, le=0.5)]


class DeviceSettings(Settings):
    """Where a predictor runs."""

    device: str = "cpu"
    """The predictor's torch device, such as cuda:0."""
    dtype: Literal["float32", "float64"] = "float32"
    """The predictor's precision."""


class TrackerSettings(DeviceSettings):
    """A Tracker in its user's own loop."""

    method: Choice = "adaptive"
    """A method's name, a checkpoint, a YAML file, or a class as file.py:Class."""
    seed: Seed = 0
    """Seeds the predictor."""
    solver: Literal["acados", "torch"] = "acados"
    """The MPC solver. torch needs no compiler, and is slower."""
    mpc: Problem = MPCProblem()
    learn_model: bool = False
    """Learn the pursuer's mass, drag, wind and attitude lag."""
    latency: Latency = 0.0
    """Seconds from the time of a state until the command for it acts. They are made up for."""
    out: Path | None = Field(default=None, exclude=True)
    """The run folder."""
    overwrite: bool = Field(default=False, exclude=True)
    """Replace a run that is already in the folder."""
