"""What a Tracker asks of its controller, and the plainest answers."""

import math
from typing import Protocol

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.learning.dead_reckoning import LONGEST_STEP, CommandLog
from saloc_torch.control.problem import MPCProblem, Solver
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.sightings import Forecast


class Steering(Protocol):
    """Turns a state and a forecast into a command, at times that rise but need not be even."""

    @property
    def solver(self) -> Solver: ...

    @property
    def model(self) -> Vehicle:
        """The pursuer as it is believed to be."""

    def command(self, time: float, state: Array, forecast: Forecast) -> Array:
        """The command for a finite state."""

    def idle(self, time: float) -> Array:
        """The safe command, for a moment at which the state is not known."""


def aim(problem: MPCProblem, state: Array, forecast: Forecast) -> tuple[Array, Array | None, Array | None]:
    """A solver's reference, target and radius. The state must be that at the start of the forecast."""
    if forecast.status == "waiting" or not problem.follow.is_set:
        return forecast.reference, None, None
    radius = forecast.radius if problem.follow.keep_away else None
    return problem.follow.place(state, forecast.reference), forecast.reference, radius


def advanced(path: Array, lead: float, step: float) -> Array:
    """Positions and velocities (n, 6), a `step` apart, as they will be a short `lead` later."""
    path = path.copy()
    path[:, :3] += lead * path[:, 3:]
    path[:-1, 3:] += lead / step * (path[1:, 3:] - path[:-1, 3:])
    return path


class PlainMPC:
    """The paper's controller: it trusts its model. It plans from where that will be after any `latency`."""

    def __init__(self, solver: Solver, problem: MPCProblem, latency: float = 0.0) -> None:
        self.solver, self.model, self._problem, self._latency = solver, problem.pursuer, problem, latency
        self._sent = CommandLog(self.model.rest_command())

    def command(self, time: float, state: Array, forecast: Forecast) -> Array:
        reference, target, radius = aim(self._problem, state, forecast)
        if lead := self._latency:
            for span, command in self._sent.acting(time, time + lead):
                for _ in range(steps := math.ceil(span / LONGEST_STEP)):
                    state = np.array(self.model.step(state, command, span / steps))
            reference = advanced(reference, lead, self._problem.step)
            target = None if target is None else advanced(target, lead, self._problem.step)
            return self._sent.add(time + lead, self.solver.command(state, reference, target, radius))
        return self.solver.command(state, reference, target, radius)

    def idle(self, time: float) -> Array:
        return self._sent.add(time + self._latency, self.solver.idle())
