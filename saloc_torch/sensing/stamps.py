"""Gives back their even times to sightings that were stamped on arrival, in bursts."""

import itertools
import math
import operator
from collections import deque

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import LONGEST_BRIDGE

KEPT, FEWEST = 256, 12  # sightings
UNEVEN = 0.4  # the usual change from one interval to the next, over the interval
FLOOR_SPAN = 48  # sightings, among which one has hardly waited
LONGEST_BURST = 0.08  # seconds; after a longer wait, frames were lost unless the target has hardly moved
SURE = 3.0  # standard errors


class Restamper:
    """Leaves stamps alone, unless they are uneven and the positions show that the sightings were not.

    Where stamps are true, a target moves further in a longer interval. If it does not, the sightings are
    taken to be evenly spaced, and each to be as early as the least delayed of late allows.
    """

    def __init__(self) -> None:
        self._seen: deque[tuple[float, ...]] = deque(maxlen=KEPT)  # the sensor's count, the stamp, x, y, z
        self._interval = self._mean_interval = self._unevenness = 0.0
        self._given, self._period, self._since_test = -math.inf, 0.0, 0
        self.is_restamping = False

    def time_of(self, stamp: float, position: Array) -> float:
        seen, place = self._seen, position.tolist()
        if not seen or stamp > seen[-1][1] + LONGEST_BRIDGE:
            self._seen, self._given = deque([(0, stamp, *place)], KEPT), stamp
            return stamp
        if (interval := stamp - seen[-1][1]) < 0:
            return stamp
        if not interval and tuple(place) == seen[-1][2:]:
            return self._given  # a repeat
        seen.append((seen[-1][0] + (frames := self._frames(interval, position)), stamp, *place))
        share, interval = max(0.05, 1 / (len(seen) - 1)), interval / frames
        self._unevenness += share * (abs(interval - self._interval) - self._unevenness)
        self._mean_interval += share * (interval - self._mean_interval)
        self._interval, self._since_test = interval, self._since_test + 1
        is_in_doubt = self.is_restamping or self._unevenness > UNEVEN * self._mean_interval
        if is_in_doubt and len(seen) >= FEWEST and self._since_test > len(seen) // 16:
            self._test()
        self._given = self._evened(stamp) if self.is_restamping else stamp
        return self._given

    def _evened(self, stamp: float) -> float:
        seen, period = self._seen, self._period
        counts, stamps, *_ = zip(*itertools.islice(reversed(seen), FLOOR_SPAN), strict=True)
        earliest = min(at + (counts[0] - count) * period for count, at in zip(counts, stamps, strict=True))
        # None waits for longer than there is between two bursts, so more than that means lost frames.
        longest_wait = max(map(operator.sub, stamps, stamps[1:]))
        if (lost := round((stamp - longest_wait - earliest) / period)) > 0:
            seen[-1], earliest = (counts[0] + lost, *seen[-1][1:]), earliest + lost * period
        return min(stamp, max(earliest, self._given + period / 2))

    def _test(self) -> None:
        """Regress the changes of step on those that the stamps call for: the slope is 1 if they are true."""
        table, reach = np.array(self._seen), FEWEST // 3
        counts, stamps, positions = table[:, 0], table[:, 1] - table[0, 1], table[:, 2:]
        self._since_test, self._period = 0, float(np.polyfit(counts, stamps, 1)[0])
        times, moves = (each[2 * reach :] - each[: -2 * reach] for each in (stamps, positions))
        velocities, inner = moves / np.maximum(times, 1e-9)[:, None], slice(reach - 1, 1 - reach)
        called_for, found = velocities * np.diff(stamps, 2)[inner, None], np.diff(positions, 2, axis=0)[inner]
        # By medians, since outliers and lost frames have not been taken out yet.
        sizes, speeds = np.square(called_for).sum(1), np.linalg.norm(velocities, axis=1)
        is_sane = speeds <= SURE * np.median(speeds)
        if (
            count := np.count_nonzero(telling := is_sane & (sizes > sizes[is_sane].mean() / 4))
        ) >= FEWEST / 2:
            slopes = (called_for * found).sum(1)[telling] / sizes[telling]
            slope = np.median(slopes)
            if abs(slope - 0.5) > SURE * 2 * np.median(np.abs(slopes - slope)) / math.sqrt(count - 4):
                self.is_restamping = bool(slope < 0.5 and self._period > 0)

    def _frames(self, interval: float, position: Array) -> int:
        """How many of the sensor's frames have gone by: more than one if some were lost."""
        seen, is_long = self._seen, interval > LONGEST_BURST
        period = self._period if self.is_restamping else self._mean_interval
        if not (period and (self.is_restamping or is_long)):
            return 1
        if (most := round((seen[-1][1] + interval - self._given) / period)) < 2:
            return 1
        if len(seen) >= FEWEST:
            table = np.array([seen[-back] for back in range(FEWEST, 0, -1)])
            steps = np.diff(table[:, 2:], axis=0) / np.diff(table[:, :1], axis=0)
            usual, step = steps.mean(0), position - table[-1, 2:]
            pace, noise = math.hypot(*usual), steps.var(0).mean() ** 0.5
            if is_long and pace > SURE * noise and math.hypot(*step) < 2 * pace:
                return 1  # they have queued up
            if (
                not is_long
                and pace > 2 * SURE * noise
                and 1 < (moved := round(step @ usual / pace**2)) <= most
            ):
                return moved
        return most if is_long else 1
