"""How noisy the sightings are."""

import math
import statistics
from collections import deque
from collections.abc import Sequence

from saloc_torch.sightings import Sample

KEPT = 75  # sightings
MEDIAN_NORM = 1.538  # of three standard normal numbers


class NoiseMeter:
    """Compares each sighting with the line through its neighbours. A median leaves outliers and gaps out."""

    def __init__(self) -> None:
        self.noise = 0.0
        """The standard deviation on each coordinate, in m."""
        self._last: deque[Sample] = deque(maxlen=3)
        self._sizes: deque[float] = deque(maxlen=KEPT)

    def add(self, samples: Sequence[Sample]) -> None:
        for sample in samples:
            if math.isfinite(sample.position.sum()) and (not self._last or sample.time > self._last[-1].time):
                self._last.append(sample)
                if len(self._last) == 3:
                    first, middle, last = self._last
                    share = (middle.time - first.time) / (last.time - first.time)
                    between = first.position + share * (last.position - first.position)
                    self._sizes.append(math.dist(middle.position, between) / math.hypot(1, share, 1 - share))
        if samples and self._sizes:
            self.noise = statistics.median_low(self._sizes) / MEDIAN_NORM
