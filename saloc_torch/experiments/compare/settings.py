"""The settings of a comparison."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from saloc_torch.control.settings import Seed
from saloc_torch.core.settings import Settings
from saloc_torch.experiments.run_settings import SimulationSettings
from saloc_torch.methods.recipes import Choice, Sweep
from saloc_torch.simulation.scenarios import PAPER_SCENARIOS

MOST_SEEDS = 1000


class BatchSettings(Settings):
    """Where a batch of runs is done and kept."""

    out: Path | None = Field(default=None, exclude=True)
    """The folder: by default a new one under runs/. Name it again to resume."""
    overwrite: bool = Field(default=False, exclude=True)
    """Redo the runs that are already in the folder."""
    jobs: Annotated[int, Field(ge=1, le=1024)] | None = Field(default=None, exclude=True)
    """Runs at a time on this machine: by default one for each core."""
    scheduler: str | None = Field(default=None, exclude=True)
    """A Dask scheduler's address. Its workers need saloc-torch, but no shared disk."""


class SweepSettings(Settings):
    sweep: Sweep = Field(default={})
    """Several values of any setting or option, as in --sweep.method.sigma 0.1 1. Every combination is run."""


class Grid(Settings):
    methods: list[Choice] = Field(default=["adaptive", "paper", "kalman-ca"], min_length=1)
    """Names, checkpoints, YAML files or classes. Paired differences are against the first."""
    scenarios: list[Choice] = Field(default=list(PAPER_SCENARIOS), min_length=1)
    """Names, track files or classes."""
    seeds: Annotated[int, Field(ge=1, le=MOST_SEEDS)] = 3
    """How many seeds. With one seed, every method meets the same noise and the same target draws."""
    first_seed: Seed = 0
    """The first of them."""


class CompareSettings(SimulationSettings, BatchSettings, SweepSettings, Grid):
    """A comparison."""
