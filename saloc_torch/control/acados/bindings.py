"""Two ways to call a generated solver: through acados' Python class, or straight into the wheel's C."""

import contextlib
import ctypes
import functools
import inspect
import io
import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.acados.cache import solver_library
from saloc_torch.control.acados.generate import MODEL_NAME, Structure, describe, name_json
from saloc_torch.control.acados.install import Install, load_libraries
from saloc_torch.control.iteration import Iteration
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import Vehicle

LEAST_WEIGHT = 1e-12  # acados takes the Cholesky factor of W, so a weight of zero needs a floor
Call = Callable[[], object]


class Binding(Iteration):
    """An iteration whose arrays are tied to a generated solver's fields, by calls that are prepared once."""

    def __init__(self, problem: MPCProblem, folder: Path, install: Install) -> None:
        super().__init__(problem)
        self._open(problem, folder, install)
        size, stages, nodes = self.size, range(self.horizon), range(self.horizon + 1)
        self._count = len(problem.pursuer.parameter_values)
        self._parameters = np.zeros((len(nodes), self._count + self.rows[0].size + self.bounds[0].size))
        self.rows = self._parameters[:, self._count :][:, : self.rows[0].size].reshape(self.rows.shape)
        self.bounds = self._parameters[:, self._count + self.rows[0].size :]
        self._nodes = np.zeros_like(self.wanted)
        self._weights = [np.eye(self.wanted.shape[1]) for _ in stages] + [np.eye(size)]
        parts = [(k, "x", self._nodes[k, :size]) for k in nodes]
        parts += [(k, "u", self._nodes[k, size:]) for k in stages]
        self._send_nodes, self._fetch_nodes = (
            [tie(*part) for part in parts] for tie in (self._setter, self._getter)
        )
        self._send_weights = [self._setter(k, "W", self._weights[k]) for k in nodes]
        self._send_parameters = [
            self._setter(k, "p", row) for k, row in enumerate(self._parameters) if len(row)
        ]
        self._send = [
            *(self._setter(0, side, self.state) for side in ("lbx", "ubx")),
            *(self._setter(k, "yref", self.wanted[k, : len(self._weights[k])]) for k in nodes),
            *(self._send_parameters if self.rows.size else ()),
        ]
        self._fetch_command, self._fetched = self._getter(0, "u", self.command), True
        self._low, self._high = np.zeros((2, self.horizon, len(self.command)))
        sides = ("lbu", self._low), ("ubu", self._high)
        self._send_bounds = [self._setter(k, side, bound[k]) for k in stages for side, bound in sides]

    def solve(self) -> bool:
        _call(self._send)
        status, self._fetched = self._solve(), False
        self._fetch_command()
        return status == 0

    def nodes(self) -> Array:
        if not self._fetched:
            _call(self._fetch_nodes)
            self._fetched = True
        return self._nodes

    def start_from(self, nodes: Array) -> None:
        self._nodes[:], self._fetched = nodes, True
        _call(self._send_nodes)

    def set_weights(self, weights: Array) -> None:
        for matrix, diagonal in zip(self._weights, np.maximum(weights, LEAST_WEIGHT), strict=True):
            matrix.reshape(-1)[:: len(matrix) + 1] = diagonal[: len(matrix)]
        _call(self._send_weights)

    def set_bounds(self, low: Array, high: Array) -> None:
        self._low[:], self._high[:] = low, high
        _call(self._send_bounds)

    def set_model(self, model: Vehicle) -> None:
        self._parameters[:, : self._count] = model.parameter_values
        _call(self._send_parameters)

    def solve_time(self) -> float:
        """Seconds that acados says the last solve took."""
        raise NotImplementedError

    def _open(self, problem: MPCProblem, folder: Path, install: Install) -> None:
        raise NotImplementedError

    def _setter(self, stage: int, field: str, array: Array) -> Call:
        raise NotImplementedError

    def _getter(self, stage: int, field: str, array: Array) -> Call:
        raise NotImplementedError

    def _solve(self) -> int:
        raise NotImplementedError


class TemplateBinding(Binding):
    """For the user's own acados, whose C signatures vary from release to release."""

    def _open(self, problem: MPCProblem, folder: Path, install: Install) -> None:
        import acados_template

        with contextlib.redirect_stdout(io.StringIO()):
            ocp = describe(acados_template, Structure.of(problem), folder)
            options = name_json(acados_template, ocp, folder) | {"build": False, "generate": False}
            # New releases would otherwise build again at will, outside the cache's lock.
            if "check_reuse_possible" in inspect.signature(acados_template.AcadosOcpSolver).parameters:
                options["check_reuse_possible"] = False
            self._solver = acados_template.AcadosOcpSolver(ocp, **options)

    def _setter(self, stage: int, field: str, array: Array) -> Call:
        return functools.partial(
            self._solver.cost_set if field == "W" else self._solver.set, stage, field, array
        )

    def _getter(self, stage: int, field: str, array: Array) -> Call:
        solver = self._solver
        return lambda: np.copyto(array, solver.get(stage, field))

    def _solve(self) -> int:
        return int(self._solver.solve())

    def solve_time(self) -> float:
        return float(np.sum(self._solver.get_stats("time_tot")))


class WheelBinding(Binding):
    """For the wheel's acados 0.2.2. It is called directly, as the Python class costs more than the solve."""

    def _open(self, problem: MPCProblem, folder: Path, install: Install) -> None:
        self._acados = load_libraries(install)
        self._generated = ctypes.CDLL(str(solver_library(folder)))
        self._capsule = self._pointer("create_capsule")
        if status := self._function("create")(self._capsule):
            raise RuntimeError(f"acados could not create its solver: status {status}.")
        weakref.finalize(self, _free, self._generated, self._capsule).atexit = False
        self._config, self._dims, self._inputs, self._outputs, self._nlp = (
            self._pointer(f"get_nlp_{part}", self._capsule)
            for part in ("config", "dims", "in", "out", "solver")
        )
        self._step = self._function("solve")

    def _setter(self, stage: int, field: str, array: Array) -> Call:
        if field == "p":
            update = self._function("update_params")
            return functools.partial(update, self._capsule, stage, _address(array), len(array))
        if field in ("x", "u"):
            return self._tied("ocp_nlp_out_set", self._outputs, stage, field, array)
        part = "cost" if field in ("yref", "W") else "constraints"
        return self._tied(f"ocp_nlp_{part}_model_set", self._inputs, stage, field, array)

    def _getter(self, stage: int, field: str, array: Array) -> Call:
        return self._tied("ocp_nlp_out_get", self._outputs, stage, field, array)

    def _tied(self, function: str, part: ctypes.c_void_p, stage: int, field: str, array: Array) -> Call:
        arguments = self._config, self._dims, part, stage, field.encode(), _address(array)
        return functools.partial(getattr(self._acados, function), *arguments)

    def _function(self, name: str) -> "ctypes._NamedFuncPointer":
        return getattr(self._generated, f"{MODEL_NAME}_acados_{name}")

    def _pointer(self, name: str, *arguments: ctypes.c_void_p) -> ctypes.c_void_p:
        function = self._function(name)
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments))

    def _solve(self) -> int:
        return self._step(self._capsule)

    def solve_time(self) -> float:
        seconds = ctypes.c_double()
        self._acados.ocp_nlp_get(self._config, self._nlp, b"time_tot", ctypes.byref(seconds))
        return seconds.value


def _call(calls: list[Call]) -> None:
    for call in calls:
        call()


def _address(row: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(row.ctypes.data)


def _free(generated: ctypes.CDLL, capsule: ctypes.c_void_p) -> None:
    for step in ("free", "free_capsule"):
        getattr(generated, f"{MODEL_NAME}_acados_{step}")(capsule)
