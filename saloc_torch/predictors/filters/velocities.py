"""Linear filters from a window of positions to velocities at growing lags."""

import numpy as np
from torch import Tensor

from saloc_torch.core.arrays import Array


def spaced_lags(history: float, dt: float, spacing: float = 0.28, growth: float = 0.8) -> list[int]:
    """Ticks from 0 to `history` seconds back: every tick at first, then `spacing` · age^`growth` apart."""
    lags = [0]
    while lags[-1] * dt < history:
        lags.append(lags[-1] + max(1, round(spacing * (lags[-1] * dt) ** growth / dt)))
    return lags


def velocity_filters(lags: list[int], length: int, dt: float) -> Array:
    """Filters (len(lags) − 1, length) from a window, oldest first, to the velocities between `lags`.

    The position at a lag is a triangular mean that reaches to its neighbours, which averages noise away.
    """
    ticks = np.arange(length)
    means = np.stack([np.interp(ticks, lags, peak, right=0) for peak in np.eye(len(lags))])
    means /= means.sum(1, keepdims=True)
    return np.flip(np.diff(-means, axis=0) / (np.diff(means @ ticks)[:, None] * dt), axis=1).copy()


def filtered(past: Tensor, filters: Tensor) -> Tensor:
    """Velocities (streams, dim, n) of `past` (streams, ticks, dim), by `filters` (ticks, n)."""
    # The filters sum to zero, so taking off the newest position changes only the rounding.
    return (past - past[:, -1:]).mT @ filters
