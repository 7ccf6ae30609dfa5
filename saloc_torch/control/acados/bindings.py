"""Two ways to call a generated solver: through acados' Python class, or straight into the wheel's C."""

import contextlib
import ctypes
import functools
import inspect
import io
import sys
import weakref
from collections.abc import Callable
from pathlib import Path

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.acados.cache import solver_library
from saloc_torch.control.acados.generate import JSON_NAME, MODEL_NAME, describe
from saloc_torch.control.acados.install import Install
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import COMMAND_SIZE, STATE_SIZE


class Binding:
    """A solver with arrays for its inputs. `solve` reads `state` and `wanted`, and writes `command`."""

    def __init__(self, problem: MPCProblem) -> None:
        self.horizon = problem.horizon
        self.state = np.zeros(STATE_SIZE)
        self.wanted = np.zeros((self.horizon + 1, STATE_SIZE + COMMAND_SIZE))
        self.command = np.zeros(COMMAND_SIZE)

    def solve(self) -> int:
        """One real-time iteration. The status is 0 on success."""
        raise NotImplementedError

    def plan(self) -> Array:
        raise NotImplementedError

    def guess(self, state: Array, command: Array) -> None:
        """Start the next solve from this state and command at every stage."""
        raise NotImplementedError

    def set_parameters(self, parameters: Array) -> None:
        raise NotImplementedError

    def solve_time(self) -> float:
        """Seconds that acados says the last solve took."""
        raise NotImplementedError


class TemplateBinding(Binding):
    """For the user's own acados, whose C signatures vary from release to release."""

    def __init__(self, problem: MPCProblem, folder: Path) -> None:
        import acados_template

        super().__init__(problem)
        options = {"json_file": str(folder / JSON_NAME), "build": False, "generate": False}
        # New releases would otherwise build again at will, outside the cache's lock.
        if "check_reuse_possible" in inspect.signature(acados_template.AcadosOcpSolver).parameters:
            options["check_reuse_possible"] = False
        with contextlib.redirect_stdout(io.StringIO()):
            self._solver = acados_template.AcadosOcpSolver(
                describe(acados_template, problem, folder), **options
            )

    def solve(self) -> int:
        self._solver.set(0, "lbx", self.state)
        self._solver.set(0, "ubx", self.state)
        for stage in range(self.horizon):
            self._solver.set(stage, "yref", self.wanted[stage])
        self._solver.set(self.horizon, "yref", self.wanted[-1, :STATE_SIZE])
        status = self._solver.solve()
        self.command[:] = self._solver.get(0, "u")
        return int(status)

    def plan(self) -> Array:
        return np.array([self._solver.get(stage, "x") for stage in range(self.horizon + 1)])

    def guess(self, state: Array, command: Array) -> None:
        for stage in range(self.horizon):
            self._solver.set(stage, "x", state)
            self._solver.set(stage, "u", command)
        self._solver.set(self.horizon, "x", state)

    def set_parameters(self, parameters: Array) -> None:
        for stage in range(self.horizon + 1):
            self._solver.set(stage, "p", parameters)

    def solve_time(self) -> float:
        return float(np.sum(self._solver.get_stats("time_tot")))


class WheelBinding(Binding):
    """For the wheel's acados 0.2.2. Calls are bound once, as the Python class costs more than the solve."""

    def __init__(self, problem: MPCProblem, folder: Path, install: Install) -> None:
        super().__init__(problem)
        self._acados = _load_acados(install.root / "lib")
        self._generated = ctypes.CDLL(str(solver_library(folder)))
        self._capsule = self._pointer("create_capsule")
        if status := self._function("create")(self._capsule):
            raise RuntimeError(f"acados could not create its solver: status {status}.")
        weakref.finalize(self, _free, self._generated, self._capsule).atexit = False
        config, dims, inputs, outputs, self._nlp = (
            self._pointer(f"get_nlp_{part}", self._capsule)
            for part in ("config", "dims", "in", "out", "solver")
        )
        self._config, self._plan = config, np.zeros((self.horizon + 1, STATE_SIZE))

        def bound(
            function: str, part: ctypes.c_void_p, stage: int, field: bytes, row: Array
        ) -> Callable[[], int]:
            return functools.partial(
                getattr(self._acados, function), config, dims, part, stage, field, _address(row)
            )

        self._bound = bound
        self._outputs = outputs
        self._send = [
            *(
                bound("ocp_nlp_constraints_model_set", inputs, 0, side, self.state)
                for side in (b"lbx", b"ubx")
            ),
            *(bound("ocp_nlp_cost_model_set", inputs, k, b"yref", row) for k, row in enumerate(self.wanted)),
        ]
        self._solve = functools.partial(self._function("solve"), self._capsule)
        self._fetch_command = bound("ocp_nlp_out_get", outputs, 0, b"u", self.command)
        self._fetch_plan = [
            bound("ocp_nlp_out_get", outputs, k, b"x", row) for k, row in enumerate(self._plan)
        ]

    def _function(self, name: str) -> "ctypes._NamedFuncPointer":
        return getattr(self._generated, f"{MODEL_NAME}_acados_{name}")

    def _pointer(self, name: str, *arguments: ctypes.c_void_p) -> ctypes.c_void_p:
        function = self._function(name)
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments))

    def solve(self) -> int:
        for send in self._send:
            send()
        status = self._solve()
        self._fetch_command()
        return status

    def plan(self) -> Array:
        for fetch in self._fetch_plan:
            fetch()
        return self._plan.copy()

    def guess(self, state: Array, command: Array) -> None:
        for stage in range(self.horizon + 1):
            self._bound("ocp_nlp_out_set", self._outputs, stage, b"x", state)()
            if stage < self.horizon:
                self._bound("ocp_nlp_out_set", self._outputs, stage, b"u", command)()

    def set_parameters(self, parameters: Array) -> None:
        update, address = self._function("update_params"), _address(parameters)
        for stage in range(self.horizon + 1):
            update(self._capsule, stage, address, len(parameters))

    def solve_time(self) -> float:
        seconds = ctypes.c_double()
        self._acados.ocp_nlp_get(self._config, self._nlp, b"time_tot", ctypes.byref(seconds))
        return seconds.value


def _address(row: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(row.ctypes.data)


@functools.cache
def _load_acados(libraries: Path) -> ctypes.CDLL:
    """The wheel's libraries have no run path, so each is loaded before those that need it."""
    suffix = ".dylib" if sys.platform == "darwin" else ".so"
    names = ("blasfeo", "hpipm", "qpOASES_e", "acados")
    return [ctypes.CDLL(str(libraries / f"lib{name}{suffix}")) for name in names][-1]


def _free(generated: ctypes.CDLL, capsule: ctypes.c_void_p) -> None:
    for step in ("free", "free_capsule"):
        getattr(generated, f"{MODEL_NAME}_acados_{step}")(capsule)
