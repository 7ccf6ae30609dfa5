"""The sightings that a pursuer tells its teammates of, and those that it hears from them."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import BRIDGED_INTERVALS, TICK, Sample
from saloc_torch.sensing.fusion import LATEST, UNSTATED, FusingForecaster
from saloc_torch.sensing.inbox import Body, Sighting
from saloc_torch.sensing.streams import REWOUND
from saloc_torch.team.message import Message

# Times are in seconds.
REPEATED = 0.25  # for which a sighting is in each message at least, so that a lost message loses none
CLOSEST = 0.75 * TICK  # between two sightings that are told
BLIND = 0.25  # without a sighting of its own, after which a pursuer goes by its teammates'
UNKNOWN_HEIGHT = 1.0  # m²
MOST_KNOWN = 1 << 14


class Hearsay:
    """A sighting is known by its time and place, so it counts once however often it comes."""

    def __init__(self, target: Body = None) -> None:
        self.target = target
        self._told: deque[Sighting] = deque(maxlen=round(LATEST / CLOSEST))
        self._own: deque[Sighting] = deque(maxlen=1024)
        self._newest: Sighting | None = None
        self._has_seen, self._arrivals = False, deque([-math.inf] * 3, maxlen=3)
        self._known: set[tuple[float, ...]] = set()
        self.news: list[Sample] = []
        """Those that were heard and are not passed on yet. One in the plane has no height: NaN."""
        self._spare: list[Sample] = []
        self._borrowed = -math.inf

    def saw(self, sighting: Sighting) -> None:
        """Note one of its own. Any thread may call this."""
        if sighting.body != self.target:
            return
        self._own.append(sighting)
        self._newest, self._has_seen = sighting, True
        if not self._told or not 0 <= sighting.time - self._told[-1].time < CLOSEST:
            self._told.append(sighting)

    def tell(self, now: float, interval: float) -> tuple[bool, Array, Array, Array]:
        """For messages `interval` apart: whether any is in the plane; times, positions and covariances."""
        own = [each for each in tuple(self._told) if each.time > now - REWOUND]
        span = min(max(REPEATED, BRIDGED_INTERVALS * interval), LATEST)
        own = [each for each in own if abs(own[-1].time - each.time) < span]
        covariances = [UNSTATED if each.covariance is None else each.covariance for each in own]
        return (
            any(len(each.position) < 3 for each in own),
            np.array([each.time for each in own]),
            np.array([(*each.position.tolist(), 0.0)[:3] for each in own]).reshape(-1, 3),
            np.array(covariances).reshape(-1, 3, 3),
        )

    def note_time(self, now: float) -> None:
        if self._has_seen:
            self._has_seen = False
            self._arrivals.append(now)

    def hear(self, now: float, message: Message) -> None:
        while self._own:
            time, position, *_ = self._own.popleft()
            self._known.add((time, *position[:2].tolist()))
        if len(self._known) > MOST_KNOWN:
            self._known = {key for key in self._known if key[0] > now - REWOUND}
        sightings = zip(message.times.tolist(), message.positions, message.covariances, strict=True)
        for time, position, covariance in sightings:
            key = time, *position[:2].tolist()
            if key not in self._known and time > now - REWOUND:
                self._known.add(key)
                position = position * [1, 1, np.nan] if message.sender.flat else position
                self.news.append(Sample(time, position, covariance))

    def pass_on(
        self,
        forecaster: FusingForecaster,
        row: int,
        now: float,
        newest: Iterable[float],
        epoch: float,
        height: float,
    ) -> None:
        """Give a row the news. Its clock counts from `epoch`, and it puts the plane at `height`.

        `newest` are the times of each teammate's latest sighting. The forecaster waits for half of them.
        """
        news, self.news = [self._placed(each, epoch, height) for each in self.news], []
        timely = sorted(time for time in newest if time > now - LATEST) or [now]
        until = timely[len(timely) // 2] - epoch
        forecaster.hear(row, [each for each in news if each.time + epoch > now - LATEST], until)
        seen = max(self._borrowed, self._newest.time - epoch if self._newest else -math.inf)
        self._spare = [each for each in self._spare + news if each.time > seen]
        if self._spare and self._is_blind(now):
            for sample in sorted(self._spare, key=lambda each: each.time):
                forecaster.borrow(row, sample)
            self._borrowed, self._spare = sample.time, []

    def _is_blind(self, now: float) -> bool:
        first, second, last = self._arrivals
        usual = min(last - second, second - first) if first > -math.inf else 0.0
        return now - last > max(BLIND, BRIDGED_INTERVALS * usual)

    def _placed(self, sample: Sample, epoch: float, height: float) -> Sample:
        """On the forecaster's clock, and at this pursuer's height for the target if either is flat."""
        (time, position, covariance), own = sample, self._newest
        if own and len(own.position) < 3:
            position = np.append(position[:2], height)
        elif math.isnan(position[2]):
            position = np.append(position[:2], own.position[2] if own else height)
            covariance = covariance + np.diag([0, 0, UNKNOWN_HEIGHT * bool(own)])
        return Sample(time - epoch, position, covariance)
