"""The settings of a run. Nothing here imports torch, so that `--help` and errors come at once."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from saloc_torch.control.settings import ControlSettings, DeviceSettings, Latency, Seed
from saloc_torch.core.settings import Settings
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import MAX_DURATION
from saloc_torch.methods.recipes import Choice
from saloc_torch.team.settings import SimulatedTeam
from saloc_torch.tracks.options import TrackOptions

DEFAULT_DURATION = 90.0
Noise = Annotated[float, Field(ge=0, le=10)]
WindSpeed = Annotated[float, Field(ge=-20, le=20)]


class MethodSettings(DeviceSettings):
    """How a predictor is run, with or without a drone."""

    track: TrackOptions = TrackOptions()


class _Loop(MethodSettings):
    duration: Annotated[float, Field(ge=TICK, le=MAX_DURATION)] | None = None
    """Seconds to track: by default 90, or the whole of a track file. A file that is shorter ends the run."""
    noise: Noise = 0.002
    """Standard deviation in m of the noise on each coordinate of a simulated target's position."""
    solver: Literal["acados", "torch"] = "acados"
    """The MPC solver. torch needs no compiler, and is slower."""


class LoopSettings(ControlSettings, _Loop):
    """What simulation and flight share."""


class SensorSettings(Settings):
    """How a simulated sensor falls short, beside its noise."""

    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of the target's observations that is lost."""
    sensor_rate: Annotated[float, Field(ge=0.5, le=10_000)] | None = None
    """The most observations a second: by default one each tick, or all of a recording's."""
    sensor_delay: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Seconds that an observation takes to arrive. It carries the time at which it was true."""


class _PlantSettings(LoopSettings):
    plant: Literal["nominal", "rotorpy"] = "nominal"
    """The simulated pursuer: the MPC's own model, or RotorPy's Crazyflie."""
    mass_error: Annotated[float, Field(ge=-0.5, le=1)] = 0.0
    """How much heavier the pursuer is than the MPC's model: 0.15 is 15%."""
    wind: tuple[WindSpeed, WindSpeed, WindSpeed] = (0.0, 0.0, 0.0)
    """The wind on the pursuer, in m/s."""
    latency: Latency = 0.0
    """Seconds that a command takes to reach the pursuer."""
    compensate: bool = False
    """Compensate for the latency, as a Tracker does, with no learning."""
    learn_model: bool = False
    """Learn the pursuer's mass, drag, wind and attitude lag, and compensate for the latency."""


class SimulationSettings(SensorSettings, _PlantSettings):
    """What all the runs of a comparison share."""

    team: SimulatedTeam | None = None
    """Several pursuers, which share what they see and keep apart."""


class OneRun(Settings):
    """What tells one run from another, and where it goes."""

    scenario: Choice = "lemniscate"
    """A scenario's name, a track file, or a class as file.py:Class."""
    method: Choice = "adaptive"
    """A method's name, a checkpoint, a YAML file, or a class as file.py:Class."""
    seed: Seed = 0
    """Seeds the noise, the scenario and the predictor."""
    # Left out of the saved settings, so that repeating a run cannot replace it.
    out: Path | None = Field(default=None, exclude=True)
    """The run folder: by default a new one under runs/."""
    overwrite: bool = Field(default=False, exclude=True)
    """Replace a run that is already in the folder."""


class RunSettings(SimulationSettings, OneRun):
    """A simulated run.

    >>> settings = RunSettings(scenario="star", method="rff").changed(**{"method.sigma": 2})
    >>> settings.method
    {'name': 'rff', 'sigma': 2}
    """

    save_predictor: bool = False
    """Save the learner as predictor.ckpt in the folder. A run with that file as its method starts from it."""
