"""Flying to a point with no MPC and no predictor, so that it works when they do not."""

import math

import numpy as np

from saloc_torch.control.learning.model_error import tilt_towards
from saloc_torch.control.vehicles.crazyflie import GRAVITY, DroneModel
from saloc_torch.core.arrays import Array
from saloc_torch.flight.guardian.envelope import capped

STIFFNESS = np.array([4.0, 4.0, 10.0])  # 1/s²
DAMPING = np.array([3.2, 3.2, 5.0])  # 1/s
TILT_LEAD = 0.6  # of the tilt still to go; it shortens the attitude lag, which would make the drone swing
MAX_CLIMB = 4.0  # m/s², up or down
APPROACH_RATE, EASING_RATE = 2.0, 6.0  # 1/s, of a waypoint's position and velocity
GENTLE = 0.8  # m/s², at which a waypoint speeds up
# In a fade the drone keeps its last thrust. After 1.5 s of this acceleration, it still lands softly.
SAFE_SINKING = 0.25  # m/s²


class Waypoint:
    """A point that starts with the drone's own motion, and moves smoothly from there."""

    def __init__(self, state: Array, braking: float) -> None:
        self.position, self.velocity, self.acceleration = state[:3].copy(), state[3:6].copy(), np.zeros(3)
        self.yaw, self._braking = float(state[8]), braking

    def velocity_towards(self, goal: Array, speed: float) -> Array:
        return capped(APPROACH_RATE * (goal - self.position), speed)

    def advance(self, velocity: Array, dt: float, sinking: float = math.inf) -> None:
        """Ease towards this velocity for `dt` seconds, with at most `sinking` of downward acceleration."""
        change = velocity - self.velocity
        limit = self._braking if change.dot(self.velocity) < 0 else min(GENTLE, self._braking)
        self.acceleration = capped(EASING_RATE * change, limit)
        self.acceleration[2] = max(self.acceleration[2], -sinking)
        self.velocity += dt * self.acceleration
        self.position += dt * self.velocity


def steer(state: Array, waypoint: Waypoint, model: DroneModel, max_tilt: float) -> Array:
    """The command (4,) of a PD law on the learned model."""
    wanted = STIFFNESS * (waypoint.position - state[:3]) + DAMPING * (waypoint.velocity - state[3:6])
    wanted += waypoint.acceleration + model.drag * state[3:6] - model.push
    wanted[2] = GRAVITY + min(max(wanted[2], -MAX_CLIMB), MAX_CLIMB)
    wanted[:2] = capped(wanted[:2], wanted[2] * math.tan(max_tilt))
    tilt = np.array(tilt_towards(wanted, state[8]))
    roll, pitch = capped(tilt + TILT_LEAD * (tilt - state[6:8]), max_tilt)
    upright = max(math.cos(state[6]) * math.cos(state[7]), 0.7)
    return np.array([roll, pitch, waypoint.yaw, model.mass * wanted[2] / upright])
