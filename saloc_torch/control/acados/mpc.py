"""The MPC on acados, for one pursuer."""

from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.solvers import SingleMPC


class AcadosMPC(SingleMPC):
    """One warm-started real-time iteration per call. Call it again with the same input to converge.

    The first use of a vehicle and horizon compiles a solver into the user's cache. After a failed solve, or
    input that is not finite, the solver starts afresh, `failures` goes up, and the command is to hover level.

    Args:
        problem: the model, cost and bounds; the paper's by default.

    >>> import numpy as np
    >>> roll, pitch, yaw, thrust = AcadosMPC().command(np.zeros(9), np.tile([1.0, 0, 0, 0, 0, 0], (11, 1)))
    >>> bool(pitch > 0)
    True
    """

    def __init__(self, problem: MPCProblem | None = None) -> None:
        super().__init__(problem or MPCProblem(), "acados")

    def solve_time(self) -> float:
        """Seconds that acados says the last solve took."""
        return self._mpc.solver.solve_time()  # type: ignore[attr-defined]
