"""A rigid body on four lagging motors, over a floor. It shares nothing with the MPC's model."""

import math
from collections.abc import Sequence

from saloc_torch.control.vehicles.crazyflie import GRAVITY

ARM = 0.0325  # m from the centre to a motor, along each body axis
GYRATION = (5.9e-4, 5.9e-4, 1.05e-3)  # inertia per mass, m²
YAW_TORQUE = 0.006  # N·m per N of thrust
MOTOR_LAG = 0.035  # s
ROTOR_DRAG = (0.25, 0.25, 0.18)  # 1/s along the body axes, at hover thrust
FRAME_DRAG = 0.03  # 1/m
STOPPED = 1e-6  # N from a motor
# The sign of each motor's roll, pitch and yaw torque.
MOTOR_SIGNS = ((-1, -1, -1), (-1, 1, 1), (1, 1, -1), (1, -1, 1))


class Airframe:
    """The true state. Plain floats, which are many times faster than arrays this small."""

    def __init__(self, mass: float, position: Sequence[float], yaw: float) -> None:
        self.mass = mass
        self.position = list(position)
        self.velocity = [0.0, 0.0, 0.0]
        self._turn_to(math.cos(yaw / 2), 0.0, 0.0, math.sin(yaw / 2))
        self.rates = [0.0, 0.0, 0.0]
        self.thrusts = [0.0] * 4
        self.hardest_impact = 0.0
        """The highest speed at which it has met the floor, in m/s."""

    @property
    def uprightness(self) -> float:
        """The cosine of the tilt."""
        return self._rotation[2][2]

    def lift_felt(self, earlier_velocity: Sequence[float], dt: float) -> float:
        """What an accelerometer along its upward axis felt over the last step, in g."""
        x, y, z = ((now - before) / dt for now, before in zip(self.velocity, earlier_velocity, strict=True))
        (_, _, xz), (_, _, yz), (_, _, zz) = self._rotation
        return (x * xz + y * yz + (z + GRAVITY) * zz) / GRAVITY

    def step(self, wanted_thrusts: Sequence[float], wind: Sequence[float], dt: float) -> None:
        if self.position[2] == 0 and max(*wanted_thrusts, *self.thrusts) < STOPPED:
            return
        response = 1 - math.exp(-dt / MOTOR_LAG)
        self.thrusts = [f + response * (w - f) for f, w in zip(self.thrusts, wanted_thrusts, strict=True)]
        self._translate(wind, dt)
        if self.position[2] > 0:
            self._rotate(dt)
        else:
            self._rest_on_floor()

    def _translate(self, wind: Sequence[float], dt: float) -> None:
        rotation = self._rotation
        air = [v - w for v, w in zip(self.velocity, wind, strict=True)]
        lift = sum(self.thrusts) / self.mass
        spin, frame = math.sqrt(lift / GRAVITY), FRAME_DRAG * math.hypot(*air)
        body = [
            -(drag * spin + frame) * (x * air[0] + y * air[1] + z * air[2])
            for drag, x, y, z in zip(ROTOR_DRAG, *rotation, strict=True)
        ]
        body[2] += lift
        for axis, (x, y, z) in enumerate(rotation):
            self.velocity[axis] += dt * (x * body[0] + y * body[1] + z * body[2] - GRAVITY * (axis == 2))
            if self.position[2] > 0 or axis == 2:
                self.position[axis] += dt * self.velocity[axis]

    def _rotate(self, dt: float) -> None:
        (p, q, r), (jx, jy, jz) = self.rates, GYRATION
        roll = pitch = yaw = 0.0
        for thrust, (a, b, c) in zip(self.thrusts, MOTOR_SIGNS, strict=True):
            roll, pitch, yaw = roll + a * thrust, pitch + b * thrust, yaw + c * thrust
        self.rates = p, q, r = [
            p + dt * (ARM * roll / self.mass - (jz - jy) * q * r) / jx,
            q + dt * (ARM * pitch / self.mass - (jx - jz) * p * r) / jy,
            r + dt * YAW_TORQUE * yaw / self.mass / jz,
        ]
        (w, x, y, z), h = self.quaternion, dt / 2
        turned = (
            w - h * (x * p + y * q + z * r),
            x + h * (w * p + y * r - z * q),
            y + h * (w * q + z * p - x * r),
            z + h * (w * r + x * q - y * p),
        )
        norm = math.hypot(*turned)
        self._turn_to(*[part / norm for part in turned])

    def _rest_on_floor(self) -> None:
        self.hardest_impact = max(self.hardest_impact, math.hypot(*self.velocity))
        self.position[2] = 0.0
        self.velocity, self.rates = [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]
        yaw = self.attitude[2]
        cos, sin = math.cos(yaw / 2), math.sin(yaw / 2)
        self._turn_to(*((cos, 0.0, 0.0, sin) if self.uprightness > 0 else (0.0, cos, sin, 0.0)))

    def _turn_to(self, w: float, x: float, y: float, z: float) -> None:
        self.quaternion = w, x, y, z
        self._rotation = (xx, _, _), (yx, _, _), (zx, zy, zz) = (
            (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
            (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
            (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
        )
        self.attitude = math.atan2(zy, zz), -math.asin(max(-1, min(1, zx))), math.atan2(yx, xx)
        """Right-handed roll, pitch and yaw."""
