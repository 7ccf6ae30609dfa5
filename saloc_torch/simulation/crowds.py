"""The bodies around a simulated target: replayed from a file, or generated."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Others
from saloc_torch.errors import SalocError, check_count, check_within
from saloc_torch.sensing.inbox import MOST_BODIES, Sighting
from saloc_torch.simulation.scenarios import HEIGHT, SIZES, Curve
from saloc_torch.simulation.sensors import CLOCK_SLACK, Sensor, Sensors
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.reader import read_bodies
from saloc_torch.tracks.recording import UnreadableError, choose
from saloc_torch.tracks.track import Track

STRIDE = 0.1  # seconds between two positions of a generated walker
SQUARE = 8.0  # metres from the middle to where walkers come and go
PACES, PACE_SPREAD, RELAXATION = 1.2, 0.2, 0.6  # m/s, and the seconds in which a walker returns to it
WANDER, WANDER_TIME = 0.25, 2.0  # m/s, and the seconds for which that lasts
PUSH, PUSH_REACH, FORESIGHT = 6.0, 0.35, 0.5  # m/s², m and seconds: how walkers make room for each other
PAUSE_RATE, PAUSE = 0.02, 3.0  # per second; seconds


class Crowd:
    """Bodies by name, each in the scene from its track's `start` on the run's clock, for up to `until` s."""

    def __init__(self, bodies: Mapping[str, Track], until: float) -> None:
        self.tracks = {
            name: track for name, track in bodies.items() if -track.duration <= track.start <= until
        }
        self.names, self._until = list(self.tracks), until
        self.flat = np.array([track.flat for track in self.tracks.values()], bool)

    def positions(self, ticks: np.ndarray) -> Array:
        """(bodies, len(ticks), 3); NaN where a body is not in the scene, or in a gap."""
        table, offsets, firsts, ends = self._replay
        return table[np.where((firsts <= ticks) & (ticks < ends), offsets + ticks, 0)]

    def at(self, ticks: np.ndarray) -> Others:
        """Those that are in the scene at the first of these ticks."""
        paths = self.positions(ticks)
        paths[self.flat, :, 2] = np.nan
        present = np.flatnonzero(~np.isnan(paths[:, 0, 0]))
        return Others([self.names[index] for index in present.tolist()], paths[present])

    @functools.cached_property
    def _replay(self) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray]:
        """All positions by tick in one table, and for each body its offset in that, and its span of ticks."""
        parts, spans, length = [np.full((1, 3), np.nan)], [], 1
        for track in self.tracks.values():
            first = max(0, int(np.ceil((track.start - CLOCK_SLACK) / TICK)))
            end = int((min(track.start + track.duration, self._until) + CLOCK_SLACK) / TICK) + 1
            times = TICK * np.arange(first, end) - track.start
            parts.append(
                np.stack([np.interp(times, track.times, axis) for axis in track.true_positions.T], 1)
            )
            for lost, found in track.gaps:
                parts[-1][(lost + CLOCK_SLACK < times) & (times < found - CLOCK_SLACK)] = np.nan
            spans.append((length - first, first, end))
            length += len(times)
        offsets, firsts, ends = np.array(spans, int).reshape(-1, 3).T[..., None]
        return np.vstack(parts), offsets, firsts, ends


class CrowdSensor:
    """Measures each body's own samples, as a target's are, whichever way the pursuer faces."""

    def __init__(self, crowd: Crowd, sensor: Sensor, seed: int) -> None:
        self._crowd, self._sensors = crowd, Sensors(sensor, len(crowd.names))
        self._nowhere = np.full((len(crowd.names), 3), np.nan)
        seeds = np.random.SeedSequence([seed, 1]).generate_state(len(crowd.names)).tolist()
        for row, track in enumerate(crowd.tracks.values()):
            times = track.times + track.start
            kept = times >= -CLOCK_SLACK
            self._sensors.restart(row, seeds[row], Track(times[kept], track.positions[kept]))

    def measure(self, time: float) -> list[Sighting]:
        names, flat, found = self._crowd.names, self._crowd.flat, []
        for arrived in self._sensors.measure(np.full(len(names), time), self._nowhere) if names else ():
            for row in np.flatnonzero(~np.isnan(arrived.positions[:, 0])).tolist():
                found.append(
                    Sighting(float(arrived.times[row]), arrived.positions[row, : 3 - flat[row]], names[row])
                )
        return found


class Square(Curve):
    """The scenario `crowd`: the target strolls round a square that `people` cross at any time.

    They make room for each other and for the target, now and then stop, and ignore the pursuer. Each is seen
    ten times a second, in 2-D. `size` scales the square, and the target's round with it.
    """

    def __init__(self, *, people: int = 12, size: float = 1.0, seed: int = 0) -> None:
        super().__init__(seed=seed)
        check_count(MOST_BODIES, people=people)
        check_within(0.25, SIZES[1], size=size)
        self._people, self._size = people, size
        draws = np.random.default_rng(seed)
        self._rates, self._phases = draws.uniform(0.3, 0.9, (2, 2)), draws.uniform(0, 2 * np.pi, (2, 2))

    def path(self, times: Array) -> Array:
        radius = SQUARE / 2 * self._size
        angle = 0.8 * times / radius
        sway = 0.25 * np.sin(times[:, None, None] * self._rates + self._phases).sum(2)
        level = radius * np.stack((np.sin(angle), -np.cos(angle)), 1) + sway
        return np.column_stack((level, np.full(len(times), HEIGHT)))

    def others(self, duration: float) -> dict[str, Track]:
        """By a social force model (Helbing and Molnár, 1995). Whoever leaves is replaced by a newcomer."""
        draws, edge, count = np.random.default_rng([self.seed, 1]), SQUARE * self._size, self._people
        times = STRIDE * np.arange(int(duration / STRIDE) + 2)
        target = self.path(times + FORESIGHT)[:, :2]
        places, goals, velocities, wander = np.zeros((4, count, 2))
        paces, pausing, entering = np.zeros(count), np.zeros(count), np.ones(count, bool)
        paths, entries = np.empty((len(times), count, 2)), np.empty((len(times), count), bool)
        for index in range(len(times)):
            for who in np.flatnonzero(entering).tolist():
                angles = draws.uniform(0, 2 * np.pi) + np.array([0, np.pi + draws.uniform(-0.8, 0.8)])
                places[who], goals[who] = edge * np.stack((np.cos(angles), np.sin(angles)), 1)
                way, paces[who] = goals[who] - places[who], draws.normal(PACES, PACE_SPREAD)
                places[who] += way * draws.uniform(0, 0.8) * (index == 0)
                velocities[who], pausing[who] = paces[who] * way / np.hypot(*way), 0
            paths[index], entries[index] = places, entering
            ahead, ways = places + FORESIGHT * velocities, goals - places
            apart = ahead[:, None] - np.vstack((ahead, target[index]))
            distances, left = np.linalg.norm(apart, axis=2, keepdims=True) + 1e-9, np.hypot(*ways.T)
            push = (PUSH * np.exp(-distances / PUSH_REACH) * apart / distances).sum(1)
            wander += draws.normal(0, WANDER * np.sqrt(2 * STRIDE / WANDER_TIME), (count, 2))
            wander *= 1 - STRIDE / WANDER_TIME
            stops = draws.random(count) < PAUSE_RATE * STRIDE
            pausing = np.where(stops, draws.exponential(PAUSE, count), pausing - STRIDE)
            wanted = ((paces / left)[:, None] * ways + wander) * (pausing <= 0)[:, None]
            velocities += STRIDE * ((wanted - velocities) / RELAXATION + push)
            places += STRIDE * velocities
            entering = left < 0.5
        tracks = []
        for who in range(count):
            for span in np.split(np.arange(len(times)), np.flatnonzero(entries[1:, who]) + 1):
                positions = np.column_stack((paths[span, who], np.full(len(span), HEIGHT)))
                tracks.append(
                    Track(STRIDE * np.arange(len(span)), positions, flat=True, start=times[span[0]])
                )
        tracks = sorted((each for each in tracks if each.duration), key=lambda each: each.start)
        return {str(number): track for number, track in enumerate(tracks, 1)}


def others_in(path: str, options: TrackOptions, target: Track) -> dict[str, Track]:
    """A file's bodies but for `options.body`, on the clock and in the frame of that one's track."""
    bodies = read_bodies(path, options)
    if len(bodies) < 2:
        return {}
    try:
        own = bodies.pop(choose("body", bodies, options.body)[0])
    except UnreadableError as error:
        raise SalocError(f"{path}: {error}") from None
    shift = target.positions[0] - own.positions[0]  # geographic fixes count from the first
    return {
        name: replace(track, start=round(track.start - own.start, 6), positions=track.positions + shift)
        for name, track in bodies.items()
    }
