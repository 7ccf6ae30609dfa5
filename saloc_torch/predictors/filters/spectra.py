"""A family of spectra that smooth motion may have, and the best linear forecast under each."""

import functools
from typing import NamedTuple

import numpy as np
from torch.quasirandom import SobolEngine

from saloc_torch.core.arrays import Array
from saloc_torch.predictors.filters.velocities import spaced_lags, velocity_filters

HISTORY = 8.0  # seconds
SLOWEST = 0.01  # rad/s
FREQUENCIES = 600

# A velocity is the sum of four damped oscillators. Each pair is a range, covered evenly on a log scale.
# Frequencies are in rad/s, and speeds in units of the swing's, since only their ratios matter.
RANGES = {
    "swing_frequency": (0.16, 5.0),  # a swing stays near a centre...
    "noise": (0.0004, 0.4),  # of a sample, in the seconds that the target takes to go as far
    "drift_speed": (0.005, 5.0),  # ...a drift does not...
    "cruise_speed": (0.01, 30.0),  # ...a cruise hardly changes...
    "swing_cutoff": (2.4, 24.0),
    "drift_frequency": (0.85, 14.0),
    "drift_damping": (0.5, 1.6),
    "shake_speed": (0.004, 0.12),  # ...and a shake is small
    "shake_frequency": (1.2, 18.0),
    "cruise_frequency": (0.03, 0.6),
    "swing_damping": (0.03, 0.3),
}
DRIFT_CUTOFF, SHAKE_DAMPING, SHAKE_CUTOFF = 5.0, 0.22, 30.0


class Filters(NamedTuple):
    """The forecasts of all spectra, in innovations form.

    A velocity's innovation is the part that the newer ones do not explain, over its standard deviation. So
    the first n innovations give the best forecast from the newest n velocities, and their likelihood too.
    """

    lags: list[int]
    """In samples: the velocities lie between them."""
    velocities: Array
    """From a window of samples to velocities, (n, samples)."""
    whitening: Array
    """From velocities to innovations, (spectra, n, n)."""
    gains: Array
    """From innovations to the moves on from the last sample, (spectra, n, leads)."""


@functools.cache
def wiener_bank(count: int, interval: float, step: float, horizon: int) -> Filters:
    """The filters of `count` spectra, for a sample every `interval` seconds."""
    lags = spaced_lags(HISTORY, interval)
    filters = velocity_filters(lags, lags[-1] + 1, interval)
    frequencies = np.geomspace(SLOWEST, max(np.pi / interval, 2 * SHAKE_CUTOFF), FREQUENCIES)
    leads = step * np.arange(1.0, horizon + 1)
    form = innovations_form(filters, interval, leads, frequencies, *_spectra(count, frequencies))
    return Filters(lags, filters, *form)


def innovations_form(
    filters: Array, interval: float, leads: Array, frequencies: Array, powers: Array, noise: Array
) -> tuple[Array, Array]:
    """`whitening` and `gains`, as in `Filters`.

    `powers` (spectra, frequencies) is the velocity's variance at each frequency, and `noise` (spectra,) the
    standard deviation of a sample.
    """
    size, times = len(filters), interval * np.arange(1 - filters.shape[1], 1)
    seen = filters @ np.exp(1j * np.outer(times, frequencies))
    moves = np.expm1(1j * np.outer(leads, frequencies))
    responses = np.concatenate((seen, moves)) / frequencies
    of_motion = np.tensordot(powers, (responses[:size, None] * responses.conj()).real, (1, 2))
    of_noise = np.hstack((filters @ filters.T, -filters[:, -1:].repeat(len(leads), 1)))
    covariances = of_motion + noise[:, None, None] ** 2 * of_noise
    whitening = np.tril(np.linalg.inv(np.linalg.cholesky(covariances[..., :size])))
    return whitening, whitening @ covariances[..., size:]


def _spectra(count: int, frequencies: Array) -> tuple[Array, Array]:
    points = SobolEngine(len(RANGES)).draw(count).cpu().numpy().T[..., None] + 0.5 / count
    drawn = {
        name: low * (high / low) ** at for (name, (low, high)), at in zip(RANGES.items(), points, strict=True)
    }

    def oscillator(natural: Array, damping: Array | float, cutoff: Array | float, order: int = 0) -> Array:
        resonance = (frequencies**2 - natural**2) ** 2 + (2 * damping * natural * frequencies) ** 2
        power = np.gradient(frequencies) * frequencies**order / resonance / (1 + (frequencies / cutoff) ** 2)
        return power / power.sum(1, keepdims=True)

    swing = oscillator(drawn["swing_frequency"], drawn["swing_damping"], drawn["swing_cutoff"], order=2)
    others = {
        "drift_speed": oscillator(drawn["drift_frequency"], drawn["drift_damping"], DRIFT_CUTOFF),
        "cruise_speed": oscillator(drawn["cruise_frequency"], 1.0, DRIFT_CUTOFF),
        "shake_speed": oscillator(drawn["shake_frequency"], SHAKE_DAMPING, SHAKE_CUTOFF),
    }
    powers = swing + sum(drawn[speed] ** 2 * power for speed, power in others.items())
    return powers / powers.sum(1, keepdims=True), drawn["noise"][:, 0]
