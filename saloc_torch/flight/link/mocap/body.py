"""One rigid body, as far as the cameras can be believed."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array

FIT_SPAN = 0.06  # seconds of poses that give the velocity
FASTEST, SLACK = 8.0, 0.1  # m/s and m; a longer step between two frames is a jump
LONGEST_STEP = 0.2  # seconds; after a longer gap, it may turn up anywhere
LONGEST_ASTRAY = 3.0  # seconds; by then a flight is landing, and the new place is taken for the true one
MOVING = 0.1  # m/s
HISTORY = 1000  # poses


class Pose(NamedTuple):
    time: float
    position: Array
    quaternion: Array
    """As x, y, z, w."""

    @property
    def attitude(self) -> tuple[float, float, float]:
        """Right-handed roll, pitch and yaw."""
        x, y, z, w = self.quaternion.tolist()
        return (
            math.atan2(2 * (w * x + y * z), 1 - 2 * (x * x + y * y)),
            math.asin(min(max(2 * (w * y - z * x), -1), 1)),
            math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z)),
        )

    @property
    def tilt(self) -> float:
        x, y, _, _ = self.quaternion.tolist()
        return math.acos(max(1 - 2 * (x * x + y * y), -1))


def parse_pose(time: float, numbers: Sequence[float], up: str) -> Pose | None:
    """A streamed position and quaternion in our frame, or None if they are no pose."""
    x, y, z, i, j, k, w = numbers
    length = math.hypot(i, j, k, w)
    if not (math.isfinite(x + y + z) and 0.5 < length < 2):
        return None
    if up == "y":
        y, z, j, k = -z, y, -k, j
    return Pose(time, np.array([x, y, z]), np.array([i, j, k, w]) / length)


class Body:
    """A pose is not believed if it repeats the last one of a moving body, or has jumped to another place.

    Servers repeat the pose of a body that they have lost, and mistake one body for another like it.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.poses: deque[Pose] = deque(maxlen=HISTORY)
        """Those that were believed. Another thread appends to it, so copy it to go through it."""
        self.velocity = np.zeros(3)
        self.is_still: bool | None = None
        """Whether it may repeat its pose. With None, it may if it was at rest."""
        self.complaint = "is hidden"
        """What is wrong with it, if its poses have stopped."""
        self._streamed: deque[Pose] = deque(maxlen=2)
        self._is_astray = False

    def take(self, pose: Pose | None, others: Iterable[Pose] = ()) -> bool:
        """Whether this frame's pose of it is believed. `others` are the other bodies in the frame before."""
        if pose is None:
            self.complaint = "is hidden"
            return False
        if self._streamed:
            # After a hold-up, a late frame and a new one come together, so count from the frame before.
            step, span = (
                math.dist(pose.position, self._streamed[-1].position),
                pose.time - self._streamed[0].time,
            )
            if step == 0 and not (self.is_slow if self.is_still is None else self.is_still):
                self.complaint = "is frozen"
                return False
            if span > LONGEST_STEP or self.age(pose.time) > LONGEST_ASTRAY or len(self._streamed) == 1:
                self._is_astray = False
            elif step > SLACK + FASTEST * span or (
                # Across a gap, a swap with a near body is no faster than flight.
                step > SLACK and any(math.dist(pose.position, other.position) < step / 2 for other in others)
            ):
                self._is_astray = not self._could_be_at(pose)
        self._streamed.append(pose)
        if self._is_astray:
            self.complaint = "has jumped to another place"
            return False
        self.poses.append(pose)
        self.velocity = self._fitted_velocity()
        return True

    @property
    def is_slow(self) -> bool:
        return math.hypot(*self.velocity) <= MOVING

    def age(self, now: float) -> float:
        return now - self.poses[-1].time if self.poses else math.inf

    def _could_be_at(self, pose: Pose) -> bool:
        last = self.poses[-1]
        age = pose.time - last.time
        return math.dist(pose.position, last.position + age * self.velocity) < SLACK + FASTEST / 4 * age

    def _fitted_velocity(self) -> Array:
        newest = self.poses[-1]
        for earlier in reversed(self.poses):
            if (span := newest.time - earlier.time) >= FIT_SPAN:
                return (newest.position - earlier.position) / span
        return np.zeros(3)
