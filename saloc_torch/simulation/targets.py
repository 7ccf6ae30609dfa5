"""Simulated targets: a drone that flies a scenario, and a recording that is replayed."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.solvers import SingleMPC
from saloc_torch.sightings import TICK, Sample
from saloc_torch.simulation.interfaces import Sighting
from saloc_torch.simulation.plants import NominalPlant, at_rest
from saloc_torch.simulation.scenarios import Scenario, is_replayed
from saloc_torch.tracks.track import Track

VELOCITY_SPAN = 0.04  # seconds each way over which a recording's velocity is measured
CLOCK_SLACK = 1e-6  # seconds; a sample this close after a tick is rounding, and belongs to the tick
JITTER = 0.002  # seconds; a recording at the sensor's own rate keeps a sample that is this early


class Sensor:
    """Measures with Gaussian `noise` in metres, loses a share `dropout`, and is `delay` seconds late.

    With a `rate` in Hz, it takes the first position from each of its instants on, and so never invents one.
    """

    def __init__(
        self,
        noise: float = 0.0,
        dropout: float = 0.0,
        seed: int = 0,
        rate: float | None = None,
        delay: float = 0.0,
    ) -> None:
        self._noise, self._dropout, self.rate, self._delay = noise, dropout, rate, delay
        self._errors, self._losses = np.random.default_rng(seed).spawn(2)
        self._last_instant = -1
        self._on_the_way: deque[Sample] = deque()

    def measure(self, now: float, times: Sequence[float], positions: Array) -> list[Sample]:
        """Take the true positions since the last call, and give the samples that have arrived by `now`."""
        noisy = positions + self._errors.normal(0, self._noise, positions.shape)
        for time, position in zip(times, noisy, strict=True):
            if self._is_due(time) and (not self._dropout or self._losses.random() >= self._dropout):
                self._on_the_way.append(Sample(time, position))
        arrived = []
        while self._on_the_way and self._on_the_way[0].time + self._delay <= now + CLOCK_SLACK:
            arrived.append(self._on_the_way.popleft())
        return arrived

    def _is_due(self, time: float) -> bool:
        if self.rate is None:
            return True
        last, self._last_instant = self._last_instant, math.floor((time + JITTER) * self.rate)
        return self._last_instant > last


class DroneTarget:
    """A nominal drone that flies a scenario with an MPC of its own, from rest."""

    def __init__(self, scenario: Scenario, problem: MPCProblem, solver: SingleMPC, sensor: Sensor) -> None:
        self.start = np.asarray(scenario.start(), dtype=float)
        self._scenario, self._solver, self._sensor = scenario, solver, sensor
        self._drone, self._model = NominalPlant(at_rest(self.start), problem.model), problem.model
        self._leads = problem.step * np.arange(problem.horizon + 1)

    def sense(self, time: float, pursuer: Array) -> Sighting:
        motion, plan = self.fly(time, pursuer)
        return Sighting(self._sensor.measure(time, [time], motion[None, :3]), motion, plan)

    def fly(self, time: float, pursuer: Array) -> tuple[Array, Array]:
        """Fly one tick. Gives the position and velocity (6,) before it, and those that are planned."""
        state = self._drone.state()
        reference = self._scenario.reference(time + self._leads, state[:3], pursuer[:3])
        if is_replayed(self._scenario):
            following = self._scenario.reference(time + np.array([0, TICK]), state[:3], pursuer[:3])[1]
            self._drone = NominalPlant(np.append(following, state[6:]), self._model)
            return reference[0], reference
        self._drone.apply(self._solver.command(state, reference))
        if self._solver.failures:
            raise RuntimeError(f"The target's MPC cannot follow the scenario's reference at {time:.2f} s.")
        return state[:6], self._solver.plan()[:, :6]


class ReplayedTarget:
    """A recording. Samples arrive at their own times; the truth is interpolated, and NaN in a gap."""

    def __init__(self, track: Track, problem: MPCProblem, sensor: Sensor) -> None:
        self.start = track.true_positions[0]
        self._track, self._sensor, self._delivered = track, sensor, 0
        stride = round(problem.step / TICK)
        self._plan_ticks = stride * np.arange(problem.horizon + 1)
        times = TICK * np.arange(int(track.duration / TICK) + 2 + self._plan_ticks[-1])
        self._motion, self._known = _motion(track, times)

    def sense(self, time: float, pursuer: Array) -> Sighting:
        track, first = self._track, self._delivered
        self._delivered = int(track.times.searchsorted(time + CLOCK_SLACK, side="right"))
        samples = self._sensor.measure(
            time, track.times[first : self._delivered].tolist(), track.positions[first : self._delivered]
        )
        ticks = np.minimum(round(time / TICK) + self._plan_ticks, len(self._motion) - 1)
        plan = self._motion[ticks]
        return Sighting(samples, plan[0] if self._known[ticks[0]] else np.full(6, np.nan), plan)


def _motion(track: Track, times: Array) -> tuple[Array, np.ndarray]:
    """Positions and velocities at `times`, and where they are known. Elsewhere the target waits."""
    edges = np.array([0.0, *(time for gap in track.gaps for time in gap), track.duration]).reshape(-1, 2)
    first, last = edges[edges[:, 0].searchsorted(times + CLOCK_SLACK, side="right") - 1].T
    known, axes = times <= last + CLOCK_SLACK, track.true_positions.T

    def positions(at: Array) -> Array:
        return np.stack([np.interp(at, track.times, axis) for axis in axes], axis=1)

    before, now, after = ((times + shift).clip(first, last) for shift in (-VELOCITY_SPAN, 0, VELOCITY_SPAN))
    velocities = (positions(after) - positions(before)) / np.maximum(after - before, CLOCK_SLACK)[:, None]
    return np.concatenate((positions(now), velocities * known[:, None]), axis=1), known
