"""Measure `saloc tune` on motion that it neither trained nor validated on. Each study takes minutes.

paper   the default tuning, beside a random search that is given the same CPU time
neural  a network trained through its online updates, beside the same network from scratch
"""

import argparse
import math
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import default_collate

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.tune.data import Clip, MotionData
from saloc_torch.experiments.tune.job import Tuning
from saloc_torch.experiments.tune.module import Tuner, forecasts_for, natural_values
from saloc_torch.experiments.tune.motion import Motion, record
from saloc_torch.experiments.tune.settings import DataSettings, TuneSettings
from saloc_torch.simulation.scenarios import Curve

SWIRL = f"{__file__}:Swirl"
SEARCH_FACTOR = 10.0  # each value is drawn log-uniformly within this factor of the paper's
FINALISTS = 5
NETWORK = {"name": "mlp", "history": 20}
SCRATCH_RATES = (0.05, 0.15, 0.4, 1.0)


class Swirl(Curve):
    """Three sinusoids on each axis, with rates and phases that differ for every seed."""

    def __init__(self, *, seed: int = 0) -> None:
        super().__init__(seed=seed)
        rng = np.random.default_rng(seed)
        self._rates, self._phases = rng.uniform(0.3, 2, (3, 3)), rng.uniform(0, 2 * np.pi, (3, 3))

    def path(self, times: Array) -> Array:
        waves = np.sin(self._rates * times[:, None, None] + self._phases) / self._rates
        return (0, 0, 1) + (0.3, 0.3, 0.1) * waves.sum(1)


def unseen(sources: Sequence[str], duration: float) -> list[Motion]:
    settings = DataSettings(duration=duration + 1)
    return [max(record(source, seed, settings)[0], key=len) for seed, source in enumerate(sources, 100)]


@torch.no_grad()
def errors(tuner: Tuner, motions: list[Motion]) -> Tensor:
    """The prediction error (motions, ticks) from a fresh start; NaN after a motion's end."""
    data = MotionData()
    clips = default_collate([data.clip(motion, max(map(len, motions)) - data.lead) for motion in motions])
    losses = tuner.tick_losses(clips, forecasts_for(tuner.predictor, clips.observed), None)
    tuner.predictor.reset()
    return losses.masked_fill(~clips.scored, torch.nan)


def tuned(**settings: Any) -> tuple[Tuner, MotionData, float]:
    """The best method of a tuning, its data, and the CPU seconds that it took once it had the data."""
    with tempfile.TemporaryDirectory() as folder:
        tuning = Tuning(TuneSettings(out=Path(folder), **settings))
        start = time.process_time()
        losses, seconds = tuning.run(), time.process_time() - start
        best = Tuner(Path(folder, "best.ckpt"))
    print(f"Tuned in {seconds:.0f} s. Validation: {np.round(losses, 4)}")
    print({name: round(value, 4) for name, value in natural_values(best.predictor).items()})
    return best, tuning.data, seconds


@torch.no_grad()
def searched(data: MotionData, seconds: float) -> Tuner:
    """Score random hyperparameters on a training batch; of the best few, keep the best on validation."""
    tuner, generator = Tuner("paper"), torch.Generator().manual_seed(0)
    parameters = [parameter for parameter in tuner.parameters() if parameter.requires_grad]
    centre = parameters_to_vector(parameters)
    training, validation = next(iter(data.train_dataloader())), next(iter(data.val_dataloader()))

    def loss(values: Tensor, clips: Clip) -> float:
        vector_to_parameters(values, parameters)
        return float(torch.stack(list(tuner.window_losses(clips))).sum().nan_to_num(math.inf))

    tried, deadline = [], time.process_time() + seconds
    while time.process_time() < deadline:
        values = centre + math.log(SEARCH_FACTOR) * (2 * torch.rand(len(centre), generator=generator) - 1)
        tried.append((loss(values, training), values))
    finalists = [values for _, values in sorted(tried, key=lambda trial: trial[0])[:FINALISTS]]
    vector_to_parameters(min(finalists, key=lambda values: loss(values, validation)), parameters)
    print(f"Random search tried {len(tried)} candidates.")
    return tuner


def show(columns: Sequence[str], rows: dict[str, Tensor]) -> None:
    print("| | " + " | ".join(columns) + " |")
    for name, row in rows.items():
        print(f"| {name} | " + " | ".join(f"{value:.4f}" for value in row.tolist()) + " |")


def paper_study(tracks: list[str]) -> None:
    motions = unseen([*tracks, SWIRL, "random-walk", "adversarial"], 90)
    best, data, seconds = tuned()
    methods = {
        "paper": Tuner({"name": "paper", "mix": "draw"}),
        "paper, averaging": Tuner("paper"),
        "saloc tune": best,
        "random search": searched(data, seconds),
    }
    means = {name: errors(method, motions).nanmean(1) for name, method in methods.items()}
    rows = {name: torch.cat((row, row.mean(0, keepdim=True))) for name, row in means.items()}
    show([*(motion.name for motion in motions), "mean"], rows)


def neural_study(tracks: list[str]) -> None:
    swirls, lengths = 10, (10, 20, 60)
    motions = unseen([SWIRL] * swirls + tracks, max(lengths))
    best, _, _ = tuned(
        method=NETWORK | {"learning_rate": 0.005},
        scenarios=[SWIRL] * 24,
        validation=[SWIRL] * 4,
        duration=21,
        clip=10,
        window=0.04,
        epochs=8,
        batches=3,
        learning_rate=0.0005,
        weight_learning_rate=0.01,
    )
    methods = {f"scratch, η = {rate}": Tuner(NETWORK | {"learning_rate": rate}) for rate in SCRATCH_RATES}
    rows = {}
    for name, method in (methods | {"default mlp, scratch": Tuner("mlp"), "trained": best}).items():
        found = errors(method, motions)
        firsts = [found[:swirls, : round(length / TICK)].mean() for length in lengths]
        rows[name] = torch.cat((torch.stack(firsts), found[swirls:].nanmean(1)))
    show([*(f"Swirl, {length} s" for length in lengths), *(each.name for each in motions[swirls:])], rows)


if __name__ == "__main__":
    studies = {"paper": paper_study, "neural": neural_study}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("tracks", nargs="*", help="track files to test on as well")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    studies[arguments.study](arguments.tracks)
