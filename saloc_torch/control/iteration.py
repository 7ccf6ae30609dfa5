"""What the real-time iteration asks of a solver."""

from typing import Protocol

import numpy as np

from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array


class Iteration:
    """One Gauss-Newton step for each of R problems. A node is a state and its command.

    All that is kept from tick to tick is here, and none in a solver. Solvers read the arrays where they lie,
    so fill them in place.
    """

    def __init__(self, problem: MPCProblem, rows: int, half_spaces: int) -> None:
        size, commands, nodes = len(problem.state_weights), len(problem.command_weights), problem.horizon + 1
        self.states = np.zeros((rows, size))
        self.nodes, self.wanted, self.weights = (np.zeros((rows, nodes, size + commands)) for _ in range(3))
        """The last plan, what the next is pulled towards, and the diagonals of Q and R. The last node's
        command is padding."""
        self.low, self.high = (np.zeros((rows, nodes - 1, commands)) for _ in range(2))
        """Finite bounds on the commands."""
        self.parameters = np.zeros((rows, len(problem.pursuer.parameter_values)))
        self.rows, self.bounds = (
            np.zeros((rows, nodes, half_spaces, size)),
            np.zeros((rows, nodes, half_spaces)),
        )
        """The cost gains ½·|max(0, bounds − rows·state)|²."""
        self.slacks = np.zeros((rows, nodes, 2, half_spaces))
        """acados' own variables for those."""


class Solver(Protocol):
    """Takes the steps of one `Iteration`."""

    def solve(self, going: Array) -> Array:
        """Move on the `nodes` of the rows that are `going` (R,), and say for which (R,) that went well."""
