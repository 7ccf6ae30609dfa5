"""Scenarios and track files as unbroken stretches of motion on the predictor's ticks."""

import itertools
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.experiments.parts import START_OFFSET, make_target
from saloc_torch.experiments.tune.settings import DataSettings
from saloc_torch.forecasting.resampler import Resampler
from saloc_torch.forecasting.screen import Screen
from saloc_torch.sightings import TICK
from saloc_torch.simulation.interfaces import Target
from saloc_torch.simulation.plants import at_rest
from saloc_torch.simulation.scenarios import resolve
from saloc_torch.simulation.targets import ReplayedTarget, Sensor
from saloc_torch.tracks.track import Track

SCENARIO_DURATION = 60.0
PURSUER_LAG = 25  # ticks by which the stand-in for a pursuer trails a scenario's target
FINGERPRINT_TICKS = 25
SHARED_PART = 0.05


@dataclass(frozen=True)
class Motion:
    """A target at every tick of a stretch with no gap."""

    name: str
    observed: Array
    """What a predictor is given, (ticks, 3)."""
    truth: Array
    """Positions and velocities, (ticks, 6)."""

    def __len__(self) -> int:
        return len(self.observed)

    def __getitem__(self, ticks: slice) -> "Motion":
        return replace(self, observed=self.observed[ticks], truth=self.truth[ticks])

    def repeats(self, others: "list[Motion]") -> bool:
        """Whether a part of this motion is also in `others`, even at another place."""
        own = self._fingerprints()
        return len(own.intersection(itertools.chain(*(each._fingerprints() for each in others)))) > (
            SHARED_PART * len(own)
        )

    def _fingerprints(self) -> set[bytes]:
        """Each pair of velocities half a second apart, to 0.1 mm/s, unless the target only cruises."""
        velocities = np.rint(1e4 * self.truth[:, 3:]).astype(np.int64)
        before, after = velocities[:-FINGERPRINT_TICKS], velocities[FINGERPRINT_TICKS:]
        return {pair.tobytes() for pair in np.hstack((before, after))[np.abs(after - before).max(1) > 100]}


def record(source: Any, seed: int, settings: DataSettings) -> tuple[list[Motion], Track | None]:
    """A scenario's motion, or a file's between its gaps together with the track as it was read."""
    recipe = resolve(source)
    followed, name = make_target(recipe, seed, settings), recipe.label
    if (track := followed.track) is None:
        duration = settings.duration or SCENARIO_DURATION
        return [
            _watch(
                name,
                followed.target,
                followed.target.start,
                duration,
                Resampler(TICK, followed.longest_bridge),
            )
        ], None
    motions, sensor = [], Sensor(settings.noise, seed=seed)
    cuts = track.times.searchsorted([end for _, end in track.gaps])
    for times, positions in zip(
        np.split(track.times, cuts), np.split(track.true_positions, cuts), strict=True
    ):
        if len(times) > 1 and (duration := min(times[-1], followed.duration) - times[0]) > TICK:
            stretch = Track(times - times[0], positions)
            target = ReplayedTarget(stretch, settings.mpc, sensor)
            motions.append(
                _watch(name, target, positions[0], duration, Resampler(TICK, track.longest_bridge))
            )
    return motions, track


def _watch(name: str, target: Target, start: Array, duration: float, resampler: Resampler) -> Motion:
    observed, truth, screen = [], [], Screen(TICK)
    trail = deque([start + START_OFFSET], maxlen=PURSUER_LAG)
    for tick in range(int(duration / TICK + 1e-6) + 1):
        sighting = target.sense(round(tick * TICK, 9), at_rest(trail[0]))
        observed += [at + screen.offset for at in resampler.positions(screen.passed(sighting.samples))]
        truth.append(sighting.truth)
        trail.append(sighting.truth[:3])
    ticks = min(len(observed), len(truth))
    return Motion(name, np.array(observed[:ticks]), np.array(truth[:ticks]))
