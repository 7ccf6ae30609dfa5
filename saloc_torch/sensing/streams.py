"""Sightings to ticks, for a batch of streams: order, outliers and gaps are dealt with here, and only here."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from typing import Literal

import numpy as np

from saloc_torch.core.sightings import Sample
from saloc_torch.sensing.outliers import OutlierFilter
from saloc_torch.sensing.resampler import Resampler, Tick

NOWHERE = np.zeros(3)
REWOUND = 3.0  # seconds by which a stream can be taken back
Opening = Literal["first", "resumed", "false start"]


class Stream:
    """One body's sightings, on their way to its predictor."""

    def __init__(self, dt: float, longest_bridge: float | None) -> None:
        self.resampler = Resampler(dt, longest_bridge)
        self.arrived: list[Sample] = []
        self.due: deque[Tick] = deque()
        self.opening: Opening | None = None
        """Why the first tick that is due does not follow on from the last one taken."""
        self.newest = self.trusted = -math.inf
        """The times of the last sample that was judged, and of the last that passed."""
        self.counts = Counter[str]()
        """How many sightings were `used`, `late` or `outliers`."""
        self.accepted: deque[Sample] | None = None
        """If it is set, it collects the samples that pass."""
        self.recent: deque[Sample] = deque()
        """Those that the resampler was given since the last gap, as far back as `REWOUND`."""

    def rewind(self, last: Sample) -> None:
        """Make `due` the ticks that follow one at `last`; or after a gap there, all that are remembered."""
        later, resampler = [each for each in self.recent if each.time > last.time + 1e-6], self.resampler
        is_gap = self.recent[0].time - last.time > resampler.longest_bridge
        resampler.begin(later.pop(0) if is_gap else last)
        for sample in later:
            resampler.add(sample)
        self.due, self.opening = deque(resampler.ticks()[not is_gap :]), "resumed" if is_gap else None

    def next_sample(self) -> Sample | None:
        while self.arrived:
            if (sample := self.arrived.pop()).time > self.newest:
                return sample
            self.counts["late"] += sample.time < self.newest
        return None


class Sensing:
    """Fills each stream's `due` from what has `arrived`. Add `offset` to a tick to get back to the world."""

    def __init__(self, dt: float, bridges: Sequence[float | None], scale_free: bool = False) -> None:
        self.streams = [Stream(dt, bridge) for bridge in bridges]
        self._dt = dt
        self._outliers = OutlierFilter(dt, len(bridges), scale_free)

    @property
    def offset(self) -> np.ndarray:
        return self._outliers.offset

    def select(self, rows: Sequence[int]) -> None:
        self.streams = [self.streams[row] for row in rows]
        self._outliers.select(rows)

    def renew(self, row: int, bridge: float | None) -> None:
        self.streams[row] = Stream(self._dt, bridge)
        self._outliers.reset(np.arange(len(self.streams)) == row)

    def settle(self) -> None:
        busy = [(row, stream) for row, stream in enumerate(self.streams) if stream.arrived]
        for _, stream in busy:
            stream.arrived.reverse()  # so that, of two with one time, the first to come is the first out
            stream.arrived.sort(key=_time, reverse=True)
        while heads := {row: sample for row, stream in busy if (sample := stream.next_sample())}:
            self._take(heads)
        for _, stream in busy:
            if stream.trusted > -math.inf:
                stream.due += stream.resampler.ticks()

    def _take(self, heads: dict[int, Sample]) -> None:
        """One sample for each of some streams."""
        positions, elapsed = [NOWHERE] * len(self.streams), {}
        for row, sample in heads.items():
            stream = self.streams[row]
            bridged = stream.resampler.bridges(sample.time - stream.trusted)
            positions[row] = sample.position
            elapsed[row], stream.newest = sample.time - stream.newest if bridged else math.inf, sample.time
        readings = np.array(positions)
        doubted, false_starts = self._outliers.check(readings, elapsed)
        readings -= self._outliers.offset
        for row, sample in heads.items():
            stream = self.streams[row]
            stream.counts["outliers" if row in doubted else "used"] += 1
            if row in doubted:
                continue
            reading, recent = Sample(sample.time, readings[row]), stream.recent
            if row in false_starts or elapsed[row] == math.inf:
                if stream.opening is None:
                    resumed: Opening = "resumed" if stream.trusted > -math.inf else "first"
                    stream.opening = "false start" if row in false_starts else resumed
                stream.due.clear()
                recent.clear()
                stream.resampler.begin(reading)
            else:
                stream.resampler.add(reading)
            recent.append(reading)
            while recent[0].time < sample.time - REWOUND:
                recent.popleft()
            stream.trusted = sample.time
            if stream.accepted is not None:
                stream.accepted.append(sample)


def _time(sample: Sample) -> float:
    return sample.time
