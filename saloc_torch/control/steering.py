"""What a Tracker asks of its controller, and the plainest answer."""

from typing import Protocol

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem, Solver
from saloc_torch.control.vehicles.crazyflie import DroneModel, hover_command
from saloc_torch.sightings import Forecast


class Steering(Protocol):
    """Turns a state and a forecast into a command, at times that rise but need not be even."""

    @property
    def solver(self) -> Solver: ...

    @property
    def model(self) -> DroneModel:
        """The pursuer as it is believed to be."""

    def command(self, time: float, state: Array, forecast: Forecast) -> Array:
        """The command (4,) for a finite state (9,)."""

    def idle(self, time: float) -> Array:
        """The safe command (4,), for a moment at which the state is not known."""


class PlainMPC:
    """The paper's controller: it trusts its model, and knows of no latency."""

    def __init__(self, solver: Solver, problem: MPCProblem) -> None:
        self.solver, self.model = solver, problem.model

    def command(self, time: float, state: Array, forecast: Forecast) -> Array:
        return self.solver.command(state, forecast.reference)

    def idle(self, time: float) -> Array:
        return np.array(hover_command(self.model.parameters))
