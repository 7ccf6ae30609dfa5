"""Gives back their even times to sightings that were stamped on arrival, in bursts."""

import math
from collections import deque

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.sightings import LONGEST_BRIDGE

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
        if not seen or not 0 <= (interval := stamp - seen[-1][1]) <= LONGEST_BRIDGE:
            if not seen or stamp > seen[-1][1]:
                seen.clear()
                seen.append((0, stamp, *place))
            return stamp
        if not interval and tuple(place) == seen[-1][2:]:
            return self._given  # a repeat
        seen.append((seen[-1][0] + (frames := self._frames(interval, position)), stamp, *place))
        share, interval = max(0.05, 1 / (len(seen) - 1)), interval / frames
        self._unevenness += share * (abs(interval - self._interval) - self._unevenness)
        self._mean_interval += share * (interval - self._mean_interval)
        self._interval = interval
        self._since_test += 1
        uneven = self._unevenness > UNEVEN * self._mean_interval
        if len(seen) >= FEWEST and self._since_test > len(seen) // 16 and (uneven or self.is_restamping):
            self._test()
        if self.is_restamping:
            count = seen[-1][0]
            earliest = min(
                seen[-back][1] + (count - seen[-back][0]) * self._period
                for back in range(1, min(len(seen), FLOOR_SPAN) + 1)
            )
            stamp = max(earliest, min(stamp, self._given + self._period / 2))
        self._given = stamp
        return stamp

    def _test(self) -> None:
        """Regress the changes of step on those that the stamps call for: the slope is 1 if they are true."""
        table = np.array(self._seen)
        counts, stamps, positions = table[:, 0], table[:, 1] - table[0, 1], table[:, 2:]
        self._since_test, reach = 0, FEWEST // 3
        self._period = float(np.polyfit(counts, stamps, 1)[0])
        moves = (positions[2 * reach :] - positions[: -2 * reach]) / np.maximum(
            stamps[2 * reach :] - stamps[: -2 * reach], 1e-9
        )[:, None]
        inner = slice(reach - 1, 1 - reach)
        called_for, found = moves * np.diff(stamps, 2)[inner, None], np.diff(positions, 2, axis=0)[inner]
        # By the median, since outliers and lost frames have not been taken out yet.
        sizes = np.square(called_for).sum(1)
        telling = sizes > sizes.mean() / 4
        if (count := np.count_nonzero(telling)) >= 3:
            slopes = (called_for * found).sum(1)[telling] / sizes[telling]
            slope = np.median(slopes)
            error = 2 * np.median(np.abs(slopes - slope)) / math.sqrt(count)
            if abs(slope - 0.5) > SURE * error:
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
            usual = steps.mean(0)
            if (pace := usual @ usual) > SURE**2 * steps.var(0).mean():
                moved = max(1, round((position - table[-1, 2:]) @ usual / pace))
                if not is_long or math.dist(position, table[-1, 2:]) < 2 * pace**0.5:
                    return min(most, moved)
        return most if is_long else 1
