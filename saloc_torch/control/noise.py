"""How noisy the sightings are."""

import numpy as np

from saloc_torch.core.arrays import Array

KEPT = 75  # sightings
MEDIAN_NORM = 1.538  # of three standard normal numbers


class NoiseMeter:
    """Compares each sighting with the line through its neighbours. A median leaves outliers and gaps out."""

    def __init__(self, rows: int) -> None:
        self._last, self._sizes = np.zeros((rows, 3, 4)), np.zeros((rows, KEPT))
        self._counts = np.zeros(rows, int)
        self.reset(np.ones(rows, bool))

    def add(self, times: Array, positions: Array) -> None:
        """Take a sighting (R, 3) for each row. One that is NaN, or no newer than the last, is left out."""
        (rows,) = (np.isfinite(positions.sum(1)) & ~(times <= self._last[:, 2, 0])).nonzero()
        last = self._last[rows]
        last[:, :2], last[:, 2, 0], last[:, 2, 1:] = last[:, 1:], times[rows], positions[rows]
        self._last[rows], self._counts[rows] = last, self._counts[rows] + 1
        near, far = (last[:, 1:] - last[:, :1]).swapaxes(0, 1)
        share = near[:, 0] / far[:, 0]
        off = near[:, 1:] - share[:, None] * far[:, 1:]
        self._sizes[rows, self._counts[rows] % KEPT] = np.sqrt(
            np.vecdot(off, off) / (2 - 2 * share * (1 - share))
        )

    def noise(self) -> Array:
        """The standard deviation (R,) on each coordinate, in m."""
        middle = (np.minimum(self._counts - 2, KEPT) - 1) // 2
        return np.fmax(np.sort(self._sizes)[np.arange(len(middle)), middle] / MEDIAN_NORM, 0)

    def reset(self, rows: Array) -> None:
        self._last[rows], self._sizes[rows], self._counts[rows] = np.nan, np.nan, 0
