"""The firmware's cascade: from a position to a setpoint, and from a setpoint to four motor commands."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from saloc_torch.flight.emulator.airframe import MOTOR_SIGNS

ANGLE_GAIN, ANGLE_INTEGRAL_GAIN = 6.0, 3.0
RATE_GAINS = (7000.0, 7000.0, 7000.0)  # motor command per rad/s
RATE_DAMPING = 70.0  # motor command per rad/s²
FULL_POWER = 65535
# The firmware's default gains for holding a position.
POSITION_GAIN, HEIGHT_INTEGRAL_GAIN, MAX_SPEED = 2.0, 0.5, 1.1
TILT_GAIN, TILT_INTEGRAL_GAIN, MAX_TILT = math.radians(25), math.radians(1), math.radians(20)  # per m/s
THRUST_GAIN, THRUST_INTEGRAL_GAIN, LEAST_THRUST = 25_000, 15_000, 20_000  # per m/s


class Setpoint(NamedTuple):
    """Right-handed angles in rad, and the thrust command."""

    roll: float = 0.0
    pitch: float = 0.0
    yaw_rate: float = 0.0
    thrust: float = 0.0


class PositionController:
    """It starts from a fixed `base_thrust`, so a heavy drone sags when it takes over."""

    def __init__(self, base_thrust: float) -> None:
        self._base_thrust = base_thrust
        self.reset()

    def reset(self) -> None:
        self._height_integral, self._speed_integrals = 0.0, [0.0, 0.0, 0.0]

    def setpoint(self, goal: Sequence[float], estimate: Sequence[float], dt: float) -> Setpoint:
        cos, sin = math.cos(estimate[8]), math.sin(estimate[8])

        def ahead_left_up(x: float, y: float, z: float) -> list[float]:
            return [cos * x + sin * y, cos * y - sin * x, z]

        misses = ahead_left_up(*(wanted - at for wanted, at in zip(goal, estimate, strict=False)))
        self._height_integral += misses[2] * dt
        speeds = [POSITION_GAIN * miss for miss in misses]
        speeds[2] += HEIGHT_INTEGRAL_GAIN * self._height_integral
        errors = [_clip(s, MAX_SPEED) - v for s, v in zip(speeds, ahead_left_up(*estimate[3:6]), strict=True)]
        sums = self._speed_integrals = [
            s + e * dt for s, e in zip(self._speed_integrals, errors, strict=True)
        ]
        ahead, left = (_clip(TILT_GAIN * errors[i] + TILT_INTEGRAL_GAIN * sums[i], MAX_TILT) for i in (0, 1))
        thrust = self._base_thrust + THRUST_GAIN * errors[2] + THRUST_INTEGRAL_GAIN * sums[2]
        return Setpoint(-left, ahead, 0.0, min(max(thrust, LEAST_THRUST), FULL_POWER))


def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class Stabilizer:
    def __init__(self) -> None:
        self._yaw = 0.0
        self._integrals = [0.0, 0.0, 0.0]
        self._rates: Sequence[float] = (0.0, 0.0, 0.0)

    def motor_commands(
        self, setpoint: Setpoint, attitude: Sequence[float], rates: Sequence[float], dt: float
    ) -> list[float]:
        earlier_rates, self._rates = self._rates, tuple(rates)
        if not setpoint.thrust:  # the firmware lets go of the attitude too
            self._yaw, self._integrals = attitude[2], [0.0, 0.0, 0.0]
            return [0.0] * 4
        self._yaw += setpoint.yaw_rate * dt
        efforts = []
        for axis, wanted in enumerate((setpoint.roll, setpoint.pitch, self._yaw)):
            error = math.remainder(wanted - attitude[axis], math.tau)
            self._integrals[axis] += error * dt
            wanted_rate = ANGLE_GAIN * error + ANGLE_INTEGRAL_GAIN * self._integrals[axis]
            damping = RATE_DAMPING * (rates[axis] - earlier_rates[axis]) / dt
            efforts.append(RATE_GAINS[axis] * (wanted_rate - rates[axis]) - damping)
        roll, pitch, yaw = efforts
        commands = [setpoint.thrust + a * roll + b * pitch + c * yaw for a, b, c in MOTOR_SIGNS]
        excess = max(0, max(commands) - FULL_POWER)  # attitude comes before thrust
        return [max(0, command - excess) for command in commands]
