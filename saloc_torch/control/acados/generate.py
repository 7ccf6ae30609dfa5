"""States the MPC problem to acados and compiles it.

This runs as a process of its own: acados changes the working folder, prints, and wants environment variables.
"""

import os
import pickle
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from saloc_torch.control.acados.install import find_acados
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import COMMAND_SIZE, STATE_SIZE, derivative, hover_command

MODEL_NAME = "saloc_mpc"
JSON_NAME = "solver.json"


def describe(template: ModuleType, problem: MPCProblem, folder: Path) -> Any:
    """The problem as an `AcadosOcp`, in calls that both old and new releases of acados have."""
    import casadi

    state, command = casadi.SX.sym("x", STATE_SIZE), casadi.SX.sym("u", COMMAND_SIZE)
    parameters = casadi.SX.sym("p", len(problem.model.parameters))
    slope = derivative(
        casadi.vertsplit(state), casadi.vertsplit(command), casadi.vertsplit(parameters), casadi
    )

    ocp = template.AcadosOcp()
    ocp.name = ocp.model.name = MODEL_NAME  # old releases name the library after one, new ones the other
    ocp.model.x, ocp.model.u, ocp.model.p = state, command, parameters
    ocp.model.xdot = casadi.SX.sym("xdot", STATE_SIZE)
    ocp.model.f_expl_expr = casadi.vertcat(*slope)
    ocp.parameter_values = np.array(problem.model.parameters, dtype=float)

    outputs = np.eye(STATE_SIZE + COMMAND_SIZE)
    ocp.cost.cost_type = ocp.cost.cost_type_e = "LINEAR_LS"
    ocp.cost.Vx, ocp.cost.Vu, ocp.cost.Vx_e = (
        outputs[:, :STATE_SIZE],
        outputs[:, STATE_SIZE:],
        np.eye(STATE_SIZE),
    )
    # acados takes the Cholesky factor of W, so a weight of zero needs a floor.
    weights = np.maximum([*problem.state_weights, *problem.command_weights], 1e-12)
    ocp.cost.W, ocp.cost.W_e = np.diag(weights), np.diag(weights[:STATE_SIZE])
    ocp.cost.yref = np.array([0.0] * STATE_SIZE + hover_command(problem.model.parameters))
    ocp.cost.yref_e = np.zeros(STATE_SIZE)

    ocp.constraints.lbu, ocp.constraints.ubu = problem.bounds
    ocp.constraints.idxbu = np.arange(COMMAND_SIZE)
    ocp.constraints.x0 = np.zeros(STATE_SIZE)

    options = ocp.solver_options
    if hasattr(options, "N_horizon"):
        options.N_horizon = problem.horizon
    else:
        ocp.dims.N = problem.horizon
    options.tf = problem.horizon * problem.step
    options.nlp_solver_type, options.hessian_approx = "SQP_RTI", "GAUSS_NEWTON"
    options.qp_solver = "FULL_CONDENSING_HPIPM"
    options.integrator_type, options.sim_method_num_stages, options.sim_method_num_steps = "ERK", 4, 1
    ocp.code_export_directory = str(folder)
    return ocp


def generate(problem: MPCProblem, folder: Path) -> None:
    """Write the solver's C code into `folder`, and compile it."""
    install = find_acados()
    with tempfile.TemporaryDirectory() as scratch:
        if install.from_wheel:
            # acados leaves these paths unquoted in shell commands; a link keeps spaces out of them.
            root = Path(scratch, "acados")
            root.symlink_to(install.root)
            os.environ["ACADOS_SOURCE_DIR"] = str(root)
            os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(install.template)
            os.environ["TERA_PATH"] = str(root / "bin" / "t_renderer")
            from acados import acados_template
        else:
            import acados_template
        ocp, solver = describe(acados_template, problem, folder), acados_template.AcadosOcpSolver
        if install.from_wheel:
            Path(scratch, "code").symlink_to(folder)
            solver.generate(ocp, json_file=str(Path(scratch, "code", JSON_NAME)))
            solver.build(str(folder))
        else:
            solver(ocp, json_file=str(folder / JSON_NAME))


if __name__ == "__main__":
    generate(pickle.load(sys.stdin.buffer), Path.cwd())
