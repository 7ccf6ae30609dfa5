"""What the real-time iteration asks of a solver."""

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.constraints import NEAREST
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import Vehicle

FREE_YAW = 10.0  # rad; stands for no bound, since the yaw of a plan is kept within a turn of zero


class Iteration:
    """One step of a solver. Fill in its arrays, and call `solve`. A node is a state and its command."""

    def __init__(self, problem: MPCProblem) -> None:
        self.horizon, self.size = problem.horizon, len(problem.state_weights)
        nodes, count = problem.horizon + 1, NEAREST * problem.is_constrained
        self.low, self.high = (
            np.nan_to_num(bound, False, 0, FREE_YAW, -FREE_YAW) for bound in problem.bounds
        )
        self.state, self.command = np.zeros(self.size), np.zeros(len(self.low))
        self.wanted = np.zeros((nodes, self.size + len(self.low)))
        self.rows, self.bounds = np.zeros((nodes, count, self.size)), np.zeros((nodes, count))
        """The cost gains ½·|max(0, bounds − rows·state)|²."""

    def solve(self) -> bool:
        """Step from the last plan, write `command`, and say whether that went well."""
        raise NotImplementedError

    def nodes(self) -> Array:
        """The plan (horizon + 1, n + m). Its last command is padding."""
        raise NotImplementedError

    def start_from(self, nodes: Array) -> None:
        raise NotImplementedError

    def set_weights(self, weights: Array) -> None:
        """The diagonals of Q and R at each node, (horizon + 1, n + m)."""
        raise NotImplementedError

    def set_model(self, model: Vehicle) -> None:
        raise NotImplementedError
