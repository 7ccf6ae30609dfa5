"""The geometry of the limits: where a drone may be sent, and how fast."""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.flight.safety import FENCE_MARGIN, SEPARATION_MARGIN, SafetyLimits

LEASH = 0.5  # m; a reference that starts further away would be chased at full tilt
SPEED_SHARE = 0.9  # of the speed limit, for a reference
REACTION_TIME = 0.2  # seconds before braking takes hold
LANDING_MARGIN = 0.35  # m beyond the separation, sideways, for passing the other drone's height
COMPASS = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(16) * math.tau / 16])


def capped(vector: Array, length: float) -> Array:
    """The vector, shortened to `length` if it is longer."""
    return vector * (length / max(math.sqrt(vector.dot(vector)), length))


class Envelope:
    def __init__(self, limits: SafetyLimits, max_tilt: float) -> None:
        self.limits, self.max_tilt = limits, max_tilt
        self.fence = np.array(limits.fence_low), np.array(limits.fence_high)
        self.low, self.high = self.fence[0] + FENCE_MARGIN, self.fence[1] - FENCE_MARGIN
        self.braking = 0.7 * GRAVITY * math.tan(max_tilt)
        self.gap = limits.separation + SEPARATION_MARGIN
        self.clearance = limits.separation + LANDING_MARGIN

    def encloses(self, position: Array, floor: bool = True) -> bool:
        low, high = self.fence
        return bool((position <= high).all() and (position >= low)[: 3 if floor else 2].all())

    def inside(self, position: Array) -> Array:
        """The nearest position that a reference may take."""
        return np.minimum(np.maximum(position, self.low), self.high)

    def must_brake(self, state: Array) -> bool:
        """Whether the drone is too fast, or can only just stop within the fence."""
        speed = math.hypot(*state[3:6])
        stop = state[:3] + state[3:6] * (REACTION_TIME + speed / (2 * self.braking))
        return speed > self.limits.max_speed or not self.encloses(stop)

    def confined(self, reference: Array, position: Array, step: float, low: Array, high: Array) -> Array:
        """A finite reference (n, 6), brought between two paths (n, 3) and within the speed limit."""
        speed = SPEED_SHARE * self.limits.max_speed
        path = np.minimum(np.maximum(reference[:, :3], low), high)
        longest = np.linalg.norm(np.diff(path, axis=0), axis=1).max()
        if math.dist(path[0], position) > LEASH or longest > speed * step:
            path[0] = position + capped(path[0] - position, LEASH)
            for k in range(1, len(path)):
                path[k] = path[k - 1] + capped(path[k] - path[k - 1], speed * step)
            path[:, 2] = path[:, 2].clip(low[:, 2], high[:, 2])  # separation comes before speed
        elif (path == reference[:, :3]).all() and np.abs(reference[:, 3:]).max() <= speed:
            return reference
        strides = np.diff(path, axis=0)
        # A step that ends on a bound moves as the bound does, or its velocity would pull the drone through.
        strides = np.where(path[1:] <= low[1:], np.maximum(strides, np.diff(low, axis=0)), strides)
        strides = np.where(path[1:] >= high[1:], np.minimum(strides, np.diff(high, axis=0)), strides)
        velocities = strides / step
        return np.column_stack((path, np.vstack((velocities, velocities[-1]))))

    def landing_spot(self, wanted: Array, other: Array) -> Array:
        """The point (2,) within the fence nearest to `wanted` (2,) that is clear of the other drone."""
        if math.dist(wanted, other[:2]) >= self.clearance:
            return wanted
        spots = (other[:2] + 1.2 * self.clearance * COMPASS).clip(self.low[:2], self.high[:2])
        lacking = np.maximum(self.clearance - np.linalg.norm(spots - other[:2], axis=1), 0)
        return spots[np.argmin(100 * lacking + np.linalg.norm(spots - wanted, axis=1))]
