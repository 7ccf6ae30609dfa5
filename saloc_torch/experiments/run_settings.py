"""The settings of a run. Nothing here imports torch, so that `--help` and errors come at once."""

import math
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from saloc_torch.control.problem import MPCProblem
from saloc_torch.limits import MAX_DURATION
from saloc_torch.plugins import Spec
from saloc_torch.settings import Settings
from saloc_torch.sightings import TICK
from saloc_torch.tracks.reader import TrackOptions

DEFAULT_DURATION = 90.0
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Noise = Annotated[float, Field(ge=0, le=10)]
WindSpeed = Annotated[float, Field(ge=-20, le=20)]


class MethodSettings(Settings):
    """How a predictor is run, with or without a drone."""

    device: str = "cpu"
    """The predictor's torch device, such as cuda:0."""
    dtype: Literal["float32", "float64"] = "float32"
    """The predictor's precision."""
    track: TrackOptions = TrackOptions()


class LoopSettings(MethodSettings):
    """What simulation and flight share."""

    duration: Annotated[float, Field(ge=TICK, le=MAX_DURATION)] | None = None
    """Seconds to track: by default 90, or the whole of a track file. A file that is shorter ends the run."""
    noise: Noise = 0.002
    """Standard deviation in m of the noise on each coordinate of a simulated target's position."""
    solver: Literal["acados", "torch"] = "acados"
    """The MPC solver. torch needs no compiler, and is slower."""
    mpc: MPCProblem = MPCProblem()

    @model_validator(mode="after")
    def _check_step(self) -> Self:
        if not math.isclose(self.mpc.step / TICK, round(self.mpc.step / TICK)):
            raise ValueError(f"mpc.step must be a whole number of {TICK} s ticks, not {self.mpc.step:g}.")
        return self


class SimulationSettings(LoopSettings):
    """What all the runs of a comparison share."""

    plant: Literal["nominal", "rotorpy"] = "nominal"
    """The simulated pursuer: the MPC's own model, or RotorPy's Crazyflie."""
    mass_error: Annotated[float, Field(ge=-0.5, le=1)] = 0.0
    """How much heavier the pursuer is than the MPC's model: 0.15 is 15%."""
    wind: tuple[WindSpeed, WindSpeed, WindSpeed] = (0.0, 0.0, 0.0)
    """The wind on the pursuer, in m/s."""
    latency: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    """Seconds that a command takes to reach the pursuer."""
    learn_model: bool = False
    """Learn the pursuer's mass, drag, wind and attitude lag, and compensate for the latency."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of the target's observations that is lost."""


class OneRun(Settings):
    """What tells one run from another, and where it goes."""

    scenario: Spec = "lemniscate"
    """A scenario's name, a track file, or a class as file.py:Class."""
    method: Spec = "adaptive"
    """A method's name, a checkpoint, a YAML file, or a class as file.py:Class."""
    seed: Seed = 0
    """Seeds the noise, the scenario and the predictor."""
    # Left out of the saved settings, so that repeating a run cannot replace it.
    out: Path | None = Field(default=None, exclude=True)
    """The run folder: by default a new one under runs/."""
    overwrite: bool = Field(default=False, exclude=True)
    """Replace a run that is already in the folder."""


class RunSettings(SimulationSettings, OneRun):
    """A simulated run."""
