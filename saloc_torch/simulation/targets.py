"""Simulated targets: drones that fly a scenario, and recordings that are replayed."""

import functools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saloc_torch.control.controller import Controller
from saloc_torch.control.follow import Follow
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Sample
from saloc_torch.errors import SalocError
from saloc_torch.simulation.crowds import Crowd
from saloc_torch.simulation.scenarios import Adversarial, Recorded, Scenario, fleeing, influences, is_replayed
from saloc_torch.simulation.sensors import CLOCK_SLACK, Sensor, Sensors
from saloc_torch.tracks.track import Track

RATE = round(1 / TICK)  # Hz
BEHIND = (-0.3, 0.0, 0.0)


def start_offset(follow: Follow) -> tuple[float, float, float]:
    """From a target's start to its pursuer's: the wanted place behind it, or without a distance, 0.3 m."""
    return -follow.distance or BEHIND[0], 0.0, follow.height


@dataclass(frozen=True, eq=False)
class Script:
    """What a target does and for how long, and where its pursuer starts from it. It is played once."""

    motion: Scenario | Track
    duration: float
    offset: tuple[float, float, float] = BEHIND
    crowd: Crowd | None = None
    """The other bodies in the scene."""

    @property
    def track(self) -> Track | None:
        return self.motion if isinstance(self.motion, Track) else None

    @functools.cached_property
    def start(self) -> Array:
        """The target's first position (3,)."""
        if isinstance(self.motion, Track):
            return self.motion.true_positions[0]
        if (start := np.asarray(self.motion.start(), dtype=float)).shape != (3,):
            raise SalocError(f"A scenario's start must have shape (3,), not {start.shape}.")
        return start

    @property
    def swayed_by(self) -> set[str]:
        """Which of "seed" and "pursuer" may change how the target moves."""
        return set() if isinstance(self.motion, Track) else influences(self.motion)

    @property
    def ticks(self) -> int:
        return max(1, round(self.duration / TICK))

    @functools.cached_property
    def replay(self) -> tuple[Array, np.ndarray]:
        """A track's position and velocity by tick, and where they are known. Elsewhere the target waits."""
        track = self.track
        assert track
        times, axes = TICK * np.arange(int(track.duration / TICK) + 3), track.true_positions.T
        edges = np.array([0.0, *(time for gap in track.gaps for time in gap), track.duration]).reshape(-1, 2)
        first, last = edges[edges[:, 0].searchsorted(times + CLOCK_SLACK, side="right") - 1].T
        known, span = times <= last + CLOCK_SLACK, Recorded.VELOCITY_SPAN

        def positions(at: Array) -> Array:
            return np.stack([np.interp(at, track.times, axis) for axis in axes], axis=1)

        before, now, after = ((times + shift).clip(first, last) for shift in (-span, 0, span))
        velocities = (positions(after) - positions(before)) / np.maximum(after - before, CLOCK_SLACK)[:, None]
        return np.concatenate((positions(now), velocities * known[:, None]), axis=1), known


class Targets:
    """Each row plays a script, on its own clock. A scenario is flown from rest by a nominal drone's MPC."""

    def __init__(self, problem: MPCProblem, solver: str, scripts: Sequence[Script | None]) -> None:
        self._problem, self._solver = problem.for_target(), solver
        self._parameters = np.array(self._problem.model.parameter_values)
        self._leads = problem.step * np.arange(problem.horizon + 1)
        self._nodes = round(problem.step / TICK) * np.arange(problem.horizon + 1)
        self._playing: dict[int, Script] = {}
        self._ticks, self._states = [0] * len(scripts), np.zeros((len(scripts), 9))
        self._controller: Controller | None = None
        self.failures: dict[int, Exception] = {}
        """Why each row that has stopped did so."""
        for row, script in enumerate(scripts):
            self.restart(row, script)

    def restart(self, row: int, script: Script | None) -> None:
        """With no script, the row costs nothing and its truth is NaN."""
        self._playing.pop(row, None)
        if script:
            self._playing[row], self._ticks[row] = script, 0
            self.failures.pop(row, None)
            self._states[row] = self._problem.model.at_rest(script.start)
        if script and not script.track:
            self._controller = self._controller or Controller(self._problem, len(self._ticks), self._solver)
            self._controller.reset(np.arange(len(self._ticks)) == row)

    def fly(self, pursuers: Array) -> Array:
        """Play a tick, for pursuers at (rows, 3). Gives the positions and velocities (rows, 6) before it."""
        states, places, pursuers = self._states, self._states[:, :3].copy(), pursuers.copy()
        truth, flown = np.full((len(states), 6), np.nan), np.zeros(len(states), bool)
        references = np.zeros((len(states), len(self._leads), 6))
        intents = {}
        for row, script in list(self._playing.items()):
            tick, scenario = self._ticks[row], script.motion
            self._ticks[row] += 1
            if isinstance(scenario, Track):
                motion, known = script.replay
                references[row] = motion.take(tick + self._nodes, axis=0, mode="clip")
                truth[row] = references[row, 0] if tick < len(known) and known[tick] else np.nan
                continue
            if type(scenario) is Adversarial:
                intents[row] = scenario.intent(tick / RATE)
                continue
            try:
                references[row] = self._reference(
                    scenario, tick / RATE + self._leads, places[row], pursuers[row]
                )
                if is_replayed(scenario):
                    ahead = scenario.reference(np.array([tick, tick + 1]) / RATE, places[row], pursuers[row])
                    truth[row], states[row, :6] = references[row, 0], ahead[1]
                else:
                    flown[row] = True
            except Exception as error:
                self._fail(row, error)
        if rows := list(intents):
            references[rows] = fleeing(
                np.array(list(intents.values())), places[rows], pursuers[rows], self._leads
            )
            flown[rows] = True
        self._references, self._flown = references, flown
        if self._controller and flown.any():
            commands = self._controller.command(
                np.array(self._ticks) / RATE, states, references, active=flown
            )
            truth[flown], states[flown] = (
                states[flown, :6],
                self._problem.model.step_batch(states, commands, TICK, self._parameters)[flown],
            )
            for row in list(self._controller.causes):
                cause = f"cannot follow the scenario's reference at {(self._ticks[row] - 1) / RATE:.2f} s."
                self._fail(row, RuntimeError(f"The target's MPC {cause}"))
        return truth

    def plans(self) -> Array:
        """The positions and velocities (rows, horizon + 1, 6) that each intended at the last tick."""
        if not self._controller:
            return self._references
        return np.where(self._flown[:, None, None], self._controller.plan()[..., :6], self._references)

    def _reference(self, scenario: Scenario, times: Array, target: Array, pursuer: Array) -> Array:
        reference = np.asarray(scenario.reference(times, target, pursuer))
        if reference.shape != (len(times), 6):
            raise SalocError(
                f"A scenario's reference must have shape {(len(times), 6)}, not {reference.shape}."
            )
        return reference

    def _fail(self, row: int, error: Exception) -> None:
        self.failures[row] = error
        self.restart(row, None)


class Observation(NamedTuple):
    """What is learned of one target in one tick."""

    samples: Sequence[Sample]
    """The measurements that arrived: none, one or several. A predictor sees nothing else."""
    truth: Array
    """Position and velocity (6,) now, for scoring. NaN where they are not known."""
    plan: Array | None = None
    """The positions and velocities (horizon + 1, 6) that the target intends, for the method `optimal`."""


class SimulatedTarget:
    """One target and its sensor, for a pursuer that is not simulated with it."""

    def __init__(
        self, script: Script, sensor: Sensor, seed: int, problem: MPCProblem, solver: str = "acados"
    ) -> None:
        self.start, self.track, self.duration = script.start, script.track, script.duration
        self.longest_bridge = sensor.longest_bridge(script.track)
        self._targets, self._sensors = Targets(problem, solver, [script]), Sensors(sensor, 1)
        self._sensors.restart(0, seed, script.track)

    def sense(self, time: float, pursuer: Array) -> Observation:
        """Call it once a tick, from time 0 on, with the pursuer's true state."""
        truth = self._targets.fly(pursuer[None, :3])
        for error in self._targets.failures.values():
            raise error
        arrived = self._sensors.measure(np.array([time]), truth[:, :3])
        samples = [Sample(float(at), seen) for (at,), (seen,), _ in arrived if not np.isnan(seen[0])]
        return Observation(samples, truth[0], self._targets.plans()[0])

    def replay(self) -> Iterator[tuple[float, Observation]]:
        """Each tick's time and sighting, with no pursuer. One that reacts is trailed by half a second."""
        trail = deque([self.start + BEHIND], maxlen=RATE // 2)
        for tick in range(int(self.duration / TICK + CLOCK_SLACK) + 1):
            yield tick / RATE, (sighting := self.sense(tick / RATE, trail[0]))
            trail.append(sighting.truth[:3])
