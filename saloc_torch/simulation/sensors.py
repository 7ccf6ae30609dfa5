"""What is seen of simulated targets."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import BRIDGED_INTERVALS, LONGEST_BRIDGE, TICK
from saloc_torch.tracks.track import Track

CLOCK_SLACK = 1e-6  # seconds; a sample this close after a tick is rounding, and belongs to the tick
JITTER = 0.002  # seconds; a recording at the sensor's own rate keeps a sample that is this early
DRAWN_AHEAD = 256
BASELINE = 0.5  # metres; as for a stereo pair, the error in range is that across it times 1 + range / this


class SampleBatch(NamedTuple):
    """At most one for each row: the times (rows,) at which the positions (rows, 3) were true. NaN is none."""

    times: Array
    positions: Array
    covariances: Array | None = None
    """(rows, 3, 3), from a camera."""

    def of(self, rows: slice) -> "SampleBatch":
        return SampleBatch(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]


class View(NamedTuple):
    """What the pursuers' cameras can see at one tick."""

    problem: MPCProblem
    states: Array
    blockers: Sequence[Bodies | None]

    def holds(self, points: Array) -> np.ndarray:
        assert self.problem.camera
        return self.problem.camera.sees(self.problem.pursuer, self.states, points, *self.blockers)

    def stretch(self, points: Array) -> Array:
        """The factors (rows, 3, 3) on the noise: the range in m across the line of sight, more along it."""
        ways = points - self.problem.pursuer.in_space(self.states)[:, :3]
        ranges = np.linalg.norm(ways, axis=1)[:, None, None]
        return ranges * np.eye(3) + ways[:, :, None] * ways[:, None] / BASELINE


@dataclass(frozen=True)
class Sensor:
    """Measures with Gaussian `noise` in metres, loses a share `dropout`, and is `delay` seconds late.

    With a `rate` in Hz, it takes the first position from each of its instants on, and so never invents one.
    """

    noise: float = 0.0
    dropout: float = 0.0
    rate: float | None = None
    delay: float = 0.0

    def longest_bridge(self, track: Track | None = None) -> float:
        """The longest time between two of its samples that is no gap."""
        own = track.longest_bridge if track else LONGEST_BRIDGE
        return max(own, BRIDGED_INTERVALS / self.rate) if self.rate else own


class Sensors:
    """One such sensor for each row, each with its own seed. `restart` a row before it measures."""

    def __init__(self, sensor: Sensor, rows: int) -> None:
        self._sensor = sensor
        self._errors = _Draws(
            lambda source: source.normal(0, sensor.noise, (DRAWN_AHEAD, 3)), (rows, DRAWN_AHEAD, 3)
        )
        self._losses = _Draws(lambda source: source.random(DRAWN_AHEAD), (rows, DRAWN_AHEAD))
        self._last_instant = np.zeros(rows)
        self._on_the_way: deque[SampleBatch] = deque()
        self._counts: deque[int] = deque([0] * int(sensor.delay / TICK + 1))
        # All recordings in one table of t, x, y, z. Each ends in a sample that never comes.
        self._recorded, self._next = np.full((1, 4), np.inf), np.zeros(rows, int)
        self._firsts: dict[int, tuple[int, Track]] = {}

    def restart(self, row: int, seed: int, track: Track | None = None) -> None:
        """A row with a `track` measures that recording's own samples, at their own times."""
        errors, losses = np.random.SeedSequence(seed).spawn(2)
        self._errors.restart(row, errors)
        if self._sensor.dropout:
            self._losses.restart(row, losses)
        self._last_instant[row] = -1
        for sightings in self._on_the_way:
            sightings.positions[row] = np.nan
        if track and id(track) not in self._firsts:
            self._firsts[id(track)] = len(self._recorded), track
            samples = np.column_stack((track.times, track.positions))
            self._recorded = np.vstack((self._recorded, samples, self._recorded[:1]))
        self._next[row] = self._firsts[id(track)][0] if track else 0

    def measure(self, now: Array, positions: Array, view: View | None = None) -> list[SampleBatch]:
        """Take the true positions (rows, 3) of this tick, and give all that has arrived, oldest first."""
        taken = [self._measured(*each, view) for each in self._true_samples(now, positions)]
        if not self._sensor.delay:
            return taken
        self._on_the_way += taken
        self._counts.append(len(taken))
        # Only what was taken in the oldest two ticks can be due, and all of the older one's is.
        arrived = []
        for index in range(self._counts[0] + self._counts[1]):
            times, waiting, covariances = self._on_the_way[index]
            due = (times + self._sensor.delay <= now + CLOCK_SLACK) & ~np.isnan(waiting[:, 0])
            if due.any():
                arrived.append(SampleBatch(times, np.where(due[:, None], waiting, np.nan), covariances))
                waiting[due] = np.nan
        for _ in range(self._counts.popleft()):
            self._on_the_way.popleft()
        return arrived

    def _true_samples(self, now: Array, positions: Array) -> Iterator[tuple[Array, Array]]:
        if not self._firsts:
            yield now, positions
            return
        flown = np.where(self._next[:, None], np.nan, positions)
        while (due := self._recorded[self._next, 0] <= now + CLOCK_SLACK).any() or not np.isnan(flown).all():
            samples = self._recorded[self._next]
            yield np.where(due, samples[:, 0], now), np.where(due[:, None], samples[:, 1:], flown)
            self._next, flown = self._next + due, np.full_like(flown, np.nan)

    def _measured(self, times: Array, positions: Array, view: View | None) -> SampleBatch:
        sensor, kept = self._sensor, ~np.isnan(positions[:, 0])
        errors, covariances = self._errors.take(kept), None
        if view:
            stretch = view.stretch(positions)
            errors, covariances = (stretch @ errors[..., None])[..., 0], sensor.noise**2 * stretch @ stretch
            errors[~view.holds(positions)] = np.nan
        positions = positions + errors
        if sensor.rate:
            instant = np.where(kept, np.floor((times + JITTER) * sensor.rate), self._last_instant)
            kept, self._last_instant = instant > self._last_instant, instant
        if sensor.dropout:
            kept &= self._losses.take(kept) >= sensor.dropout
        positions[~kept] = np.nan
        return SampleBatch(times, positions, covariances)


class _Draws:
    """Random numbers for each row, drawn a block at a time. A row's do not depend on the other rows."""

    def __init__(self, draw: Callable[[np.random.Generator], Array], shape: tuple[int, ...]) -> None:
        self._draw, self._ahead = draw, np.zeros(shape)
        self._rows, self._used = np.arange(shape[0]), np.zeros(shape[0], int)
        self._sources: dict[int, np.random.Generator] = {}

    def restart(self, row: int, seed: np.random.SeedSequence) -> None:
        self._sources[row], self._used[row] = np.random.default_rng(seed), DRAWN_AHEAD

    def take(self, wanted: np.ndarray) -> Array:
        """The next draw of each row, which is used up only where it is `wanted`."""
        for row in (self._used == DRAWN_AHEAD).nonzero()[0].tolist():
            self._ahead[row], self._used[row] = self._draw(self._sources[row]), 0
        drawn = self._ahead[self._rows, self._used]
        self._used += wanted
        return drawn
