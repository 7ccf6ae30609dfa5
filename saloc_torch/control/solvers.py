"""The MPC solvers by name."""

from saloc_torch.control.problem import MPCProblem, Solver
from saloc_torch.errors import unknown_name

SOLVERS = ("acados", "torch")


def make_solver(name: str, problem: MPCProblem) -> Solver:
    """A new solver of `problem`. It runs on the CPU: one small problem a tick gains nothing from a GPU."""
    if name == "acados":
        from saloc_torch.control.acados.mpc import AcadosMPC

        return AcadosMPC(problem)
    if name == "torch":
        from saloc_torch.control.differentiable.solver import TorchSolver

        return TorchSolver(problem)
    raise unknown_name("solver", name, SOLVERS)
