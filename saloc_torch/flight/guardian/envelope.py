"""The geometry of the limits: where a drone may be sent, and how fast."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saloc_torch.control.obstacles import Obstacle
from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.core.arrays import Array
from saloc_torch.flight.safety import FENCE_MARGIN, SEPARATION_MARGIN, SafetyLimits

LEASH = 0.5  # m; a reference that starts further away would be chased at full tilt
SPEED_SHARE = 0.9  # of the speed limit, for a reference
SPEED_ALLOWANCE = 0.75  # m/s beyond the limit, at which a flight is ended
BRAKING_SHARE = 0.7  # of the deceleration that a drone has, for plans to count on
LANDING_MARGIN = 0.35  # m beyond the separation, sideways, for passing the other drone's height
OBSTACLE_MARGIN = 0.1  # m, for the steps that are flown without the MPC
SLACK = 0.2  # of a radius: a landing aims this far outside it, and waits only when this far inside
LACKING_COST = 100  # m of detour that are worth 1 m of clearance
COMPASS = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(16) * math.tau / 16])


def capped(vector: Array, length: float) -> Array:
    """The vector, shortened to `length` if it is longer."""
    return vector * (length / max(math.sqrt(vector.dot(vector)), length))


class KeepOut(NamedTuple):
    """A disc of the floor on which a drone must not land."""

    centre: Array
    radius: float
    is_below: bool = True
    yields: bool = False
    """Whether it is a drone that will move out of the way."""
    travel: Array = np.zeros(2)
    """How far it will move while the landing lasts. The way there is kept clear too."""

    def nearest(self, points: Array) -> Array:
        """For each of `points` (..., 2), where on its way the centre comes nearest."""
        share = (points - self.centre) @ self.travel / max(self.travel.dot(self.travel), 1e-9)
        return self.centre + share.clip(0, 1)[..., None] * self.travel

    def covers(self, position: Array) -> bool:
        return math.dist(position[:2], self.centre) < (1 - SLACK) * self.radius


class Envelope:
    def __init__(
        self, limits: SafetyLimits, max_tilt: float, obstacles: Sequence[Obstacle] | None = None
    ) -> None:
        self.limits, self.max_tilt, self._obstacles = limits, max_tilt, obstacles or ()
        self.fence = np.array(limits.fence_low), np.array(limits.fence_high)
        self.low, self.high = self.fence[0] + FENCE_MARGIN, self.fence[1] - FENCE_MARGIN
        self.braking = BRAKING_SHARE * GRAVITY * math.tan(max_tilt)
        self.gap = limits.separation + SEPARATION_MARGIN
        self.clearance = limits.separation + LANDING_MARGIN

    def encloses(self, position: Array, floor: bool = True) -> bool:
        low, high = self.fence
        return bool((position <= high).all() and (position >= low)[: 3 if floor else 2].all())

    def inside(self, position: Array) -> Array:
        """The nearest position that a reference may take."""
        return np.minimum(np.maximum(position, self.low), self.high)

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

    def obstacles_under(self, height: float) -> list[KeepOut]:
        """Those that a drone at this height could descend on."""
        return [
            KeepOut(np.array(each.at[:2]), each.radius + OBSTACLE_MARGIN)
            for each in self._obstacles
            if len(each.at) == 2 or each.at[2] < height
        ]

    def obstacle_on(self, *corners: Array) -> Obstacle | None:
        """The first obstacle that straight lines through these positions (3,) come too near."""
        legs = [np.linspace(a, b, 2 + int(math.dist(a, b) / 0.02)) for a, b in itertools.pairwise(corners)]
        near = (each for each in self._obstacles if each.clearance(np.vstack(legs)).min() < OBSTACLE_MARGIN)
        return next(near, None)

    def landing_spot(self, wanted: Array, keep_outs: Sequence[KeepOut]) -> Array:
        """The point (2,) within the fence nearest to `wanted` (2,) that is clear of them all."""
        if all(math.dist(wanted, each.nearest(wanted)) >= each.radius for each in keep_outs):
            return wanted
        spots = np.vstack([each.nearest(wanted) + (1 + SLACK) * each.radius * COMPASS for each in keep_outs])
        spots = spots.clip(self.low[:2], self.high[:2])
        lacking = sum(
            np.maximum(each.radius - np.linalg.norm(spots - each.nearest(spots), axis=1), 0)
            for each in keep_outs
        )
        return spots[np.argmin(LACKING_COST * lacking + np.linalg.norm(spots - wanted, axis=1))]
