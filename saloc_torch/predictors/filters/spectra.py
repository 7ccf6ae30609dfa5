"""A family of spectra that smooth motion may have, and the best linear forecast under each."""

import functools

import numpy as np
from torch.quasirandom import SobolEngine

from saloc_torch.arrays import Array
from saloc_torch.predictors.filters.velocities import spaced_lags, velocity_filters

HISTORY = 8.0  # seconds
SLOWEST = 0.01  # rad/s
FREQUENCIES = 1500

# A velocity is the sum of three damped oscillators. Each pair is a range, covered evenly on a log scale.
# Frequencies are in rad/s, and speeds in units of the swing's, since only their ratios matter.
RANGES = {
    "swing_frequency": (0.16, 5.0),  # a swing stays near a centre...
    "swing_cutoff": (2.4, 24.0),
    "drift_speed": (0.0015, 25.0),  # ...a drift does not...
    "drift_frequency": (0.85, 14.0),
    "drift_damping": (0.5, 1.6),
    "shake_speed": (0.02, 0.12),  # ...and a shake is small
    "shake_frequency": (1.2, 18.0),
    "noise": (0.004, 0.03),  # of a reading, in the seconds that the swing takes to go as far
}
SWING_DAMPING, DRIFT_CUTOFF, SHAKE_DAMPING, SHAKE_CUTOFF = 0.11, 5.0, 0.22, 30.0


@functools.cache
def wiener_bank(count: int, dt: float, step: float, horizon: int) -> tuple[Array, Array]:
    """Filters (n, ticks) from readings to velocities, and taps (count, n, horizon) from those to moves."""
    lags = spaced_lags(HISTORY, dt)
    filters = velocity_filters(lags, lags[-1] + 1, dt)
    frequencies = np.geomspace(SLOWEST, np.pi / min(dt, 1), FREQUENCIES)
    powers, noise = _spectra(count, frequencies)
    return filters, wiener_taps(filters, dt, step * np.arange(1.0, horizon + 1), frequencies, powers, noise)


def wiener_taps(
    filters: Array, dt: float, leads: Array, frequencies: Array, powers: Array, noise: Array
) -> Array:
    """The least-squares maps (spectra, n, leads) from filtered readings to the moves on from the last one.

    `powers` (spectra, frequencies) is the velocity's variance at each frequency, and `noise` (spectra,) the
    standard deviation of a reading.
    """
    size, times = len(filters), dt * np.arange(1 - filters.shape[1], 1)
    seen = filters @ np.exp(1j * np.outer(times, frequencies))
    moves = np.expm1(1j * np.outer(leads, frequencies))
    responses = np.concatenate((seen, moves)) / frequencies
    of_motion = np.tensordot(powers, (responses[:size, None] * responses.conj()).real, (1, 2))
    of_noise = np.hstack((filters @ filters.T, -filters[:, -1:].repeat(len(leads), 1)))
    covariances = of_motion + noise[:, None, None] ** 2 * of_noise
    return np.linalg.solve(covariances[..., :size], covariances[..., size:])


def _spectra(count: int, frequencies: Array) -> tuple[Array, Array]:
    points = SobolEngine(len(RANGES)).draw(count).cpu().numpy().T[..., None] + 0.5 / count
    drawn = {
        name: low * (high / low) ** at for (name, (low, high)), at in zip(RANGES.items(), points, strict=True)
    }

    def oscillator(natural: Array, damping: Array | float, cutoff: Array | float, order: int = 0) -> Array:
        resonance = (frequencies**2 - natural**2) ** 2 + (2 * damping * natural * frequencies) ** 2
        power = np.gradient(frequencies) * frequencies**order / resonance / (1 + (frequencies / cutoff) ** 2)
        return power / power.sum(1, keepdims=True)

    swing = oscillator(drawn["swing_frequency"], SWING_DAMPING, drawn["swing_cutoff"], order=2)
    drift = oscillator(drawn["drift_frequency"], drawn["drift_damping"], DRIFT_CUTOFF)
    shake = oscillator(drawn["shake_frequency"], SHAKE_DAMPING, SHAKE_CUTOFF)
    return swing + drawn["drift_speed"] ** 2 * drift + drawn["shake_speed"] ** 2 * shake, drawn["noise"][:, 0]
