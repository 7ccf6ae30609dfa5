"""From one stream's samples, which come late, unevenly or not at all, to a predictor's regular ticks."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import BRIDGED_INTERVALS, LONGEST_BRIDGE, SLOWEST_SENSOR, Sample
from saloc_torch.predictors.clocks import Sampling

LONGEST_REACH = 0.26  # ticks past the newest sample that a position may be extrapolated
FIT_SPAN = 1.5  # ticks; of a sensor that is faster than the ticks, all samples in this span count
KEPT_INTERVALS = 5
SPARSE = 1.5  # ticks between two samples, from which some ticks have none


class Tick(NamedTuple):
    time: float
    position: Array
    sampling: Sampling


class Resampler:
    """Interpolates samples, whose times rise, onto a grid of `dt`, as far as they reach.

    A predictor therefore runs on the samples' clock, which may trail the controller's. Across a gap over
    `longest_bridge` nothing is invented. Unless that is given, it follows the sensor's usual interval.
    """

    epoch: float | None = None
    """When another stream began, if this one is to keep its beat."""
    _phase = 0

    def __init__(self, dt: float, longest_bridge: float | None = None) -> None:
        self._dt, self._given_bridge = dt, longest_bridge
        self._recent: deque[Sample] = deque()
        self._intervals: deque[float] = deque(maxlen=KEPT_INTERVALS)
        self._usual_interval = 0.0
        self._given = Sample(-math.inf, np.zeros(3))
        self._spans = Sampling().earlier_spans
        self._settled: list[tuple[Sample, int]] = []
        self._before = 0  # how many of those the samples before the newest settled

    @property
    def longest_bridge(self) -> float:
        usual = BRIDGED_INTERVALS * min(self._usual_interval, SLOWEST_SENSOR)
        return self._given_bridge or max(LONGEST_BRIDGE, usual)

    def bridges(self, interval: float) -> bool:
        """Note the seconds from the last sample to the next, and say whether ticks go on between them."""
        if math.isfinite(interval):
            self._intervals.append(interval)
            self._usual_interval = sorted(self._intervals)[(len(self._intervals) - 1) // 2]
        return interval <= self.longest_bridge

    def begin(self, sample: Sample) -> None:
        """Start the grid again at this sample."""
        self._recent = deque([sample])
        self._phase = 0 if self.epoch is None else round((sample.time - self.epoch) / self._dt)
        self._given, self._settled, self._before = sample, [(sample, 1)], 0

    def add(self, sample: Sample) -> None:
        recent, self._before = self._recent, len(self._settled)
        earlier = recent[-1]
        recent.append(sample)
        while sample.time - recent[0].time > FIT_SPAN * self._dt + 1e-6:
            recent.popleft()
        while self._given.time + self._dt <= sample.time + 1e-9:
            self._settle(earlier, sample)

    def ticks(self) -> list[Tick]:
        """Those that the samples since the last call settle. A sample counts for the last that it settles."""
        if self._given.time + self._dt <= self._recent[-1].time + LONGEST_REACH * self._dt:
            self._settle(self._given, self._recent[-1])
        ticks, interval = [], max(1.0, round(self._usual_interval / self._dt, 1))
        for given, span in self._settled:
            ticks.append(
                Tick(given.time, given.position, Sampling(span, *self._spans, interval, self._phase))
            )
            if span:
                self._spans = (self._spans[1], span)
        self._settled, self._before = [], 0
        return ticks

    def _settle(self, earlier: Sample, later: Sample) -> None:
        time, recent, span = self._given.time + self._dt, self._recent, 1
        beyond = (time - later.time) / (later.time - earlier.time)
        # The line through samples that came all at once says nothing of another time.
        if len(recent) > 2 and later.time - recent[0].time > abs(time - later.time) / 2:
            self._given = Sample(time, _on_fitted_line(recent, time))
        elif abs(beyond) < 1e-6:
            self._given = later
        else:
            self._given = Sample(time, later.position + beyond * (later.position - earlier.position))
        if len(self._settled) > self._before and self._intervals[-1] > SPARSE * self._dt:
            between, span = self._settled.pop()
            self._settled.append((between, 0))
            span += 1
        self._settled.append((self._given, span))


def _on_fitted_line(samples: Iterable[Sample], time: float) -> Array:
    """The least-squares line through `samples`, at `time`: less noise than any one of them, and no lag."""
    times, positions, _ = zip(*samples, strict=True)
    middle = sum(times) / len(times)
    apart = np.array(times) - middle
    return (1 / len(times) + apart * ((time - middle) / apart.dot(apart))) @ np.array(positions)
