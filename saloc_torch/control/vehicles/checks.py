"""Finding the mistakes in a vehicle before a solver is built on it."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from saloc_torch.control.vehicles.base import POSITION, Vehicle
from saloc_torch.control.vehicles.tracing import FUNCTIONS
from saloc_torch.errors import SalocError

RK4_STABLE_STEP = 2.78  # time constants; beyond it, one RK4 step of a first-order lag grows
NUDGE = 1e-6
POINTED = ("sqrt", "hypot", "atan2")  # these have no derivative where their arguments are 0


def check_vehicle(vehicle: Vehicle, step: float) -> None:
    """Raise unless the vehicle can be planned for in steps of `step` seconds."""
    name = type(vehicle).__name__
    _check_names(vehicle, name)
    bounds = vehicle.command_bounds
    if len(bounds) != len(vehicle.commands) or not all(map(_is_range, bounds)):
        raise SalocError(
            f"{name}.command_bounds needs a finite (lowest, highest) for each of its "
            f"{len(vehicle.commands)} commands, not {bounds!r}."
        )
    dynamics, _ = vehicle.equations
    rest, size = list(vehicle.rest_command()), len(vehicle.states)
    for command, value, (low, high) in zip(vehicle.commands, rest, bounds, strict=True):
        if not low <= value <= high:
            raise SalocError(f"{name}.rest_command has {command} at {value:g}, outside ({low:g}, {high:g}).")
    with np.errstate(all="ignore"):
        slopes = np.array(
            [
                dynamics(np.array([*state, *rest, *vehicle.parameter_values]), _Smooth(name))
                for state in NUDGE * np.eye(size + 1, size, -1)
            ]
        )
    if not np.isfinite(slopes).all():
        raise SalocError(f"{name}.dynamics is not finite at rest, where every state is 0.")
    fastest = np.abs(np.linalg.eigvals((slopes[1:] - slopes[0]) / NUDGE)).max()
    if step * fastest >= RK4_STABLE_STEP:
        raise SalocError(
            f"An MPC step of {step:g} s is too long for RK4 on {name}, which has a time constant of "
            f"{1 / fastest:.3g} s: keep it below {RK4_STABLE_STEP} of those."
        )


def _check_names(vehicle: Vehicle, name: str) -> None:
    for kind, names in (("states", vehicle.states), ("commands", vehicle.commands)):
        listed = isinstance(names, Sequence) and not isinstance(names, str) and len(names)
        if not (listed and all(isinstance(each, str) and each.isidentifier() for each in names)):
            raise SalocError(f"{name}.{kind} must be a tuple of names, not {names!r}.")
        if len(set(names)) < len(names):
            raise SalocError(f"{name}.{kind} has a name twice: {names!r}.")
    if tuple(vehicle.states[:2]) != POSITION[:2] or "z" in vehicle.states[3:]:
        raise SalocError(f"{name}.states must start with x, y and, if it has one, z, not {vehicle.states!r}.")
    if vehicle.nonholonomic and "yaw" not in vehicle.states:
        raise SalocError(f"{name} is nonholonomic, so it needs a state named yaw.")


def _is_range(pair: Any) -> bool:
    numbers = np.shape(pair) == (2,) and all(isinstance(end, Real) for end in pair)
    return numbers and bool(-math.inf < pair[0] < pair[1] < math.inf)


class _Smooth:
    """NumPy's functions, which raise where the solvers would get NaN for a derivative."""

    def __init__(self, vehicle: str) -> None:
        self._vehicle = vehicle

    def __getattr__(self, name: str) -> Callable[..., Any]:
        (function,) = (own for own, shared in FUNCTIONS.items() if shared == name)

        def applied(*values: float) -> Any:
            if name in POINTED and not any(values):
                raise SalocError(
                    f"{self._vehicle}.dynamics takes np.{function} of 0 at rest, where that has no "
                    "derivative: add a small constant to its argument."
                )
            return getattr(np, function)(*values)

        return applied
