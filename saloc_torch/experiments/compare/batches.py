"""A method's runs, stepped together so that one call of its predictor serves them all."""

import contextlib
import math
import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Literal

import numpy as np
import torch

from saloc_torch.arrays import Array
from saloc_torch.experiments.compare.jobs import Job, files_in
from saloc_torch.experiments.compare.shared_world import forget_worlds
from saloc_torch.experiments.parcels import Files
from saloc_torch.experiments.parts import make_forecaster
from saloc_torch.forecasting.forecasters import Forecaster
from saloc_torch.methods.recipes import Recipe
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.mixers.mixer import Mixer
from saloc_torch.predictors.neural.descent import NetworkLearner
from saloc_torch.scoring.metrics import Row
from saloc_torch.sightings import Forecast, Sample
from saloc_torch.simulation.closed_loop import Question
from saloc_torch.simulation.scenarios import SCENARIOS

LARGEST_BATCH = 20
CHECKED_PACKAGES = ("saloc_torch.", "saloc_baselines.", "torch.")
Reach = Literal["alone", "scenarios", "seeds"]
"""Which of a method's runs may be streams of one predictor: none, those of one seed, or all."""


def reach_of(one: Predictor, other: Predictor) -> Reach:
    """For a method that made these two from two seeds."""
    modules = list(one.modules())
    # Only of our own do we know that streams leave each other alone.
    if not all(type(each).__module__.startswith(CHECKED_PACKAGES) for each in modules):
        return "alone"
    if one.guard.started or one.seed == other.seed:  # a user's object, or a seed of the user's choice
        return "alone"
    constants = zip(*((*each.parameters(), *each.buffers()) for each in (one, other)), strict=True)
    draws = any(isinstance(each, Mixer | NetworkLearner) for each in modules)
    return "scenarios" if draws or not all(torch.equal(*pair) for pair in constants) else "seeds"


def batched(jobs: Sequence[Job], reaches: Mapping[str, Reach], workers: int) -> list["Batch"]:
    """The jobs in batches, which are small enough to leave no worker idle."""
    groups: dict[object, list[Job]] = defaultdict(list)
    for job in jobs:
        reach, settings = reaches[job.method], job.settings
        if reach == "alone" or any(
            p.kind != "name" or p.name not in SCENARIOS.built_in for p in job.recipes[1].parts()
        ):
            groups[job.folder].append(job)
        else:  # streams must lose the same sightings, which the seed decides
            groups[job.method, None if reach == "seeds" and not settings.dropout else settings.seed].append(
                job
            )
    largest = min(LARGEST_BATCH, math.ceil(len(jobs) / workers))
    return [
        Batch(tuple(group[first::count]))
        for group in groups.values()
        for count in [math.ceil(len(group) / largest)]
        for first in range(count)
    ]


@dataclass(frozen=True)
class Batch:
    jobs: tuple[Job, ...]

    @property
    def recipes(self) -> list[Recipe]:
        return [recipe for job in self.jobs for recipe in job.recipes]

    def perform(self, recipes: Sequence[Recipe], scratch: Path) -> list[Files]:
        """The files of each run. If anything goes wrong in a batch, each of its runs is done alone."""
        remaining = iter(recipes)
        shares = [[next(remaining) for _ in job.recipes] for job in self.jobs]
        if len(self.jobs) > 1:
            try:
                return self._together(shares, scratch)
            except Exception:
                forget_worlds()
        return [
            job.perform(own, Path(tempfile.mkdtemp(dir=scratch)))
            for job, own in zip(self.jobs, shares, strict=True)
        ]

    def failed(self, reason: str) -> list[Files]:
        return [job.failed(reason) for job in self.jobs]

    def _together(self, shares: Sequence[Sequence[Recipe]], scratch: Path) -> list[Files]:
        streams = [_Stream() for _ in self.jobs]
        simulations = [
            job.simulation(own, Path(tempfile.mkdtemp(dir=scratch)), stream)
            for job, own, stream in zip(self.jobs, shares, streams, strict=True)
        ]
        settings, followed = simulations[0].settings, simulations[0].followed
        forecaster = make_forecaster(shares[0][0], settings.seed, settings, followed.longest_bridge)
        with contextlib.ExitStack() as recordings:
            loops = [
                each.loop.questions(
                    followed.duration, recordings.enter_context(each.recording(stream.amend, draw=False))
                )
                for each, stream in zip(simulations, streams, strict=True)
            ]
            for questions in zip(*loops, strict=True):
                _answer(forecaster, questions, streams)
        return [files_in(each.folder) for each in simulations]


class _Stream:
    """The forecaster of one run in a batch."""

    answer: Forecast
    milliseconds: float

    def forecast(self, time: float, samples: Sequence[Sample], pursuer: Array | None) -> Forecast:
        return self.answer

    def amend(self, table: str, row: Row) -> None:
        if table == "timing":
            row["predict_ms"] += self.milliseconds


def _answer(forecaster: Forecaster, questions: Sequence[Question], streams: Sequence[_Stream]) -> None:
    started, samples = perf_counter(), []
    for arrived in zip(*(question.samples for question in questions), strict=True):
        (time,) = {sample.time for sample in arrived}
        samples.append(Sample(time, np.array([sample.position for sample in arrived])))
    pursuers = np.array([question.pursuer for question in questions])
    reference, radius, pool, status = forecaster.forecast(questions[0].time, samples, pursuers)
    share = 1e3 * (perf_counter() - started) / len(streams)
    for index, stream in enumerate(streams):
        own_pool = pool and pool._replace(weights=pool.weights[index], paths=pool.paths[index])
        stream.answer = Forecast(
            reference[index], None if radius is None else radius[index], own_pool, status
        )
        stream.milliseconds = share
