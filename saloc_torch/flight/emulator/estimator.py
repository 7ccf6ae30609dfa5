"""The firmware's accelerometer, and its Kalman filter when it has no deck but is sent its poses."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.flight.emulator.airframe import Airframe

ACCELEROMETER_BIAS = (0.03, -0.02, 0.03)  # m/s²
GYRO_BIAS = math.radians(0.1)  # rad/s, about the vertical
# Variances gained in a second, as the firmware assumes them.
ACCELERATION_NOISE, TILT_NOISE = np.array([2.5e-4, 2.5e-4, 1e-3]), 1e-5
LARGEST_SPEED = 10.0  # m/s; beyond it the firmware resets the filter
ACCELEROMETER_RANGE, ACCELEROMETER_CUTOFF = 24.0, math.tau * 30  # g and rad/s, as sensors_bmi088_bmp3xx.c has


class Accelerometer:
    """Along the upward axis, behind the firmware's Butterworth filter of second order."""

    def __init__(self, airframe: Airframe, dt: float) -> None:
        self._airframe, self._dt, self._velocity = airframe, dt, tuple(airframe.velocity)
        self.lift, self._slope = 1.0, 0.0
        self.bias = ACCELEROMETER_BIAS[2] / GRAVITY

    def step(self) -> None:
        felt = self._airframe.lift_felt(self._velocity, self._dt) + self.bias
        felt, turn = (
            min(max(felt, -ACCELEROMETER_RANGE), ACCELEROMETER_RANGE),
            ACCELEROMETER_CUTOFF * self._dt,
        )
        self._velocity = tuple(self._airframe.velocity)
        self._slope = (self._slope + turn * (felt - self.lift)) / (1 + math.sqrt(2) * turn)
        self.lift += turn * self._slope


class InertialEstimator:
    """Along each axis it tracks position, velocity and the false acceleration of a wrong tilt."""

    def __init__(self, airframe: Airframe, parameters: Mapping[str, float], dt: float) -> None:
        self._airframe, self._parameters, self._dt = airframe, parameters, dt
        self._true_velocity = np.array(airframe.velocity)
        self._transition = np.array([[1, dt, 0], [0, 1, dt], [0, 0, 1]])
        self._noise = np.zeros((3, 3, 3))
        self._noise[:, 1, 1], self._noise[:2, 2, 2] = dt * ACCELERATION_NOISE, dt * TILT_NOISE * GRAVITY**2
        self.reset()

    def reset(self) -> None:
        self._state = np.zeros((3, 3))
        self._state[:, 0] = [self._parameters[f"kalman.initial{axis}"] for axis in "XYZ"]
        self._covariance = np.array([np.diag(each) for each in ((1e4, 1e-4, 0.01),) * 2 + ((1, 1e-4, 0),)])
        self._yaw_error = self._parameters["kalman.initialYaw"] - self._airframe.attitude[2]

    @property
    def variance(self) -> float:
        return float(self._covariance[:, 1, 1].max())

    def estimate(self) -> list[float]:
        roll, pitch, yaw = self._airframe.attitude
        return [*self._state[:, :2].T.ravel().tolist(), roll, pitch, _wrapped(yaw + self._yaw_error)]

    def predict(self) -> None:
        velocity = np.array(self._airframe.velocity)
        x, y, z = velocity - self._true_velocity + np.multiply(ACCELEROMETER_BIAS, self._dt)
        self._true_velocity = velocity
        self._yaw_error += GYRO_BIAS * self._dt
        # With a wrong heading, it feels each push come from the wrong side.
        cos, sin = math.cos(self._yaw_error), math.sin(self._yaw_error)
        self._state = self._state @ self._transition.T
        self._state[:, 1] += (cos * x - sin * y, sin * x + cos * y, z)
        self._covariance = self._transition @ self._covariance @ self._transition.T + self._noise
        if not np.abs(self._state[:, 1]).max() < LARGEST_SPEED:
            self.reset()

    def correct(self, position: Sequence[float], quaternion: Sequence[float] = ()) -> None:
        """Take a position, and perhaps an orientation as x, y, z, w. Only its heading counts here."""
        column = self._covariance[:, :, 0]
        gain = column / (column[:, :1] + max(self._parameters["locSrv.extPosStdDev"], 1e-4) ** 2)
        self._state += gain * (position - self._state[:, 0])[:, None]
        self._covariance = self._covariance - gain[:, :, None] * column[:, None, :]
        if quaternion:
            x, y, z, w = quaternion
            heading = math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
            trust = math.sqrt(TILT_NOISE / 100) / max(self._parameters["locSrv.extQuatStdDev"], 1e-3)
            self._yaw_error += trust * _wrapped(heading - self._airframe.attitude[2] - self._yaw_error)


def _wrapped(angle: float) -> float:
    return math.remainder(angle, math.tau)
