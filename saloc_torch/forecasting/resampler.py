"""From samples that come late, unevenly or not at all to a predictor's regular ticks."""

import math
import statistics
from collections import deque
from collections.abc import Iterable

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.predictors.clocks import Sampling
from saloc_torch.sightings import BRIDGED_INTERVALS, LONGEST_BRIDGE, Sample

LONGEST_REACH = 0.26  # ticks past the newest sample that a position may be extrapolated
FIT_SPAN = 1.5  # ticks; of a sensor that is faster than the ticks, all samples in this span count
SLOWEST_SENSOR = 2.0  # seconds between samples
KEPT_INTERVALS = 5
SPARSE = 1.5  # ticks between two samples, from which some ticks have none


class Resampler:
    """Interpolates samples, whose times rise, onto a grid of `dt`, as far as they reach.

    A predictor therefore runs on the samples' clock, which may trail the controller's: `time` says where it
    stands. Across a gap over `longest_bridge` nothing is invented: the grid starts again. Unless that is
    given, it follows the sensor's usual interval.
    """

    def __init__(self, dt: float, longest_bridge: float | None = None) -> None:
        self._dt, self._given_bridge = dt, longest_bridge
        self._recent: deque[Sample] = deque()
        self._intervals: deque[float] = deque(maxlen=KEPT_INTERVALS)
        self._given: Sample | None = None
        self._spans = Sampling().earlier_spans
        self.samplings: list[Sampling] = []
        """For each position that was last given: a sample counts for the last tick that it settles."""

    @property
    def time(self) -> float:
        """The time of the last position given; −inf before the first."""
        return -math.inf if self._given is None else self._given.time

    @property
    def longest_bridge(self) -> float:
        if self._given_bridge:
            return self._given_bridge
        return max(LONGEST_BRIDGE, BRIDGED_INTERVALS * min(self._usual_interval, SLOWEST_SENSOR))

    @property
    def _usual_interval(self) -> float:
        return statistics.median_low(self._intervals or [0.0])

    def positions(self, samples: Iterable[Sample]) -> list[Array]:
        """The positions on the grid that these samples settle."""
        positions, recent = [], self._recent
        spans: list[int] = []

        def settle(position: Array, again: bool) -> None:
            span = 1
            if again and self._intervals[-1] > SPARSE * self._dt:
                span, spans[-1] = spans[-1] + 1, 0
            positions.append(position)
            spans.append(span)

        before = 0
        for sample in samples:
            earlier, before = recent[-1] if recent else None, len(positions)
            if earlier:
                self._intervals.append(sample.time - earlier.time)
            if earlier is None or self._intervals[-1] > self.longest_bridge:
                recent.clear()
                recent.append(sample)
                self._given = sample
                settle(sample.position, again=False)
                continue
            recent.append(sample)
            while sample.time - recent[0].time > FIT_SPAN * self._dt + 1e-6:
                recent.popleft()
            while self.time + self._dt <= sample.time + 1e-9:
                settle(self._give(earlier, sample), again=len(positions) > before)
        newest, given = recent[-1] if recent else None, self._given
        if newest and given and given.time + self._dt <= newest.time + LONGEST_REACH * self._dt:
            settle(self._give(given, newest), again=len(positions) > before)
        self.samplings = [self._sampling(span) for span in spans]
        return positions

    def _sampling(self, span: int) -> Sampling:
        earlier = self._spans
        if span:
            self._spans = (earlier[1], span)
        return Sampling(span, *earlier, max(1.0, round(self._usual_interval / self._dt, 1)))

    def _give(self, earlier: Sample, later: Sample) -> Array:
        time = self.time + self._dt
        beyond = (time - later.time) / (later.time - earlier.time)
        if len(self._recent) > 2:
            self._given = Sample(time, _on_fitted_line(self._recent, time))
        elif abs(beyond) < 1e-6:
            self._given = later
        else:
            self._given = Sample(time, later.position + beyond * (later.position - earlier.position))
        return self._given.position


def _on_fitted_line(samples: Iterable[Sample], time: float) -> Array:
    """The least-squares line through `samples`, at `time`: less noise than any one of them, and no lag."""
    times, positions = (np.array(column) for column in list(zip(*samples, strict=True))[:2])
    middle = times.mean()
    apart = times - middle
    return (positions.T @ (1 / len(times) + apart * ((time - middle) / apart.dot(apart)))).T
