"""The MPC on acados."""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.acados.bindings import Binding, TemplateBinding, WheelBinding
from saloc_torch.control.acados.cache import solver_folder
from saloc_torch.control.acados.install import find_acados
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import STATE_SIZE, DroneModel, hover_command
from saloc_torch.errors import SalocError


class AcadosMPC:
    """One warm-started real-time iteration per call. Call it again with the same input to converge.

    The first use of a problem compiles its solver into the user's cache. After a failed solve, or input
    that is not finite, the solver starts afresh, `failures` goes up, and the command is to hover level.
    """

    def __init__(self, problem: MPCProblem | None = None) -> None:
        self.problem = problem or MPCProblem()
        self.failures, self._cold = 0, True
        self._model = self.problem.model
        self._lowest, self._highest = self.problem.bounds
        self._install = find_acados()
        self._folder = solver_folder(self.problem, self._install)
        self._restart()

    def command(self, state: Array, reference: Array) -> Array:
        """The command (4,) for a state (9,) and reference positions and velocities (horizon + 1, 6)."""
        binding = self._binding
        if np.shape(state) != (STATE_SIZE,) or np.shape(reference) != self._reference.shape:
            raise SalocError(
                f"The MPC takes a state of shape ({STATE_SIZE},) and a reference of shape "
                f"{self._reference.shape}, not {np.shape(state)} and {np.shape(reference)}."
            )
        binding.state[:] = state
        self._reference[:] = reference
        if math.isfinite(binding.state.dot(binding.state) + np.vdot(binding.wanted, binding.wanted)):
            if self._cold:
                binding.guess(binding.state, self._hover)
                self._cold = False
            if binding.solve() == 0 and math.isfinite(binding.command.dot(binding.command)):
                return np.minimum(np.maximum(binding.command, self._lowest), self._highest)
        self.failures += 1
        if not self._cold:
            self._restart()
        return self._hover.clip(self._lowest, self._highest)

    def plan(self) -> Array:
        """The states (horizon + 1, 9) that the last solve intends."""
        return self._binding.plan()

    def set_model(self, model: DroneModel) -> None:
        """Plan with these parameters, and about their hover command, from now on."""
        self._model = model
        self._hover = np.array(hover_command(model.parameters), dtype=float)
        self._binding.wanted[:, STATE_SIZE:] = self._hover
        self._binding.set_parameters(np.array(model.parameters, dtype=float))

    def solve_time(self) -> float:
        """Seconds that acados says the last solve took."""
        return self._binding.solve_time()

    def _restart(self) -> None:
        # A new solver: acados' own reset does not clear the memory of a fully condensed QP.
        self._binding: Binding = (
            WheelBinding(self.problem, self._folder, self._install)
            if self._install.from_wheel
            else TemplateBinding(self.problem, self._folder)
        )
        self._reference = self._binding.wanted[:, :6]
        self._cold = True
        self.set_model(self._model)
