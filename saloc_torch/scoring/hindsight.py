"""Scores a loop that runs at its own pace, against the sightings that come later."""

import bisect
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import (
    BRIDGED_INTERVALS,
    LONGEST_BRIDGE,
    SLOWEST_SENSOR,
    TICK,
    Forecast,
    Sample,
)
from saloc_torch.scoring.logbook import Decision, LiveLogbook

REACH = 0.2  # seconds each way, of the sightings that are smoothed into the target's truth
LONGEST_WAIT = BRIDGED_INTERVALS * SLOWEST_SENSOR  # for the sightings after a tick
LONGEST_PAUSE = 2.0  # seconds of a loop's pause that are recorded
SLACK = 1e-6
UNKNOWN = np.full(6, np.nan)


class Moment(NamedTuple):
    time: float
    state: Array
    decision: Decision


class Hindsight:
    """Fills a logbook on the even ticks of every run, so that cost and regret do not depend on a loop's rate.

    A tick has the pursuer's interpolated state, and the command and the forecast that were then in force.
    """

    def __init__(self, logbook: LiveLogbook, problem: MPCProblem) -> None:
        self._logbook, self._step = logbook, problem.step
        self._angles = np.isin(problem.pursuer.states, ("roll", "pitch", "yaw"))
        self._times: list[float] = []
        self._positions: list[Array] = []
        self._moments: deque[Moment] = deque()
        self._logged: dict[str, float] = {}
        self._start, self._tick = math.nan, 0

    def add(self, moment: Moment, samples: Sequence[Sample]) -> None:
        """Take a command's moment, and the samples since the last that were no outliers."""
        for time, position, _ in samples:
            if not self._times or time > self._times[-1]:  # a new target's clock may trail the old one's
                self._times.append(time)
                self._positions.append(position)
        if not self._moments:
            self._start, self._logged = moment.time, dict(moment.decision.forecast.logged or {})
        since = moment.time - self._moments[-1].time if self._moments else 0.0
        self._moments.append(moment)
        settled = max(self._times[-1] - REACH if self._times else -math.inf, moment.time - LONGEST_WAIT)
        # What piled up in a gap is worked off at twice the pace, so that no command waits long for it.
        self._write_until(min(settled, moment.time, self._next() + 2 * since + TICK))

    def finish(self) -> None:
        """Write the ticks that still wait for sightings."""
        if self._moments:
            self._write_until(self._moments[-1].time)
        self._logbook.flush()

    def _next(self) -> float:
        return self._start + self._tick * TICK

    def _write_until(self, end: float) -> None:
        moments = self._moments
        while (time := self._next()) <= end + SLACK:
            while len(moments) > 1 and moments[1].time <= time + SLACK:
                moments.popleft()
                self._logged |= moments[0].decision.forecast.logged or {}
            (before, state, decision), after = moments[0], moments[min(1, len(moments) - 1)]
            paused, age = after.time - before > LONGEST_PAUSE, max(0.0, time - before)
            if paused and age > LONGEST_PAUSE:
                self._tick = math.ceil((after.time - self._start) / TICK - SLACK)
                continue
            if age > SLACK and not paused:
                state = _between(state, after.state, age / (after.time - before), self._angles)
            issued = decision.forecast
            others = issued.others and issued.others.later(age / self._step)
            forecast = Forecast.along(issued.reference[:, :3], self._step, issued.radius, issued.pool, age)
            forecast, truth = (
                forecast._replace(status=issued.status, logged=self._logged, others=others),
                UNKNOWN if paused else self._truth(time),
            )
            self._logbook.add(round(self._tick * TICK, 9), state, truth, decision._replace(forecast=forecast))
            self._tick, self._logged = self._tick + 1, {}
        old = bisect.bisect(self._times, self._next() - LONGEST_WAIT) - 1
        del self._times[: max(0, old)], self._positions[: max(0, old)]

    def _truth(self, time: float) -> Array:
        """Position and velocity on a polynomial through the sightings about `time`; NaN in a gap."""
        times = self._times
        after = max(1, bisect.bisect_left(times, time - SLACK))
        if after >= len(times) or time < times[0] - SLACK:
            return UNKNOWN
        if (interval := times[after] - times[after - 1]) > LONGEST_BRIDGE and interval > min(
            BRIDGED_INTERVALS * float(np.median(np.diff(times))), LONGEST_WAIT
        ):
            return UNKNOWN
        first = min(after - 1, bisect.bisect_left(times, time - REACH - SLACK))
        last = max(after + 1, bisect.bisect(times, time + REACH + SLACK))
        powers = np.vander(
            np.array(times[first:last]) - time, min(4, (last - first + 3) // 2), increasing=True
        )
        positions = np.array(self._positions[first:last])
        fit = np.linalg.lstsq(powers, positions - positions[0])[0]
        return np.concatenate((positions[0] + fit[0], fit[1]))


def _between(before: Array, after: Array, share: float, angles: np.ndarray) -> Array:
    change = after - before
    change[angles] = (change[angles] + math.pi) % math.tau - math.pi  # angles go the short way
    return before + share * change
