"""The settings of `saloc tune`. Nothing here imports torch, so that `--help` and errors come at once."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from saloc_torch.control.settings import Latency, Seed
from saloc_torch.core.settings import Settings
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import MAX_DURATION
from saloc_torch.experiments.run_settings import LoopSettings, Noise
from saloc_torch.methods.plugins import Spec
from saloc_torch.methods.recipes import Choice

SHORTEST_MOTION = 2.0  # seconds that can be scored
Seconds = Annotated[float, Field(ge=SHORTEST_MOTION, le=MAX_DURATION)]
Rate = Annotated[float, Field(gt=0, le=10)]


class DataSettings(LoopSettings):
    """The motion to learn from."""

    scenarios: Annotated[list[Choice], Field(min_length=1)] = Field(
        default=["lemniscate", "sinusoid", "star", "random-walk", "adversarial"]
    )
    """Scenarios or track files to train on."""
    validation: list[Choice] = Field(default=[])
    """Scenarios or files to validate on: by default the last quarter of each file, and other scenarios."""
    duration: Seconds | None = None
    """Seconds of each motion: by default 60 of a scenario, and the whole of a file."""
    clip: Annotated[float, Field(ge=SHORTEST_MOTION, le=600)] = 20.0
    """Seconds for which the method follows one motion, from a fresh start."""
    batch_size: Annotated[int, Field(ge=1, le=4096)] = 8
    """Clips that are followed at once."""
    batches: Annotated[int, Field(ge=1, le=100_000)] = 2
    """Batches in an epoch."""
    augment: bool = True
    """Turn each training clip to a random heading, and scale it by up to 2 either way."""
    seed: Seed = 0
    """Seeds the motion, the clips and the method."""


class DescentSettings(Settings):
    """What is learned, and how."""

    loss: Literal["prediction", "cost", "tracking"] = "prediction"
    """Prediction error or the closed loop's cost, which tune the method; or tracking error, which tunes the
    MPC's weights."""
    parameters: list[str] = Field(default=[])
    """The parameters to learn, such as log_eta or '*': by default all but random features."""
    learning_rate: Rate = 0.1
    """Adam's first step size for hyperparameters, which are held as logarithms or logits."""
    weight_learning_rate: Rate = 0.003
    """Adam's first step size for the rest, such as a network's initial weights."""
    decay: Annotated[float, Field(gt=0, le=1)] = 0.7
    """The factor on both step sizes after each epoch."""
    window: Annotated[float, Field(ge=TICK, le=30)] = 2.0
    """Seconds through which gradients flow. The optimiser steps once a window."""


class Spread(Settings):
    """The pursuers and sensors over which the MPC's weights are tuned. The MPC is told of none of it."""

    mass: Annotated[float, Field(ge=0, le=0.5)] = 0.15
    """The largest share by which a drone is heavier or lighter than the model."""
    lag: tuple[Annotated[float, Field(ge=0.02, le=1)], Annotated[float, Field(ge=0.02, le=1)]] = (0.05, 0.14)
    """The shortest and longest attitude lag of a drone, in s."""
    motor_lag: Annotated[float, Field(ge=0, le=1)] = 0.1
    """The longest time constant with which a drone's thrust follows its command, in s."""
    latency: Latency = 0.04
    """The longest that a command takes to act, in s."""
    noise: Noise = 0.05
    """The most noise that is added to a sighting, in m. Most clips get far less."""


class _OwnSettings(Settings):
    spread: Spread = Spread()
    jitter_price: Annotated[float, Field(ge=0, le=100)] = 0.25
    """With the tracking loss, the metres of error that a jitter of 1 is worth."""
    method: Spec = "paper"
    """The method to start from: a name, a checkpoint, a YAML file, or a class as file.py:Class."""
    epochs: Annotated[int, Field(ge=1, le=1_000_000)] = 5
    """Epochs in all. Each ends with a validation and a checkpoint."""
    out: Path | None = Field(default=None, exclude=True)
    """The folder for best.ckpt and the logs: by default a new one under runs/."""
    overwrite: bool = Field(default=False, exclude=True)
    """Replace a tuning that is already in the folder."""
    resume: bool = Field(default=False, exclude=True)
    """Carry on the tuning in --out, with its settings. Only --epochs and --device may change."""


class TuneSettings(DescentSettings, DataSettings, _OwnSettings):
    """A tuning."""
