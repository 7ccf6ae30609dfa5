"""Random signals on the ticks of one clip, from which motion is made."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import fft

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK

TICKS = 1280
TIMES = TICK * np.arange(TICKS)
FREQUENCIES = math.tau * fft.rfftfreq(TICKS, TICK)  # rad/s


def between(rng: Generator, low: float, high: float) -> float:
    """A number that is uniform on a log scale."""
    return low * (high / low) ** rng.random()


def unit(signal: Array) -> Array:
    """The signal (ticks, n), scaled so that its root mean square length is one."""
    return signal / math.sqrt(np.vdot(signal, signal) / len(signal) + 1e-12)


def coloured(rng: Generator, gains: Array, columns: int) -> Array:
    """Gaussian noise (ticks, columns) with the amplitudes `gains` at `FREQUENCIES`, of variance about one."""
    spectrum = rng.standard_normal((len(gains), 2 * columns)).view(complex) * gains[:, None]
    return fft.irfft(spectrum, axis=0) * (TICKS / 2 / np.linalg.norm(gains))


def wander(rng: Generator, seconds: float, columns: int = 1) -> Array:
    """A smooth signal that takes about `seconds` to change."""
    return coloured(rng, 1 / (1 + (seconds * FREQUENCIES) ** 2), columns)


def oscillator(frequency: float, damping: float) -> Array:
    """The response of a damped oscillator at `FREQUENCIES`."""
    s = 1j * FREQUENCIES / frequency
    return 1 / (s * s + 2 * damping * s + 1)


def events(rng: Generator, interval: float, irregularity: float) -> Array:
    """Times about `interval` apart, from before the clip to after it."""
    count = int(3 * TIMES[-1] / interval) + 8
    times = (interval * np.exp(irregularity * rng.standard_normal(count))).cumsum()
    return times - times[0] - rng.random() * (times[1] - times[0])


def steps(rng: Generator, interval: float, columns: int = 1, zeros: float = 0.0) -> Array:
    """A signal that leaps about every `interval` seconds. A share `zeros` of its levels is zero."""
    times = events(rng, interval, rng.choice([0, 0.3, 0.7]))
    levels = rng.standard_normal((len(times) + 1, columns)) * (rng.random((len(times) + 1, 1)) >= zeros)
    return levels[times.searchsorted(TIMES)]


def smoothed(signal: Array, response: Array) -> Array:
    """The signal (ticks, n) through a linear filter, as if it had been steady before."""
    return signal[0] + fft.irfft(fft.rfft(signal - signal[0], axis=0) * response[:, None], axis=0)


def read_at(times: ArrayLike, known_times: ArrayLike, values: Array) -> Array:
    """`values` (len(known_times), n), interpolated."""
    return np.stack(
        [np.interp(np.asarray(times), np.asarray(known_times), column) for column in values.T], axis=1
    )
