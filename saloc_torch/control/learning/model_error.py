"""Learning how a drone differs from its model, while it flies."""

import math
from dataclasses import replace

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.vehicles.crazyflie import GRAVITY, DroneModel

WINDOW = 0.1  # seconds over which a change of velocity is measured; shorter ones drown in noise
FORCE_MEMORY, LAG_MEMORY = 3.0, 10.0  # seconds
FORCE_RIDGE, LAG_RIDGE = 0.3, 0.05
THRUST_GAINS, DRAGS, LAGS, MAX_PUSH = (0.4, 2.5), (0.0, 1.5), (0.04, 0.3), 2.0  # what is believed at all


class ModelError:
    """Fits the mass, drag, horizontal push and attitude lag by recursive least squares:

        Δv/Δt + g·e₃ = R·e₃·f/mass − drag·v + push,      ψ_command − ψ = lag · Δψ/Δt.

    A thrust bias or a vertical wind shows as mass. Without motion that reveals it, a value keeps its prior.
    """

    def __init__(self, prior: DroneModel) -> None:
        self.model = self._prior = prior
        self._forces = _Regression(4, FORCE_MEMORY, FORCE_RIDGE)
        self._lag = _Regression(1, LAG_MEMORY, LAG_RIDGE)
        self._sums, self._change, self._span = np.zeros(8), np.zeros(9), 0.0

    def learn(self, before: Array, after: Array, command: Array, dt: float) -> None:
        """Take two states (9,) of free flight `dt` apart, and the mean command (4,) between them."""
        _, _, _, vx, vy, vz, roll, pitch, _ = ((before + after) / 2).tolist()
        lift = thrust_direction(roll, pitch, after[8]) * (command[3] / self._prior.mass)
        self._sums += dt * np.array([*lift, vx, vy, vz, command[0] - roll, command[1] - pitch])
        self._change += after - before
        self._span += dt
        if self._span > WINDOW - 1e-3:
            self._fit(self._sums / self._span, self._change / self._span)
            self._sums, self._change, self._span = np.zeros(8), np.zeros(9), 0.0

    def _fit(self, means: Array, rates: Array) -> None:
        prior, lift, velocity, tilt_error, tilt_rate = self._prior, *np.split(means, (3, 6)), rates[6:8]
        unexplained = rates[3:6] - (lift - (0, 0, GRAVITY) - prior.drag * velocity + prior.push)
        gain, drag, *push = self._forces.add(np.column_stack((lift, -velocity, np.eye(3, 2))), unexplained)
        (lag,) = self._lag.add(tilt_rate[:, None], tilt_error - prior.attitude_lag * tilt_rate)
        push_x, push_y = (
            _within(a + b, (-MAX_PUSH, MAX_PUSH)) for a, b in zip(push, prior.push, strict=False)
        )
        self.model = replace(
            prior,
            mass=prior.mass / _within(1 + gain, THRUST_GAINS),
            drag=_within(prior.drag + drag, DRAGS),
            push=(push_x, push_y, prior.push[2]),
            attitude_lag=_within(prior.attitude_lag + lag, LAGS),
        )


def thrust_direction(roll: float, pitch: float, yaw: float) -> Array:
    """R·e₃."""
    forward, right = math.cos(roll) * math.sin(pitch), math.sin(roll)
    cos, sin = math.cos(yaw), math.sin(yaw)
    return np.array(
        [forward * cos + right * sin, forward * sin - right * cos, math.cos(roll) * math.cos(pitch)]
    )


def tilt_towards(direction: Array, yaw: float) -> tuple[float, float]:
    """The roll and pitch that point the thrust along `direction` (3,), at this yaw."""
    (x, y, z), cos, sin = direction.tolist(), math.cos(yaw), math.sin(yaw)
    forward, right = x * cos + y * sin, x * sin - y * cos
    return math.atan2(right, math.hypot(forward, z)), math.atan2(forward, z)


class _Regression:
    """Discounted least squares, with a ridge that is never forgotten."""

    def __init__(self, size: int, memory: float, ridge: float) -> None:
        self._gram, self._cross = np.zeros((size, size)), np.zeros(size)
        self._forgetting, self._ridge = math.exp(-WINDOW / memory), ridge * np.eye(size)

    def add(self, inputs: Array, labels: Array) -> list[float]:
        """The weights after one window's rows."""
        self._gram = self._forgetting * self._gram + inputs.T @ inputs
        self._cross = self._forgetting * self._cross + inputs.T @ labels
        return np.linalg.solve(self._gram + self._ridge, self._cross).tolist()


def _within(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
