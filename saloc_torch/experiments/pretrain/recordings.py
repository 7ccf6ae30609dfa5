"""A lab's recordings, as motion to fine-tune on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.pretrain.sensors import Watched, interpolated, watch
from saloc_torch.experiments.pretrain.signals import TICKS, between, read_at
from saloc_torch.tracks.track import Track

SHORTEST = 2.0  # seconds
HELD_OUT = 0.25  # of each stretch, at its end
OWN_SENSOR_SHARE = 0.6  # of the clips; the others go through a generated sensor as well
PACE = 1.15  # clips are played up to this much faster or slower


class Stretch(NamedTuple):
    """Samples with no gap, from time 0, in a unit that makes their usual speed one."""

    times: np.ndarray
    positions: np.ndarray

    @property
    def watched(self) -> Watched:
        ticks = np.arange(0, self.times[-1], TICK)
        return interpolated(read_at(ticks, self.times, self.positions), self.times, self.positions)

    def varied(self, rng: Generator) -> Watched:
        """A part of it, at a slightly different pace and sometimes through a worse sensor."""
        start = rng.uniform(0, max(0, self.times[-1] - max(SHORTEST, min(TICK * TICKS, self.times[-1]) / 2)))
        first = self.times.searchsorted(start, side="right") - 1
        part = slice(first, self.times.searchsorted(start + TICK * TICKS) + 1)
        times = (self.times[part] - self.times[first]) * between(rng, 1 / PACE, PACE)
        own = Stretch(times, self.positions[part]).watched
        return own if rng.random() < OWN_SENSOR_SHARE else watch(rng, own.truth)


def split(track: Track) -> Iterator[tuple[Stretch, Stretch]]:
    """Each stretch between gaps that is long enough and moves, as a part to train on and a later one."""
    cuts = track.times.searchsorted([end for _, end in track.gaps])
    for times, positions in zip(
        np.split(track.times, cuts), np.split(track.true_positions, cuts), strict=True
    ):
        cut = (
            times.searchsorted(times[-1] - max(SHORTEST, HELD_OUT * (times[-1] - times[0])), side="right") - 1
        )
        if cut < 0 or times[cut] - times[0] < SHORTEST:
            continue
        moves = np.diff(read_at(np.arange(times[0], times[-1], 0.5), times, positions), axis=0) / 0.5
        if speed := np.sqrt((moves**2).sum(1).mean()):
            scaled = (positions - positions[0]) / speed
            yield (
                Stretch(times[: cut + 1] - times[0], scaled[: cut + 1]),
                Stretch(times[cut:] - times[cut], scaled[cut:]),
            )
