"""The comparator of regret."""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem, Solver
from saloc_torch.control.vehicles.crazyflie import rk4
from saloc_torch.sightings import TICK


class Shadow:
    """A nominal pursuer with the same start and MPC, given the target's true next horizon."""

    def __init__(self, problem: MPCProblem, solver: Solver) -> None:
        self._problem, self._solver = problem, solver
        self._state: Array | None = None
        self._last_known = np.zeros(6)

    def step(self, future: Array, pursuer: Array) -> tuple[float, float]:
        """Fly one tick towards `future` (horizon + 1, 6). Gives that tick's cost and tracking error.

        It starts from the first state of the real `pursuer` that is known.
        """
        if self._state is None:
            if not np.isfinite(pursuer).all():
                return math.nan, math.nan
            self._state, self._last_known[:3] = pursuer, pursuer[:3]
        state, reference = self._state, future
        if np.isnan(future.sum()):
            reference = future.copy()
            for row in reference:
                if np.isnan(row.sum()):
                    row[:] = self._last_known
                self._last_known[:3] = row[:3]
        before, command = state.tolist(), self._solver.command(state, reference).tolist()
        self._state = np.array(rk4(before, command, self._problem.model.parameters, TICK))
        cost = self._problem.cost(before, future[0].tolist(), command)
        return cost, float(np.linalg.norm(state[:3] - future[0, :3]))
