"""The settings of `saloc pretrain`. Nothing here imports torch, so that `--help` and errors come at once."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from saloc_torch.core.settings import Settings
from saloc_torch.experiments.run_settings import Seed
from saloc_torch.tracks.options import TrackOptions

STEPS, FINE_STEPS = 18000, 600
LEARNING_RATE, FINE_LEARNING_RATE = 2e-3, 2e-4


class PretrainSettings(Settings):
    """A training of the network of `pretrained`."""

    recordings: list[Path] = Field(default=[])
    """Track files or folders to fine-tune the shipped network on. Without any, a new one is trained."""
    track: TrackOptions = Field(default_factory=TrackOptions)
    """How to read them."""
    steps: Annotated[int, Field(ge=1, le=100_000_000)] | None = None
    """Steps of the optimiser: by default 18000, or 600 to fine-tune."""
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    """The largest step size: by default 0.002, or 0.0002 to fine-tune."""
    seed: Seed = 0
    """Seeds the motion, the sensors and a new network."""
    device: str = "cpu"
    """The torch device to train on."""
    out: Path | None = Field(default=None, exclude=True)
    """The folder for the network and the logs: by default a new one under runs/."""
