"""The MPC on a learned model, with latency compensated."""

import math
import warnings
from dataclasses import replace

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.learning.dead_reckoning import LONGEST_GAP, Reckoner
from saloc_torch.control.learning.model_error import tilt_towards
from saloc_torch.control.problem import MPCProblem, Solver
from saloc_torch.control.steering import advanced, aim
from saloc_torch.control.vehicles.crazyflie import GRAVITY, DroneModel
from saloc_torch.sightings import Forecast

LEAST_LAG = 0.4  # MPC steps; RK4 is unstable on less than 0.36
SLOW_STATES = 5  # in a row, that show a loop to be too slow to learn from


class TrimmedMPC:
    """Solves with a given model, about the tilt that balances its push and drag.

    The cost charges for any tilt, so the plain MPC would rather trail a target than lean into the wind.
    """

    def __init__(self, solver: Solver, problem: MPCProblem) -> None:
        self.solver, self._problem = solver, problem
        self._lowest, self._highest = problem.bounds
        self._planned: DroneModel | None = None

    def command(
        self,
        state: Array,
        reference: Array,
        model: DroneModel,
        lead: float,
        target: Array | None = None,
        radius: Array | None = None,
        bounds: tuple[Array, Array] | None = None,
    ) -> Array:
        """The command for the state that the drone will have `lead` seconds after the reference begins.

        `bounds` are as `Solver.set_bounds` takes them, but for the commands with their trim.
        """
        if model is not self._planned:
            self._planned = model
            lag = max(model.attitude_lag, LEAST_LAG * self._problem.step)
            self.solver.set_model(replace(model, attitude_lag=lag, drag=0.0, push=(0.0, 0.0, model.push[2])))
        reference = advanced(reference, lead, self._problem.step)
        target = None if target is None else advanced(target, lead, self._problem.step)
        balance = model.drag * state[3:6] - model.push + (0, 0, GRAVITY)
        trim = tilt_towards(balance, state[8])
        level = state.copy()
        level[6:8] -= trim
        offset = np.array([*trim, 0.0, model.mass * (np.linalg.norm(balance) - GRAVITY + model.push[2])])
        if bounds is not None:
            self.solver.set_bounds(bounds[0] - offset, bounds[1] - offset)
        command = self.solver.command(level, reference, target, radius) + offset
        return command.clip(self._lowest, self._highest)


class LearningMPC:
    """The `Steering` of a drone that obeys `latency` seconds late. Unless `learn`, it keeps its model."""

    def __init__(self, solver: Solver, problem: MPCProblem, latency: float = 0.0, learn: bool = True) -> None:
        self.solver, self._problem, self._latency, self._learn = solver, problem, latency, learn
        self._mpc, self._reckoner = TrimmedMPC(solver, problem), Reckoner(problem.model, problem.turns)
        self._last_time, self._gaps = -math.inf, 0

    @property
    def model(self) -> DroneModel:
        """What has been learned so far."""
        return self._reckoner.model

    def command(self, time: float, state: Array, forecast: Forecast) -> Array:
        reckoner, arrival = self._reckoner, time + self._latency
        self._note_pace(time)
        reckoner.measured(time, state, self._learn)
        reference, *target = aim(self._problem, state, forecast)
        command = self._mpc.command(reckoner.state_at(arrival), reference, self.model, self._latency, *target)
        reckoner.commanded(arrival, command)
        return command

    def idle(self, time: float) -> Array:
        command = self.solver.idle()
        self._reckoner.commanded(time + self._latency, command)
        return command

    def _note_pace(self, time: float) -> None:
        self._gaps, self._last_time = (self._gaps + 1) * (time - self._last_time >= LONGEST_GAP), time
        if self._learn and self._gaps == SLOW_STATES:
            message = f"The model is not being learned: that takes states less than {LONGEST_GAP} s apart."
            warnings.warn(message, RuntimeWarning, stacklevel=5)
