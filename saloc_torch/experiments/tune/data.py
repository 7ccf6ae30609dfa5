"""Clips of motion to train on, and other motion to validate on."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError
from saloc_torch.experiments.tune.motion import Motion, record
from saloc_torch.experiments.tune.settings import SHORTEST_MOTION, DataSettings
from saloc_torch.methods.plugins import Spec
from saloc_torch.tracks.track import Track

HELD_OUT_SCENARIOS = ("lissajous", "letters", "random-walk", "adversarial")
HELD_OUT_PART = 0.25
LARGEST_SCALE = 2.0
VALIDATION_BATCH = 64


class Clip(NamedTuple):
    """A piece of one motion, or with a leading dimension a batch of them."""

    observed: Tensor
    """The positions that the method is given, (ticks, 3)."""
    truth: Tensor
    """Positions and velocities, for one horizon longer: (ticks + lead, 6)."""
    scored: Tensor
    """(ticks,). False on the padding after a motion that is shorter than the clip."""


class MotionData(LightningDataModule):
    """Serves batches of clips, which are pieces of a target's motion, for a `Tuner`.

    Args:
        settings: the flags of `saloc tune` that choose the motion, such as `scenarios` and `clip`.

    >>> data = MotionData(scenarios=["star", "lemniscate"], clip=5.0, batch_size=4)
    >>> data.settings.batch_size
    4
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = DataSettings(**settings)
        self.lead = round(self.settings.mpc.step / TICK) * self.settings.mpc.horizon
        self.training: list[Motion] = []
        self.validation: list[Motion] = []
        self.tracks: dict[str, Track] = {}

    def setup(self, stage: str | None = None) -> None:
        """Fly the scenarios, read the files, and split the motion."""
        if self.training:
            return
        settings, training, held_out = self.settings, [], []
        for index, source in enumerate(settings.scenarios):
            motions = self._record(source, 0, index)
            if str(source) in self.tracks and not settings.validation:
                motions, last = _split(motions, self._shortest)
                held_out += last
            training += motions
        training = self._usable(training, "train")
        sources: list[Spec] = list(settings.validation)
        if not sources and any(str(source) not in self.tracks for source in settings.scenarios):
            sources = list(HELD_OUT_SCENARIOS)
        for index, source in enumerate(sources):
            held_out += self._record(source, 1, index)
        repeats = [motion.repeats(training) for motion in held_out]
        if any(repeats) and (settings.validation or all(repeats)):
            raise SalocError(
                f"The validation motion in {held_out[repeats.index(True)].name} repeats the training motion. "
                "Give other motion with --validation."
            )
        unseen = [motion for motion, repeat in zip(held_out, repeats, strict=True) if not repeat]
        self.training, self.validation = training, self._usable(unseen, "validate")

    def train_dataloader(self) -> DataLoader[Clip]:
        return DataLoader(_RandomClips(self), self.settings.batch_size)

    def val_dataloader(self) -> DataLoader[Clip]:
        ticks = self.clip_ticks(self.validation)
        clips = [
            self.clip(motion[start:], ticks)
            for motion in self.validation
            for start in range(0, len(motion) - self._shortest + 1, ticks)
        ]
        # Each process must get as many clips, and Lightning's sampler would make up the number with repeats.
        lacking = -len(clips) % (self.trainer.world_size if self.trainer else 1)
        clips += [clips[0]._replace(scored=torch.zeros_like(clips[0].scored))] * lacking
        return DataLoader(clips, VALIDATION_BATCH)  # type: ignore[arg-type]

    def clip_ticks(self, motions: list[Motion]) -> int:
        """The length of a clip of these motions."""
        return min(round(self.settings.clip / TICK), max(map(len, motions)) - self.lead)

    def clip(self, motion: Motion, ticks: int) -> Clip:
        """The first `ticks` of a motion."""
        at = np.minimum(np.arange(ticks + self.lead), len(motion) - 1)
        dtype = getattr(torch, self.settings.dtype)
        return Clip(
            torch.tensor(motion.observed[at[:ticks]], dtype=dtype),
            torch.tensor(motion.truth[at], dtype=dtype),
            torch.arange(ticks) < len(motion) - self.lead,
        )

    @property
    def _shortest(self) -> int:
        return round(SHORTEST_MOTION / TICK) + self.lead

    def _record(self, source: Spec, *place: int) -> list[Motion]:
        # Hashed, so that no run or comparison meets the same motion by counting seeds up from 0.
        (seed,) = np.random.SeedSequence(self.settings.seed, spawn_key=place).generate_state(1)
        motions, track = record(source, int(seed), self.settings)
        if track:
            self.tracks[str(source)] = track
        return motions

    def _usable(self, motions: list[Motion], purpose: str) -> list[Motion]:
        if usable := [motion for motion in motions if len(motion) >= self._shortest]:
            return usable
        raise SalocError(
            f"Too little motion to {purpose} on: training and validation each need "
            f"{self._shortest * TICK:g} s without a gap."
        )


def _split(motions: list[Motion], shortest: int) -> tuple[list[Motion], list[Motion]]:
    """A file's usable motion before its last quarter, and from there on."""
    motions = [motion for motion in motions if len(motion) >= shortest]
    total = sum(map(len, motions))
    left = total - max(shortest, round(HELD_OUT_PART * total))
    first, last = [], []
    for motion in motions:
        cut = 0 if left < shortest else min(left, len(motion) - shortest) if left < len(motion) else left
        first.append(motion[:cut])
        last.append(motion[cut:])
        left -= len(motion)
    return first, [motion for motion in last if len(motion)]


class _RandomClips(Dataset[Clip]):
    """Each clip depends on the seed, the epoch and its index alone, so that a resumed tuning repeats."""

    def __init__(self, data: MotionData) -> None:
        self._data, self._ticks = data, data.clip_ticks(data.training)
        lengths = np.array([len(motion) for motion in data.training])
        self._chances = lengths / lengths.sum()

    def __len__(self) -> int:
        return self._data.settings.batches * self._data.settings.batch_size

    def __getitem__(self, index: int) -> Clip:
        data, span = self._data, self._ticks + self._data.lead
        rng = np.random.default_rng(
            (data.settings.seed, data.trainer.current_epoch if data.trainer else 0, index)
        )
        motion = data.training[rng.choice(len(data.training), p=self._chances)]
        start = rng.integers(max(0, len(motion) - span) + 1)
        motion = motion[start : start + span]
        return data.clip(_augmented(motion, rng) if data.settings.augment else motion, self._ticks)


def _augmented(motion: Motion, rng: np.random.Generator) -> Motion:
    """The motion turned and scaled about its start, with its noise as it was."""
    angle, scale = rng.uniform(-math.pi, math.pi), LARGEST_SCALE ** rng.uniform(-1, 1)
    cos, sin = math.cos(angle), math.sin(angle)
    turn = scale * np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    positions, velocities = np.hsplit(motion.truth, 2)
    moved = positions[0] + (positions - positions[0]) @ turn
    return Motion(motion.name, motion.observed - positions + moved, np.hstack((moved, velocities @ turn)))
