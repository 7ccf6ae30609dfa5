"""A recorded motion."""

from dataclasses import dataclass

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import LONGEST_BRIDGE


@dataclass(frozen=True)
class Track:
    """Finite samples of a position, at rising times that start from 0.

    >>> Track(np.array([0, 0.1, 0.2, 2]), np.zeros((4, 3))).gaps
    [(0.2, 2.0)]
    """

    times: Array
    """Seconds, (samples,)."""
    positions: Array
    """Metres, (samples, 3)."""
    notes: tuple[str, ...] = ()
    """How the file was read, a line each."""
    warnings: tuple[str, ...] = ()
    """What its user should know, such as gaps, a line each."""
    wild: tuple[int, ...] = ()
    """The samples that are lone spikes. A predictor sees them, but nothing is scored against them."""
    flat: bool = False
    """Whether the file gave no height, so that the one in `positions` is assumed."""
    start: float = 0.0
    """Of one of several bodies: the seconds from the first body's first sample to this one's."""

    @property
    def true_positions(self) -> Array:
        """The positions, with wild ones interpolated from their neighbours."""
        if not self.wild:
            return self.positions
        times, positions = np.delete(self.times, self.wild), np.delete(self.positions, self.wild, axis=0)
        return np.stack([np.interp(self.times, times, axis) for axis in positions.T], axis=1)

    @property
    def duration(self) -> float:
        return float(self.times[-1])

    @property
    def longest_bridge(self) -> float:
        """The longest time between two samples that may be interpolated."""
        intervals = self.times[1:] - self.times[:-1]
        intervals.sort()
        return max(LONGEST_BRIDGE, 2.5 * float(intervals[len(intervals) // 2]))

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The start and end of each stretch with no samples that is too long to interpolate."""
        (before,) = (self.times[1:] - self.times[:-1] > self.longest_bridge).nonzero()
        return [(float(self.times[i]), float(self.times[i + 1])) for i in before]
