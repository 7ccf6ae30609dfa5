"""States the MPC problem to acados and compiles it.

This runs as a process of its own: acados changes the working folder, prints, and wants environment variables.
"""

import inspect
import json
import os
import pickle
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.acados.install import find_acados
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import runge_kutta
from saloc_torch.control.vehicles.tracing import Program

MODEL_NAME = "saloc_mpc"
JSON_NAME = "solver.json"
LOOP_NAME, LOOP_SOURCE = "rows.so", Path(__file__).with_name("bindings.c")
ROW_UNIT = 1000.0  # a half-space is divided by this and its price multiplied, which suits HPIPM's tolerances
NO_UPPER_BOUND = 1000.0


class Structure(NamedTuple):
    """All that is compiled in. Parameters, weights, bounds and obstacles are set as the solver runs."""

    dynamics: Program
    states: int
    commands: int
    half_spaces: int
    horizon: int
    step: float

    @classmethod
    def of(cls, problem: MPCProblem, half_spaces: int = 0) -> "Structure":
        vehicle = problem.pursuer
        sizes = len(vehicle.states), len(vehicle.commands), half_spaces
        return cls(vehicle.equations[0], *sizes, int(problem.horizon), float(problem.step))


def describe(template: ModuleType, problem: Structure, folder: Path) -> Any:
    """The problem as an `AcadosOcp`, in calls that both old and new releases of acados have."""
    import casadi

    size, nodes, count = problem.states, problem.states + problem.commands, problem.half_spaces
    state, command = casadi.SX.sym("x", size), casadi.SX.sym("u", problem.commands)
    model = casadi.SX.sym("p", problem.dynamics.inputs - nodes)
    rows, bounds = casadi.SX.sym("rows", size, count), casadi.SX.sym("bounds", count)
    held = casadi.vertsplit(casadi.vertcat(command, model))
    following = runge_kutta(
        lambda x: problem.dynamics([*x, *held], casadi), casadi.vertsplit(state), problem.step
    )

    ocp = template.AcadosOcp()
    ocp.name = ocp.model.name = MODEL_NAME  # old releases name the library after one, new ones the other
    ocp.model.x, ocp.model.u, ocp.model.p = state, command, casadi.vertcat(model, casadi.vec(rows), bounds)
    ocp.model.disc_dyn_expr = casadi.cse(casadi.vertcat(*following))
    ocp.parameter_values = np.ones(ocp.model.p.numel())

    outputs = np.eye(nodes)
    ocp.cost.cost_type = ocp.cost.cost_type_e = "LINEAR_LS"
    ocp.cost.Vx, ocp.cost.Vu, ocp.cost.Vx_e = outputs[:, :size], outputs[:, size:], np.eye(size)
    ocp.cost.W, ocp.cost.W_e = np.eye(nodes), np.eye(size)
    ocp.cost.yref, ocp.cost.yref_e = np.zeros(nodes), np.zeros(size)

    ocp.constraints.lbu, ocp.constraints.ubu = -np.ones(problem.commands), np.ones(problem.commands)
    ocp.constraints.idxbu = np.arange(problem.commands)
    ocp.constraints.x0 = np.zeros(size)
    # acados halves the whole cost, and multiplies each stage's but the last by the step.
    for end, price in (("", ROW_UNIT**2 / 2 / problem.step), ("_e", ROW_UNIT**2 / 2)) if count else ():
        setattr(ocp.model, f"con_h_expr{end}", (rows.T @ state - bounds) / ROW_UNIT)
        setattr(ocp.constraints, f"idxsh{end}", np.arange(count))
        for part, values in (
            (ocp.constraints, {"lh": 0.0, "uh": NO_UPPER_BOUND}),
            (ocp.cost, {"Zl": price, "Zu": 1.0, "zl": 0.0, "zu": 0.0}),
        ):
            for name, value in values.items():
                setattr(part, name + end, np.full(count, value))

    options = ocp.solver_options
    if hasattr(options, "N_horizon"):
        options.N_horizon = problem.horizon
    else:
        ocp.dims.N = problem.horizon
    options.tf = problem.horizon * problem.step
    options.nlp_solver_type, options.hessian_approx = "SQP_RTI", "GAUSS_NEWTON"
    options.qp_solver = "FULL_CONDENSING_HPIPM"
    options.integrator_type = "DISCRETE"  # a step written out whole is twice as fast as acados' own RK4
    getattr(ocp, "code_gen_options", ocp).code_export_directory = str(folder)
    return ocp


def name_json(template: ModuleType, ocp: Any, folder: Path) -> dict[str, str]:
    """Tell acados where the JSON is: by the keywords that this gives, or from 0.6 on, in `ocp`."""
    if "json_file" in inspect.signature(template.AcadosOcpSolver.generate).parameters:
        return {"json_file": str(folder / JSON_NAME)}
    ocp.code_gen_options.json_file = JSON_NAME
    return {}


def generate(problem: Structure, folder: Path) -> None:
    """Write the solver's C code, compile it, and leave both in `folder`."""
    install = find_acados()
    # acados quotes paths badly in shell commands, so it works where they hold no space and no apostrophe.
    with tempfile.TemporaryDirectory() as scratch:
        root, code = Path(scratch, "acados"), Path(scratch, "code").resolve()
        code.mkdir()
        if install.from_wheel:
            root.symlink_to(install.root)
            os.environ["ACADOS_SOURCE_DIR"] = str(root)
            os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(install.template)
            os.environ["TERA_PATH"] = str(root / "bin" / "t_renderer")
            from acados import acados_template
        else:
            import acados_template
        ocp = describe(acados_template, problem, code)
        acados_template.AcadosOcpSolver.generate(ocp, **name_json(acados_template, ocp, code))
        acados_template.AcadosOcpSolver.build(str(code))
        if install.from_wheel:
            compiler = shlex.split(os.environ.get("CC") or "cc")
            subprocess.run(
                [*compiler, "-O2", "-shared", "-fPIC", LOOP_SOURCE, "-o", code / LOOP_NAME, "-lm"], check=True
            )
        shutil.copytree(code, folder, dirs_exist_ok=True)
    # Before 0.6, acados finds a solver by the folder that its JSON names.
    before, after = (json.dumps(str(path))[1:-1] for path in (code, folder))
    (folder / JSON_NAME).write_text((folder / JSON_NAME).read_text("utf-8").replace(before, after), "utf-8")


if __name__ == "__main__":
    generate(pickle.load(sys.stdin.buffer), Path.cwd())
