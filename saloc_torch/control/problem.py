"""The tracking problem that every solver solves.

    minimise  step · Σₖ (eₖ'Q eₖ + δuₖ'R δuₖ) + e_N'Q e_N,   k = 0 … N−1,

over commands within their bounds, where e is the state less the reference (whose attitude is level) and δu
is the command less the hover command. States follow the model by one RK4 step per horizon step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.vehicles.crazyflie import GRAVITY, DroneModel, hover_command
from saloc_torch.errors import SalocError, check_count, check_positive, check_within
from saloc_torch.limits import MAX_HORIZON

RK4_STABLE_STEP = 2.78  # time constants; beyond it, one RK4 step of a first-order lag grows


@dataclass(frozen=True)
class MPCProblem:
    """The model, cost and bounds of the MPC. The defaults are the paper's."""

    model: DroneModel = field(default_factory=DroneModel)
    horizon: int = 10
    """Number of steps, N."""
    step: float = 0.1
    """Length of a step in s."""
    state_weights: tuple[float, ...] = (20.0, 20.0, 20.0, 5.0, 5.0, 25.0, 0.0, 0.0, 0.0)
    """The diagonal of Q."""
    command_weights: tuple[float, ...] = (100.0, 100.0, 100.0, 100.0)
    """The diagonal of R."""
    max_tilt: float = math.radians(15)
    """Largest commanded roll and pitch in rad."""
    max_thrust: float = 0.4776
    """Largest thrust in N."""

    def __post_init__(self) -> None:
        check_count(MAX_HORIZON, horizon=self.horizon)
        check_positive(step=self.step, max_thrust=self.max_thrust)
        check_within(0.01, 1.2, max_tilt=self.max_tilt)
        if (len(self.state_weights), len(self.command_weights)) != (9, 4):
            raise SalocError("state_weights takes 9 numbers and command_weights takes 4.")
        for weight in self.state_weights:
            check_within(0, 1e9, state_weights=weight)
        for weight in self.command_weights:
            check_positive(command_weights=weight)
        if self.max_thrust <= self.model.mass * GRAVITY:
            raise SalocError(f"max_thrust of {self.max_thrust:g} N cannot lift {self.model.mass:g} kg.")
        if self.step >= RK4_STABLE_STEP * self.model.attitude_lag:
            raise SalocError(
                f"An MPC step of {self.step:g} s is too long for RK4 on an attitude_lag of "
                f"{self.model.attitude_lag:g} s: keep it below {RK4_STABLE_STEP} lags."
            )

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest command."""
        tilt = self.max_tilt
        return np.array([-tilt, -tilt, -math.pi, 0.0]), np.array([tilt, tilt, math.pi, self.max_thrust])

    def cost(self, state: Sequence[float], target: Sequence[float], command: Sequence[float]) -> float:
        """e'Qe + δu'Rδu at one instant, against a target's position and velocity."""
        weights = (*self.state_weights, *self.command_weights)
        wanted = (*target, 0.0, 0.0, 0.0, *hover_command(self.model.parameters))
        return sum(w * (a - b) * (a - b) for w, a, b in zip(weights, (*state, *command), wanted, strict=True))


class Controller(Protocol):
    """Turns a state and a reference into a command, once per tick."""

    @property
    def failures(self) -> int:
        """How many solves have failed. Each was answered with the hover command."""

    def command(self, state: Array, reference: Array) -> Array:
        """The command (4,) for a state (9,) and reference positions and velocities (horizon + 1, 6)."""


class Solver(Controller, Protocol):
    """A warm-started MPC."""

    def plan(self) -> Array:
        """The states (horizon + 1, 9) that the last solve intends."""

    def set_model(self, model: DroneModel) -> None:
        """Plan with these parameters, and about their hover command, from now on."""
