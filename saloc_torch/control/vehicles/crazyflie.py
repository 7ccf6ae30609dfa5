"""The quadrotor.

State: position, velocity, roll, pitch, yaw. Command: roll, pitch, yaw, thrust. Units are SI; x is forward,
y left and z up. The functions take sequences of scalars, and `ops` (`math`, `numpy` or `torch`) supplies
`sin` and `cos` for them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.vehicles.base import Scalars, Vehicle, runge_kutta
from saloc_torch.errors import check_positive, check_within

GRAVITY = 9.81
PAPER_MASS = 0.028
PAPER_MAX_THRUST = 0.4776


class Preset(NamedTuple):
    """How the drone is flown. The last command weight is for the paper's mass."""

    state_weights: tuple[float, ...]
    command_weights: tuple[float, ...]
    change_weight: float = 0.0
    max_tilt: float = math.radians(15)
    leash: float | None = None
    soften_at: float | None = None


PRESETS = {
    "paper": Preset((20.0, 20.0, 20.0, 5.0, 5.0, 25.0, 0.0, 0.0, 0.0), (100.0, 100.0, 100.0, 100.0)),
    # docs/tuning.md says how these were found.
    "agile": Preset(
        (20.0, 20.0, 2120.0, 0.354, 0.354, 17.7, 0.0, 0.0, 0.0),
        (0.25, 0.25, 1e4, 24.0),
        change_weight=0.8,
        max_tilt=0.5,
        leash=1.0,
        soften_at=0.015,
    ),
}


@dataclass(frozen=True)
class DroneModel(Vehicle):
    """The vehicle `crazyflie`: a quadrotor that holds its own attitude. The defaults are the paper's.

    >>> falling = DroneModel(mass=0.03).step([0, 0, 1, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0], 0.1)
    >>> round(float(falling[5]), 2)
    -0.98
    """

    states = ("x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw")
    commands = ("roll", "pitch", "yaw", "thrust")
    # The most that it can do; a problem's `max_tilt` and `max_thrust` say how much of that is used.
    command_bounds = ((-1.2, 1.2), (-1.2, 1.2), (-math.pi, math.pi), (0.0, 1e9))

    mass: float = PAPER_MASS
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

    def dynamics(self, state: Scalars, command: Scalars) -> Scalars:
        return derivative(state, command, self.parameters, np)

    def rest_command(self) -> Scalars:
        return hover_command(self.parameters)

    def weights(self, preset: str) -> tuple[Sequence[float], Sequence[float]]:
        """Thrust is weighed by the acceleration that it causes, so that any mass tracks alike."""
        states, (*angles, thrust), *_ = PRESETS[preset]
        return states, (*angles, thrust * (PAPER_MASS / self.mass) ** 2)

    def command_units(self) -> Sequence[float]:
        """Each of these is about an acceleration of 1 g. Yaw causes none."""
        return 1.0, 1.0, math.inf, self.mass * GRAVITY

    def step(self, state: Scalars, command: Scalars, dt: float) -> list[Any]:
        if type(self) is not DroneModel:
            return super().step(state, command, dt)
        return rk4(state, command, self.parameters, dt)  # on plain floats, which is several times faster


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
    return runge_kutta(lambda x: derivative(x, command, parameters, ops), state, dt)
