"""The comparator of regret."""

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem, Solver
from saloc_torch.simulation.plants import NominalPlant


class Shadow:
    """A nominal pursuer with the same start and MPC, given the target's true next horizon."""

    def __init__(self, start: Array, problem: MPCProblem, solver: Solver) -> None:
        self._drone, self._problem, self._solver = NominalPlant(start, problem.model), problem, solver
        self._last_known = np.concatenate((start[:3], np.zeros(3)))

    def step(self, future: Array) -> tuple[float, float]:
        """Fly one tick towards `future` (horizon + 1, 6). Gives that tick's cost and tracking error."""
        state, reference = self._drone.state(), future
        if np.isnan(future.sum()):
            reference = future.copy()
            for row in reference:
                if np.isnan(row.sum()):
                    row[:] = self._last_known
                self._last_known[:3] = row[:3]
        command = self._solver.command(state, reference)
        self._drone.apply(command)
        cost = self._problem.cost(state.tolist(), future[0].tolist(), command.tolist())
        return cost, float(np.linalg.norm(state[:3] - future[0, :3]))
