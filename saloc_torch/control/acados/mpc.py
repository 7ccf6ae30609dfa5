"""The MPC on acados."""

from saloc_torch.control.acados.bindings import Binding, TemplateBinding, WheelBinding
from saloc_torch.control.acados.cache import solver_folder
from saloc_torch.control.acados.generate import Structure
from saloc_torch.control.acados.install import find_acados, load_libraries
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.real_time import RealTimeMPC


class AcadosMPC(RealTimeMPC):
    """One warm-started real-time iteration per call. Call it again with the same input to converge.

    The first use of a vehicle and horizon compiles a solver into the user's cache. After a failed solve, or
    input that is not finite, the solver starts afresh, `failures` goes up, and the command is to hover level.
    `violation` is by how much the last plan breaks a constraint, in m or m/s.
    """

    def __init__(self, problem: MPCProblem | None = None) -> None:
        problem = problem or MPCProblem()
        self._install = find_acados()
        load_libraries(self._install)
        self._folder = solver_folder(Structure.of(problem), self._install)
        super().__init__(problem)

    def solve_time(self) -> float:
        """Seconds that acados says the last solve took."""
        return self._binding.solve_time()

    def _new_iteration(self) -> Binding:
        # A new solver: acados' own reset does not clear the memory of a fully condensed QP.
        kind = WheelBinding if self._install.from_wheel else TemplateBinding
        self._binding: Binding = kind(self.problem, self._folder, self._install)
        return self._binding
