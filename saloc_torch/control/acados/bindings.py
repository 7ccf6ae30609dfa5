"""Two ways to call a generated solver: straight into the wheel's C, or through acados' Python class.

One solver takes every row in turn, since all that a row keeps is in its `Iteration`.
"""

import contextlib
import ctypes
import inspect
import io
import math
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from saloc_torch.control.acados.cache import solver_folder, solver_library
from saloc_torch.control.acados.generate import LOOP_NAME, MODEL_NAME, Structure, describe, name_json
from saloc_torch.control.acados.install import find_acados, load_libraries
from saloc_torch.control.iteration import Iteration
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array

LEAST_WEIGHT = 1e-12  # acados takes the Cholesky factor of W, so a weight of zero needs a floor


def acados_solver(problem: MPCProblem, iteration: Iteration) -> "Binding":
    """A solver for this iteration, which is compiled now unless the cache has it."""
    return (WheelBinding if find_acados().from_wheel else TemplateBinding)(problem, iteration)


class Binding:
    """A `Solver` on acados."""

    def __init__(self, problem: MPCProblem, iteration: Iteration) -> None:
        self._problem, self._iteration, install = problem, iteration, find_acados()
        self._acados, self._structure = (
            load_libraries(install),
            Structure.of(problem, iteration.bounds.shape[2]),
        )
        self.folder = solver_folder(self._structure, install)
        self._going = np.zeros(len(iteration.states), bool)
        self._open()

    def __reduce__(self) -> tuple[Any, ...]:
        return acados_solver, (self._problem, self._iteration)

    def solve(self, going: Array) -> Array:
        self._going[:], row = going, 0
        while (row := self._solve_from(row)) < len(going):
            self._going[row] = False
            self._open()  # acados' own reset does not clear the memory of a fully condensed QP
        return self._going.copy()

    def solve_time(self) -> float:
        """Seconds that acados says the last solve took."""
        raise NotImplementedError

    def _open(self) -> None:
        """Make a new solver."""
        raise NotImplementedError

    def _solve_from(self, first: int) -> int:
        """Solve the rows from `first` on that are going. Gives the first that fails, or else R."""
        raise NotImplementedError


class _Batch(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_long * 6), ("addresses", ctypes.c_void_p * 28))


class WheelBinding(Binding):
    """For the wheel's acados 0.2.2. The loop over rows is bindings.c."""

    def _open(self) -> None:
        relaxed, count = None, self._structure.half_spaces
        if count:
            relaxed = self._batch(
                solver_folder(self._structure._replace(half_spaces=0), find_acados()), 0, None
            )
        self._batches = self._batch(self.folder, count, relaxed), relaxed
        self._address = ctypes.c_void_p(ctypes.addressof(self._batches[0]))
        self._loop = ctypes.CDLL(str(self.folder / LOOP_NAME)).solve_rows

    def _batch(self, folder: Path, half_spaces: int, relaxed: _Batch | None) -> _Batch:
        """A new solver from this folder, tied to the iteration's arrays. It lives as long as the result."""
        generated, it = ctypes.CDLL(str(solver_library(folder))), self._iteration

        def function(name: str) -> Any:
            return getattr(generated, f"{MODEL_NAME}_acados_{name}")

        def pointer(name: str, *arguments: ctypes.c_void_p) -> ctypes.c_void_p:
            function(name).restype = ctypes.c_void_p
            return ctypes.c_void_p(function(name)(*arguments))

        capsule = pointer("create_capsule")
        if status := function("create")(capsule):
            raise RuntimeError(f"acados could not create its solver: status {status}.")
        parts = [capsule]
        for name in ("config", "dims", "in", "out", "opts", "solver"):
            parts.append(pointer(f"get_nlp_{name}", capsule))
        for name in (
            "cost_model_set",
            "constraints_model_set",
            "out_set",
            "out_get",
            "solver_opts_set",
            "get",
        ):
            parts.append(getattr(self._acados, f"ocp_nlp_{name}"))
        parts += map(function, ("update_params", "solve"))
        held = np.full(
            sum(math.prod(each.shape[1:]) for each in (it.weights, it.parameters, it.low, it.high)), np.nan
        )
        arrays = [it.states, it.nodes, it.wanted, it.weights, it.low, it.high, it.parameters]
        arrays += [it.rows, it.bounds, it.slacks, self._going, held]
        addresses = [ctypes.cast(each, ctypes.c_void_p).value for each in parts]
        addresses += [
            *(array.ctypes.data for array in arrays),
            ctypes.addressof(relaxed) if relaxed else None,
        ]
        rows, horizon, commands = it.low.shape
        batch = _Batch(
            (rows, horizon, it.states.shape[1], commands, it.parameters.shape[1], half_spaces),
            tuple(addresses),
        )
        batch.held, batch.statistics = held, (parts[1], parts[6])
        weakref.finalize(batch, _free, generated, capsule).atexit = False
        return batch

    def _solve_from(self, first: int) -> int:
        return self._loop(self._address, first)

    def solve_time(self) -> float:
        seconds, (full, relaxed) = ctypes.c_double(), self._batches
        last = relaxed if relaxed and not self._iteration.slacks.any() else full
        self._acados.ocp_nlp_get(*last.statistics, b"time_tot", ctypes.byref(seconds))
        return seconds.value


def _free(generated: ctypes.CDLL, capsule: ctypes.c_void_p) -> None:
    for step in ("free", "free_capsule"):
        getattr(generated, f"{MODEL_NAME}_acados_{step}")(capsule)


class TemplateBinding(Binding):
    """For the user's own acados, whose C signatures vary from release to release."""

    def _open(self) -> None:
        import acados_template

        with contextlib.redirect_stdout(io.StringIO()):
            ocp = describe(acados_template, self._structure, self.folder)
            options = name_json(acados_template, ocp, self.folder) | {"build": False, "generate": False}
            # New releases would otherwise build again at will, outside the cache's lock.
            if "check_reuse_possible" in inspect.signature(acados_template.AcadosOcpSolver).parameters:
                options["check_reuse_possible"] = False
            self._solver = acados_template.AcadosOcpSolver(ocp, **options)
        self._held: dict[str, Array] = {}

    def _solve_from(self, first: int) -> int:
        it, solver, (size, horizon) = (
            self._iteration,
            self._solver,
            (self._structure.states, self._structure.horizon),
        )
        for row in (first + np.flatnonzero(self._going[first:])).tolist():
            nodes, model = it.nodes[row], np.tile(it.parameters[row], (horizon + 1, 1))
            fields = {
                "lbx": it.states[row, None], "ubx": it.states[row, None],
                "x": nodes[:, :size], "u": nodes[:-1, size:], "lbu": it.low[row], "ubu": it.high[row],
                "yref": it.wanted[row], "W": np.maximum(it.weights[row], LEAST_WEIGHT),
                "p": np.hstack((model, it.rows[row].reshape(horizon + 1, -1), it.bounds[row])),
            }  # fmt: skip
            for field, stages in fields.items():
                if stages.size and not np.array_equal(stages, self._held.get(field, ())):
                    self._send(field, stages)
            if solver.solve():
                return row
            for field in "xu":
                fields[field][:] = self._held[field] = np.array(
                    [solver.get(k, field) for k in range(len(fields[field]))]
                )
            if not np.isfinite(nodes).all():
                return row
        return len(self._going)

    def _send(self, field: str, stages: Array) -> None:
        self._held[field] = stages = stages.copy()
        for stage, values in enumerate(stages):
            if stage == self._structure.horizon and field in ("yref", "W"):
                values = values[: self._structure.states]
            if field == "W":
                self._solver.cost_set(stage, field, np.diag(values))
            else:
                self._solver.set(stage, field, values)

    def solve_time(self) -> float:
        return float(np.sum(self._solver.get_stats("time_tot")))
