"""Generated sensors, and what a predictor is given of their samples."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.pretrain.signals import between, read_at

FAST_SHARE = 0.45  # of sensors that give a sample every tick, as motion capture does


class Watched(NamedTuple):
    """A clip of motion, seen through a sensor."""

    truth: Array
    observed: Array
    """The samples, interpolated onto the ticks (ticks, 3)."""
    sampled: Array
    """The ticks that are the last that some sample settles. Only at these is a forecast asked for."""


def watch(rng: Generator, truth: Array) -> Watched:
    """The positions `truth` (ticks, 3) of a target whose usual speed is one, through a random sensor."""
    ticks = TICK * np.arange(len(truth))
    if rng.random() < FAST_SHARE:
        interval, noise = TICK, between(rng, 1e-4, 0.008 if rng.random() < 0.8 else 0.1)
    else:
        interval = rng.choice([between(rng, TICK, 0.35), 1 / rng.choice([5, 10, 12.5, 15, 20, 25, 30])])
        noise = between(rng, 0.01, 0.4) if rng.random() < 0.8 else between(rng, 3e-4, 0.01)
    times = np.arange(0, ticks[-1], interval)
    times[1:] += rng.choice([0, 0, 0, 0.3]) * interval * rng.uniform(-1, 1, len(times) - 1)
    kept = rng.random(len(times)) >= rng.choice([0, 0, rng.uniform(0, 0.25)])
    for start in rng.uniform(0, ticks[-1], rng.choice([0, 0, 0, 4])):  # it is hidden for a moment
        kept &= (times < start) | (times > start + rng.uniform(0.05, 0.4))
    kept[0] = True
    times = times[kept]
    samples = read_at(times, ticks, truth) + noise * _errors(rng, len(times))
    return interpolated(truth, times, samples)


def interpolated(truth: Array, times: Array, samples: Array) -> Watched:
    """`truth` (ticks, 3), as a predictor is shown it by `samples` at `times`."""
    sampled = np.unique((times / TICK + 1e-6).astype(int))
    return Watched(truth, read_at(TICK * np.arange(len(truth)), times, samples), sampled)


def _errors(rng: Generator, count: int) -> Array:
    """Errors (count, 3) of size about one: mostly white and Gaussian, but some heavy-tailed or lasting."""
    errors = rng.standard_normal((count, 3))
    if rng.random() < 0.25:
        errors *= np.exp(rng.uniform(0.3, 0.9) * rng.standard_normal((count, 1)) - 0.3)
    if rng.random() < 0.2:
        lasting = rng.uniform(0.2, 0.9)
        errors = lfilter([(1 - lasting**2) ** 0.5], [1, -lasting], errors, axis=0)
    if rng.random() < 0.35:
        errors *= [1, between(rng, 0.5, 2), rng.choice([0, between(rng, 0.02, 3)])]
    return errors
