"""Scenarios and track files as unbroken stretches of motion on the predictor's ticks."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.parts import make_script
from saloc_torch.experiments.tune.settings import DataSettings
from saloc_torch.sensing.streams import Sensing
from saloc_torch.simulation.scenarios import resolve
from saloc_torch.simulation.sensors import Sensor
from saloc_torch.simulation.targets import Script, SimulatedTarget
from saloc_torch.tracks.track import Track

SCENARIO_DURATION = 60.0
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
    script, sensor = make_script(recipe, seed, settings), Sensor(settings.noise)
    if (track := script.track) is None:
        scripts = [replace(script, duration=min(script.duration, settings.duration or SCENARIO_DURATION))]
    else:
        cuts = track.times.searchsorted([end for _, end in track.gaps])
        stretches = zip(np.split(track.times, cuts), np.split(track.true_positions, cuts), strict=True)
        scripts = [
            Script(Track(times - times[0], positions), duration)
            for times, positions in stretches
            if len(times) > 1 and (duration := min(times[-1], script.duration) - times[0]) > TICK
        ]
    targets = [
        SimulatedTarget(each, sensor, seed + index, settings.mpc, settings.solver)
        for index, each in enumerate(scripts)
    ]
    return [_watch(recipe.label, target, sensor.longest_bridge(track)) for target in targets], track


def _watch(name: str, target: SimulatedTarget, longest_bridge: float) -> Motion:
    observed: list[Array] = []
    truth, sensing = [], Sensing(TICK, [longest_bridge])
    (stream,) = sensing.streams
    for _, sighting in target.replay():
        stream.arrived += sighting.samples
        sensing.settle()
        observed += [tick.position + sensing.offset[0] for tick in stream.due]
        stream.due.clear()
        truth.append(sighting.truth)
    ticks = min(len(observed), len(truth))
    return Motion(name, np.array(observed[:ticks]), np.array(truth[:ticks]))
