"""The MPC on acados, for one pursuer, with no batch, clock or delay compensation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from saloc_torch.control.constraints import Surroundings
from saloc_torch.control.obstacles import Bodies, as_obstacles
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.real_time import RealTimeMPC
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError


class AcadosMPC:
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

    _solver = "acados"

    def __init__(self, problem: MPCProblem | None = None) -> None:
        self.problem = problem = problem or MPCProblem()
        self._mpc = RealTimeMPC(problem, 1, self._solver)
        self._obstacles = Bodies.placed(problem.obstacles or (), None, problem.times)

    def command(
        self, state: Array, reference: Array, target: Array | None = None, radius: Array | None = None
    ) -> Array:
        """The command for a state and reference positions and velocities (horizon + 1, 6).

        For the drone, the state is (9,) and the command (4,). With `follow`, the reference is
        `follow.place(state, target)`, and `target` (horizon + 1, 6) is what to face and keep away from.
        `radius` (horizon,) is the uncertainty of its positions after the first.
        """
        state, reference = np.asarray(state, float), np.asarray(reference, float)
        shapes = (len(self.problem.state_weights),), (self.problem.horizon + 1, 6)
        if (state.shape, reference.shape) != shapes:
            raise SalocError(
                f"The MPC takes a state of shape {shapes[0]} and a reference of shape {shapes[1]}, "
                f"not {state.shape} and {reference.shape}."
            )
        target, radius = _row("target", target, shapes[1]), _row("radius", radius, (self.problem.horizon,))
        around = Surroundings(target, radius, obstacles=self._obstacles)
        return self._mpc.command(state[None], reference[None], around)[0]

    @property
    def failures(self) -> int:
        """How many solves have failed. Each was answered with the idle command."""
        return int(self._mpc.failures[0])

    @failures.setter
    def failures(self, count: int) -> None:
        self._mpc.failures[0] = count

    @property
    def violation(self) -> float:
        """By how much the last plan breaks a constraint, in m or m/s; 0 if it is feasible."""
        return float(self._mpc.violation[0])

    def idle(self) -> Array:
        """The command to hover level, or to stand. A pursuer that faces its target keeps its yaw."""
        return self._mpc.idle()[0]

    def plan(self) -> Array:
        """The states (horizon + 1, n) that the last solve intends."""
        return self._mpc.plan()[0]

    def set_model(self, model: Vehicle) -> None:
        """Plan with these parameters, and about their hover command, from now on."""
        if type(model) is not type(self.problem.pursuer):
            raise SalocError(f"The MPC plans for a {type(self.problem.pursuer).__name__}, not {model!r}.")
        self._mpc.set_parameters(np.array(model.parameter_values))

    def set_conditions(self, interval: float, noise: float) -> None:
        """Commands are `interval` s apart, for `change_weight`; sightings have `noise` m, for `soften_at`."""
        self._mpc.intervals[0], self._mpc.noise[0] = interval, noise

    def set_obstacles(self, obstacles: Sequence[Any], velocities: Array | None = None) -> None:
        """Keep out of these from now on. They are taken to go on at `velocities` (len(obstacles), 3)."""
        if not self.problem.is_constrained:
            raise SalocError(
                "The solver was built without obstacles: give it some, or obstacles=[], at first."
            )
        self._obstacles = Bodies.placed(as_obstacles(obstacles), velocities, self.problem.times)

    def solve_time(self) -> float:
        """Seconds that acados says the last solve took."""
        return self._mpc.solver.solve_time()  # type: ignore[attr-defined]


def _row(name: str, part: Array | None, shape: tuple[int, ...]) -> Array | None:
    if part is not None and getattr(part, "shape", None) != shape:
        raise SalocError(f"The MPC takes a {name} that is an array of shape {shape}, not {np.shape(part)}.")
    return None if part is None else np.asarray(part, float)[None]
