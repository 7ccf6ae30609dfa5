"""Batches of moments from generated clips, and from a lab's recordings."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import IterableDataset

from saloc_torch.experiments.pretrain.motion import generate
from saloc_torch.experiments.pretrain.recordings import Stretch
from saloc_torch.experiments.pretrain.sensors import Watched, watch
from saloc_torch.predictors.neural.motion_network import HORIZON, STRIDE, TICK, WINDOW

CLIPS, MOMENTS = 128, 8  # in a batch, and from each clip
KEPT_CLIPS, NEW_CLIPS = 2048, 3  # a clip costs as much to make as to learn from, so it serves many batches
RECORDED_SHARE = 0.5  # of the clips when fine-tuning; the generated rest keeps the network general
EARLINESS = 1.4  # above 1, more moments are drawn from a clip's start
LEADS = STRIDE * np.arange(1, HORIZON + 1)


class Moments(NamedTuple):
    """Some moments from each of several clips. Positions are relative to the newest reading."""

    past: Tensor  # (clips, moments, 3, WINDOW)
    age: Tensor  # (clips, moments, 1), in seconds since the first reading
    future: Tensor  # (clips, moments, 3, HORIZON)


class Clip:
    """A watched motion whose usual speed is about one, ready to be cut into moments."""

    def __init__(self, watched: Watched) -> None:
        origin = watched.observed[0]
        padded = np.pad((watched.observed - origin).T, ((0, 0), (WINDOW - 1, 0))).astype(
            np.float32, order="C"
        )
        self.windows = sliding_window_view(padded, WINDOW, axis=1).swapaxes(0, 1)
        self.truth = (watched.truth - origin).astype(np.float32)
        self.sampled = watched.sampled[watched.sampled < len(self.truth) - LEADS[-1]]


def moments(clips: Sequence[Clip], shares: np.ndarray) -> Moments:
    """The moments that lie these `shares` (clips, moments) of the way through each clip."""
    past = np.empty((*shares.shape, 3, WINDOW), np.float32)
    future, ticks = np.empty((*shares.shape, HORIZON, 3), np.float32), np.empty(shares.shape, int)
    for index, clip in enumerate(clips):
        ticks[index] = at = clip.sampled[(shares[index] * len(clip.sampled)).astype(int)]
        past[index], future[index] = clip.windows[at], clip.truth[at[:, None] + LEADS]
    here = torch.tensor(past[..., -1:])
    age = torch.from_numpy(TICK * ticks[..., None]).float()
    return Moments(torch.from_numpy(past).sub_(here), age, torch.from_numpy(future).mT - here)


def generated_clip(rng: Generator) -> Clip:
    return Clip(watch(rng, generate(rng)))


class Batches(IterableDataset[Moments]):
    """`steps` batches from a stock of clips, of which each batch renews a few."""

    def __init__(self, steps: int, seed: int, recorded: Sequence[Stretch] = ()) -> None:
        self._steps, self._seed, self._recorded = steps, seed, recorded

    def __iter__(self) -> Iterator[Moments]:
        rng = np.random.default_rng([self._seed, 0])
        stock = [self._clip(rng) for _ in range(min(KEPT_CLIPS, 4 * NEW_CLIPS * self._steps))]
        for step in range(self._steps):
            for index in range(NEW_CLIPS * step, NEW_CLIPS * (step + 1)):
                stock[index % len(stock)] = self._clip(rng)
            chosen = [stock[index] for index in rng.integers(len(stock), size=CLIPS)]
            batch = moments(chosen, rng.random((CLIPS, MOMENTS)) ** EARLINESS)
            batch.past[::2, :, 1].neg_()  # every other clip is seen in a mirror
            batch.future[::2, :, 1].neg_()
            yield batch

    def _clip(self, rng: Generator) -> Clip:
        if not self._recorded or rng.random() >= RECORDED_SHARE:
            return generated_clip(rng)
        lengths = np.array([each.times[-1] for each in self._recorded])
        return Clip(self._recorded[rng.choice(len(lengths), p=lengths / lengths.sum())].varied(rng))
