"""A batch of chases, but for what steers the pursuers: targets, shadow pursuers, sensors and plants."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Others
from saloc_torch.scoring.shadow import Shadow
from saloc_torch.sensing.inbox import Sighting
from saloc_torch.simulation.crowds import CrowdSensor
from saloc_torch.simulation.plants import Plant
from saloc_torch.simulation.sensors import SampleBatch, Sensor, Sensors, View
from saloc_torch.simulation.targets import RATE, Script, Targets


class Physics(NamedTuple):
    """What all the rows of a world have in common."""

    problem: MPCProblem
    solver: str
    sensor: Sensor
    plant: Callable[[Array], Plant]
    """Makes the pursuers, from their first states."""

    def start(self, script: Script) -> Array:
        """The pursuer's first state. One that is to face its target does so already."""
        vehicle, (x, y, _) = self.problem.pursuer, script.offset
        state = vehicle.at_rest(script.start + script.offset)
        if self.problem.faces and y:
            state[vehicle.states.index("yaw")] = np.arctan2(-y, -x)
        return state


class Senses(NamedTuple):
    """What steers the pursuers may know this of a tick."""

    times: Array
    states: Array
    """NaN for a row that has ended."""
    sightings: list[SampleBatch]
    others: Sequence[list[Sighting]] = ()
    """For each row, those of the other bodies, if there are any to avoid."""

    def of(self, rows: slice) -> "Senses":
        arrived = [each.of(rows) for each in self.sightings]
        return Senses(self.times[rows], self.states[rows], arrived, self.others[rows])

    def of_target(self, row: int) -> list[Sighting]:
        return [
            Sighting(
                float(times[row]), positions[row].copy(), None, None if spreads is None else spreads[row]
            )
            for times, positions, spreads in self.sightings
            if not np.isnan(positions[row, 0])
        ]


class Courses:
    """Targets, each with the shadow pursuer that regret is measured against."""

    def __init__(self, physics: Physics, scripts: Sequence[Script | None], shadows: bool = True) -> None:
        self._physics, problem, count = physics, physics.problem, len(scripts)
        self.targets = Targets(problem, physics.solver, [None] * count)
        self._shadow = Shadow(problem, physics.solver, count) if shadows else None
        self._starts = np.full((count, len(problem.pursuer.states)), np.nan)
        for index, script in enumerate(scripts):
            self.restart(index, script)

    def restart(self, index: int, script: Script | None) -> None:
        self.targets.restart(index, script)
        self._starts[index] = self._physics.start(script) if script else np.nan
        if self._shadow:
            self._shadow.reset(np.arange(len(self._starts)) == index)

    def step(self, pursuers: Array) -> Array:
        """For pursuers at (courses, 3): the truth (6), then the shadow's state and command a horizon ago."""
        truth = self.targets.fly(pursuers)
        return np.hstack((truth, self._shadow.step(truth, self._starts))) if self._shadow else truth


class World:
    """A row for each script and seed. Rows that are given the very same script share its course.

    Each tick is `sense`, after which `truth`, `shadow` and `others` are that tick's, and then `apply`.
    """

    truth: Array
    shadow: Array
    others: Sequence[Others | None] = ()

    def __init__(self, physics: Physics, scripts: Sequence[Script], seeds: Sequence[int]) -> None:
        self.physics, self.ticks = physics, np.zeros(len(scripts), int)
        self.ended = np.zeros(len(scripts), bool)
        self._plant = physics.plant(np.array([physics.start(script) for script in scripts]))
        self._obstacles = Bodies.placed(physics.problem.obstacles or (), None, physics.problem.times)
        self._sensors = Sensors(physics.sensor, len(scripts))
        for row, (script, seed) in enumerate(zip(scripts, seeds, strict=True)):
            self._sensors.restart(row, seed, script.track)
        self._crowds = [script.crowd for script in scripts] if any(each.crowd for each in scripts) else []
        self._crowd_sensors = [
            crowd and CrowdSensor(crowd, physics.sensor, seed)
            for crowd, seed in zip(self._crowds if physics.problem.avoid else (), seeds, strict=False)
        ]
        self._lay_out(scripts)

    def sense(self) -> Senses:
        times, states = self.ticks / RATE, self._plant.state()
        motion = self._motion(self.physics.problem.pursuer.in_space(states)[:, :3])
        self.truth, self.shadow = motion[:, :6], motion[:, 6:]
        problem, view = self.physics.problem, None
        if self._crowds:  # their rows never start again, so they share a clock
            present = {crowd: crowd.at(self.ticks[:1]) if crowd else None for crowd in set(self._crowds)}
            self.others = [present[crowd] for crowd in self._crowds]
        if problem.camera:
            view = View(problem, states, [self._obstacles, Bodies.of_rows(self.others)])
        sightings = self._sensors.measure(times, self.truth[:, :3], view)
        if self.ended.any():
            states = np.where(self.ended[:, None], np.nan, states)
            for each in sightings:
                each.positions[self.ended] = np.nan
        others = [sensor.measure(times[0]) if sensor else [] for sensor in self._crowd_sensors]
        return Senses(times, states, sightings, others)

    def apply(self, commands: Array) -> None:
        self._plant.apply(np.where(self.ended[:, None], np.nan, commands))
        self.ticks += 1

    def plans(self) -> Array:
        """What each row's target intends at this tick, (rows, horizon + 1, 6)."""
        return self._courses.targets.plans()[self._course]

    @property
    def failures(self) -> dict[int, Exception]:
        """The rows whose target has stopped, and why."""
        stopped = self._courses.targets.failures.items()
        return {
            row: error for index, error in stopped for row in np.flatnonzero(self._course == index).tolist()
        }

    def end(self, row: int) -> None:
        """No more work is spent on this row."""
        self.ended[row] = True
        if self.ended[self._course == self._course[row]].all():
            self._courses.restart(self._course[row], None)

    def _lay_out(self, scripts: Sequence[Script]) -> None:
        distinct = {script: index for index, script in enumerate(dict.fromkeys(scripts))}
        self._courses = Courses(self.physics, list(distinct))
        self._course = np.array([distinct[script] for script in scripts])
        self._chasers = np.unique(self._course, return_index=True)[1]  # a target that reacts has only one

    def _motion(self, pursuers: Array) -> Array:
        return self._courses.step(pursuers[self._chasers])[self._course]


class Episodes(World):
    """A world whose rows start again, each in its own time.

    The course of each script in `repeated` is worked out once, and remembered. Any other is its row's own.
    """

    def __init__(
        self,
        physics: Physics,
        scripts: Sequence[Script],
        seeds: Sequence[int],
        repeated: Sequence[Script],
        shadows: bool,
    ) -> None:
        self._repeated, self._shadows = {script: index for index, script in enumerate(repeated)}, shadows
        super().__init__(physics, scripts, seeds)

    def restart(self, row: int, script: Script, seed: int) -> None:
        self.ticks[row] = 0
        self._plant.restart(row, self.physics.start(script))
        self._sensors.restart(row, seed, script.track)
        self._assign(row, script)

    @property
    def failures(self) -> dict[int, Exception]:
        return self._common.targets.failures | self._courses.targets.failures

    def _lay_out(self, scripts: Sequence[Script]) -> None:
        self._common = Courses(self.physics, list(self._repeated), self._shadows)
        self._courses = Courses(self.physics, [None] * len(scripts), self._shadows)
        vehicle, self._known = self.physics.problem.pursuer, 0
        width = 6 + self._shadows * (len(vehicle.states) + len(vehicle.commands))
        self._memory = np.zeros((RATE, max(1, len(self._repeated)), width))
        self._course = np.zeros(len(scripts), int)
        for row, script in enumerate(scripts):
            self._assign(row, script)

    def _assign(self, row: int, script: Script) -> None:
        had_its_own, self._course[row] = self._course[row] < 0, self._repeated.get(script, -1)
        if had_its_own or script not in self._repeated:
            self._courses.restart(row, None if script in self._repeated else script)

    def _motion(self, pursuers: Array) -> Array:
        own = self._course < 0
        ticks = np.where(own, 0, self.ticks)
        if not own.all() and ticks.max() == self._known:
            if self._known == len(self._memory):
                self._memory = np.concatenate((self._memory, self._memory))
            self._memory[self._known] = self._common.step(np.zeros((len(self._repeated), 3)))
            self._known += 1
        motion = self._memory[ticks, self._course]
        return np.where(own[:, None], self._courses.step(pursuers), motion) if own.any() else motion
