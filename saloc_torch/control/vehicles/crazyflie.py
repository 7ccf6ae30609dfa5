"""The quadrotor model, written once for floats, CasADi and torch.

State: position, velocity, roll, pitch, yaw. Command: roll, pitch, yaw, thrust. Units are SI; x is forward,
y left and z up. The functions take sequences of scalars, and `ops` (`math`, `casadi` or `torch`) supplies
`sin` and `cos` for them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from saloc_torch.errors import check_positive, check_within

GRAVITY = 9.81
STATE_SIZE = 9
COMMAND_SIZE = 4

Scalars = Sequence[Any]


@dataclass(frozen=True)
class DroneModel:
    """The model's parameters. The defaults are the paper's Crazyflie."""

    mass: float = 0.028
    """Mass in kg."""
    attitude_lag: float = 0.08
    """Time constant in s with which the attitude follows its command."""
    drag: float = 0.0
    """Linear drag in 1/s."""
    push: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """A constant acceleration in m/s², such as wind causes."""

    def __post_init__(self) -> None:
        check_positive(mass=self.mass, attitude_lag=self.attitude_lag)
        check_within(0, 100, drag=self.drag)
        for component in self.push:
            check_within(-100, 100, push=component)

    @property
    def parameters(self) -> tuple[float, ...]:
        """The fields in the order that `derivative` takes them."""
        return (self.mass, self.attitude_lag, self.drag, *self.push)


def hover_command(parameters: Scalars) -> list[Any]:
    """The level command whose thrust carries the drone."""
    mass, *_, push_z = parameters
    level = 0 * mass
    return [level, level, level, mass * (GRAVITY - push_z)]


def derivative(state: Scalars, command: Scalars, parameters: Scalars, ops: ModuleType = math) -> list[Any]:
    """ṗ = v,  v̇ = R·e₃·f/m − g·e₃ − drag·v + push,  ψ̇ = (ψ_command − ψ)/lag."""
    _, _, _, vx, vy, vz, roll, pitch, yaw = state
    roll_command, pitch_command, yaw_command, thrust = command
    mass, lag, drag, push_x, push_y, push_z = parameters
    lift = thrust / mass
    upright = lift * ops.cos(roll)
    forward, right = upright * ops.sin(pitch), lift * ops.sin(roll)
    cos_yaw, sin_yaw = ops.cos(yaw), ops.sin(yaw)
    return [
        vx,
        vy,
        vz,
        forward * cos_yaw + right * sin_yaw - drag * vx + push_x,
        forward * sin_yaw - right * cos_yaw - drag * vy + push_y,
        upright * ops.cos(pitch) - GRAVITY - drag * vz + push_z,
        (roll_command - roll) / lag,
        (pitch_command - pitch) / lag,
        (yaw_command - yaw) / lag,
    ]


def rk4(
    state: Scalars, command: Scalars, parameters: Scalars, dt: float, ops: ModuleType = math
) -> list[Any]:
    """The state `dt` later, by one Runge-Kutta step."""

    def slope_after(time: float, slope: Scalars) -> list[Any]:
        return derivative([x + time * k for x, k in zip(state, slope, strict=True)], command, parameters, ops)

    k1 = derivative(state, command, parameters, ops)
    k2 = slope_after(dt / 2, k1)
    k3 = slope_after(dt / 2, k2)
    k4 = slope_after(dt, k3)
    return [x + dt / 6 * (a + 2 * (b + c) + d) for x, a, b, c, d in zip(state, k1, k2, k3, k4, strict=True)]
