"""What the controller needs to know of a pursuer."""

import contextlib
import copy
import dataclasses
import functools
import traceback
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from saloc_torch.control.namespace import Values, like, namespace
from saloc_torch.control.vehicles.tracing import (
    ON_ARRAYS,
    ON_FLOATS,
    Program,
    UntraceableError,
    compiled,
    trace,
)
from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError

Scalars = Any
"""A sequence or an array of floats, symbols or tensors."""
POSITION, VELOCITY = ("x", "y", "z"), ("vx", "vy", "vz")
DEFAULT_WEIGHTS = dict.fromkeys(POSITION, 20.0) | dict.fromkeys((*VELOCITY, "speed"), 5.0) | {"yaw": 2.0}
FULL_COMMAND_COST = 2.0  # of a command that is half its range away from rest
AGILE_FACTOR = 10.0
FEW_ROWS = 16  # up to this many, a loop over floats is faster than NumPy


class Vehicle:
    """A pursuer. A subclass names its `states` and `commands`, bounds the commands, and writes `dynamics`.

    The states start with x, y and, unless it stays on the ground, z. The cost pulls those and vx, vy, vz
    towards the target's, and all others towards 0. If the subclass is a frozen dataclass,
    its floats are parameters: settings can change them, and `DifferentiableMPC` has their gradients.

    >>> class Puck(Vehicle):
    ...     states, commands = ("x", "y", "vx", "vy"), ("ax", "ay")
    ...     command_bounds = ((-2, 2), (-2, 2))
    ...
    ...     def dynamics(self, state, command):
    ...         return [*state[2:], *command]
    >>> Puck().step([0, 0, 1, 0], [0, 2], 0.5)
    [0.5, 0.25, 1.0, 1.0]
    """

    states: ClassVar[Sequence[str]] = ()
    commands: ClassVar[Sequence[str]] = ()
    command_bounds: ClassVar[Sequence[tuple[float, float]]] = ()
    """The lowest and the highest value of each command."""
    nonholonomic: ClassVar[bool] = False
    """Whether it moves only along its state `yaw`, as a car does. The cost then pulls `yaw` towards
    where it must go, and a state or command named `speed` towards the target's."""
    reverses: bool = True
    """Whether a nonholonomic vehicle can drive backwards, and so keep facing a target that comes at it."""

    def dynamics(self, state: Scalars, command: Scalars) -> Scalars:
        """The time derivative of each state, by arithmetic and NumPy's functions, with no `if` on a value."""
        raise NotImplementedError("the method is not defined")

    def rest_command(self) -> Scalars:
        """The command that keeps it still, from which effort is measured."""
        return [0.0] * len(self.commands)

    def weights(self, preset: str) -> tuple[Sequence[float], Sequence[float]]:
        """The weights of the states and of the commands, where the problem leaves them unset."""
        factors = dict.fromkeys((*POSITION, "yaw"), AGILE_FACTOR if preset == "agile" else 1.0)
        return (
            [DEFAULT_WEIGHTS.get(name, 0.0) * factors.get(name, 1.0) for name in self.states],
            [FULL_COMMAND_COST / unit**2 for unit in self.command_units()],
        )

    def step(self, state: Scalars, command: Scalars, dt: float) -> list[Any]:
        """The state `dt` seconds later. A simulation uses a subclass's own, and the MPC uses `dynamics`."""
        held = np.array(command, dtype=float)
        return [float(x) for x in runge_kutta(lambda x: self.dynamics(np.array(x, float), held), state, dt)]

    def step_batch(
        self, states: Values, commands: Values, dt: Any, parameters: Values = None, push: Values = None
    ) -> Values:
        """`step` for a batch: states (R, n) and commands (R, m), as arrays or tensors, `dt` or (R,) later.

        `parameters` (R, p) stand in for its own, and a `push` (R, n) is added to the states' derivatives.
        Arrays go through a subclass's own `step`, if it has one. Tensors follow `dynamics`.
        """
        if type(self).step.__module__.partition(".")[0] != "saloc_torch" and isinstance(states, np.ndarray):
            return self._step_each(states, commands, np.broadcast_to(dt, len(states)), parameters, push)
        given = [
            states,
            commands,
            like(states, np.array(self.parameter_values)) if parameters is None else parameters,
        ]
        given += [like(states, np.asarray(dt, float)[..., None]), *([] if push is None else [push])]
        return evaluate(_step(self.equations[0], push is not None), *given)

    def at_rest(self, position: Array) -> Array:
        """The state at a position (3,), with all else 0."""
        return np.concatenate((position[: self.dim], np.zeros(len(self.states) - self.dim)))

    def in_space(self, state: Values) -> Values:
        """A state that starts with x, y and z: one on the ground gains a z of 0."""
        if self.dim == 3:
            return state
        xp = namespace(state)
        return xp.concatenate((state[..., :2], xp.zeros_like(state[..., :1]), state[..., 2:]), -1)

    def command_units(self) -> Sequence[float]:
        """What counts as an effort of 1 in each command."""
        return [(high - low) / 2 for low, high in self.command_bounds]

    @functools.cached_property
    def dim(self) -> int:
        """The number of coordinates of its position."""
        return 3 if tuple(self.states[:3]) == POSITION else 2

    @property
    def speed_states(self) -> tuple[str, ...]:
        """The states whose norm is its speed, if it has them."""
        velocity = VELOCITY[: self.dim]
        return velocity if set(velocity) <= set(self.states) else ("speed",) * ("speed" in self.states)

    @property
    def named_parameters(self) -> dict[str, Any]:
        """The dataclass's fields that are floats, or tuples of them."""
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        values: dict[str, Any] = {
            field.name: getattr(self, field.name) for field in fields if "float" in str(field.type)
        }
        return {name: value for name, value in values.items() if _is_numeric(value)}

    @property
    def parameter_values(self) -> tuple[float, ...]:
        """Their numbers, in order."""
        return tuple(float(number) for value in self.named_parameters.values() for number in np.ravel(value))

    @functools.cached_property
    def equations(self) -> tuple[Program, Program]:
        """`dynamics` of the state, command and parameters, and `rest_command` of the parameters."""
        states, count = len(self.states), len(self.parameter_values)
        nodes = states + len(self.commands)

        def slopes(z: Scalars) -> Scalars:
            return self._with(z[nodes:]).dynamics(np.array(z[:states]), np.array(z[states:nodes]))

        return (
            self._traced("dynamics", slopes, nodes + count, "states"),
            self._traced("rest_command", lambda z: self._with(z[1:]).rest_command(), 1 + count, "commands"),
        )

    def _step_each(
        self, states: Array, commands: Array, dts: Array, parameters: Array | None, push: Array | None
    ) -> Array:
        own, later = self.parameter_values, np.full(states.shape, np.nan)
        rows = np.broadcast_to(own if parameters is None else parameters, (len(states), len(own)))
        commands = np.broadcast_to(commands, (len(states), len(self.commands)))
        for row in np.flatnonzero(np.isfinite(states.sum(1) + commands.sum(1) + dts)):  # not yet ended
            vehicle = self if tuple(rows[row]) == own else self._with(rows[row].tolist())
            state, dt = states[row].tolist(), float(dts[row])
            later[row] = vehicle.step(state, commands[row].tolist(), dt) if dt else state
        return later if push is None else later + push * dts[:, None]

    def _with(self, parameters: Scalars) -> Self:
        """A copy whose parameters are these, unchecked."""
        other, given = copy.copy(self), iter(parameters)
        for name, value in self.named_parameters.items():
            vars(other)[name] = (
                next(given) if isinstance(value, Real) else np.array([next(given) for _ in value])
            )
        return other

    def _traced(
        self, method: str, function: Callable[[Scalars], Scalars], inputs: int, named: str
    ) -> Program:
        name, wanted = f"{type(self).__name__}.{method}", len(getattr(self, named))
        try:
            program = trace(function, inputs)
        except Exception as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == method]
            where = f" at `{frames[-1].line}`" if frames and frames[-1].line else ""
            cause = error.__cause__ if isinstance(error.__cause__, UntraceableError) else error
            kind = "" if isinstance(cause, UntraceableError) else f"{type(cause).__name__}: "
            raise SalocError(f"{name} cannot be traced{where}: {kind}{cause}.") from error
        if len(program.outputs) != wanted:
            raise SalocError(f"{name} gives {len(program.outputs)} values for {wanted} {named}.")
        return program


def evaluate(function: Callable[[Scalars, Any], list[Any]], *blocks: Values) -> Values:
    """A compiled program's outputs (R, ·), for inputs in blocks of columns: (R, ·) first, then also (·,)."""
    xp, rows = namespace(blocks[0]), len(blocks[0])
    if xp is not np:
        columns = [column for block in blocks for column in block.expand(rows, -1).unbind(1)]
        return xp.stack(function(columns, xp), 1)
    inputs, start = np.empty((rows, sum(block.shape[-1] for block in blocks))), 0
    for block in blocks:
        inputs[:, start : (start := start + block.shape[-1])] = block
    if 0 < rows <= FEW_ROWS:
        with contextlib.suppress(ArithmeticError, TypeError, ValueError):  # where NumPy gives NaN
            return np.array([function(row, ON_FLOATS) for row in inputs.tolist()], float)
    with np.errstate(all="ignore"):
        return np.array(function(inputs.T.copy(), ON_ARRAYS)).T.copy()


@functools.lru_cache(maxsize=64)
def _step(dynamics: Program, pushed: bool) -> Callable[[Scalars, Any], list[Any]]:
    """One RK4 step, of the state, the command, the parameters, its length and, if `pushed`, a push."""
    size, given = len(dynamics.outputs), dynamics.inputs

    def step(z: Scalars) -> Scalars:
        def slope(state: Scalars) -> Scalars:
            slopes = dynamics([*state, *z[size:given]], ON_ARRAYS)
            return [a + b for a, b in zip(slopes, z[given + 1 :], strict=True)] if pushed else slopes

        return runge_kutta(slope, z[:size], z[given])

    return compiled(trace(step, given + 1 + size * pushed))


def runge_kutta(slope: Callable[[Scalars], Scalars], state: Scalars, dt: float) -> list[Any]:
    """The state `dt` later, by one step of the fourth order."""

    def slope_after(time: float, earlier: Scalars) -> Scalars:
        return slope([x + time * k for x, k in zip(state, earlier, strict=True)])

    k1 = slope(state)
    k2 = slope_after(dt / 2, k1)
    k3 = slope_after(dt / 2, k2)
    k4 = slope_after(dt, k3)
    return [x + dt / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in zip(state, k1, k2, k3, k4, strict=True)]


def _is_numeric(value: Any) -> bool:
    return all(isinstance(number, Real) for number in (value if isinstance(value, tuple | list) else [value]))
