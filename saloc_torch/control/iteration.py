"""What the real-time iteration asks of a solver."""

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.constraints import NEAREST
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import Vehicle


class Iteration:
    """One step of a solver. Fill in its arrays, and call `solve`. A node is a state and its command."""

    def __init__(self, problem: MPCProblem) -> None:
        self.horizon, self.size = problem.horizon, len(problem.state_weights)
        nodes, count = problem.horizon + 1, NEAREST * problem.is_constrained
        self.state, self.command = np.zeros(self.size), np.zeros(len(problem.command_weights))
        self.wanted = np.zeros((nodes, self.size + len(self.command)))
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

    def set_bounds(self, low: Array, high: Array) -> None:
        """The lowest and highest command at each step, (horizon, m). They are finite."""
        raise NotImplementedError

    def set_model(self, model: Vehicle) -> None:
        raise NotImplementedError
