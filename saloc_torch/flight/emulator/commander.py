"""Who gives the setpoint: the host, packet by packet, or the firmware's own high-level planner."""

import errno
import math
from collections.abc import Sequence
from typing import NamedTuple

from saloc_torch.flight.emulator.stabilizer import PositionController, Setpoint
from saloc_torch.flight.profiles import LEAST_COMMAND, MOST_COMMAND

HIGH_LEVEL_PRIORITY, HOST_PRIORITY = 1, 2
WRONG_STATE = 1  # the planner's answer to a take-off in flight, or to a second landing


class Climb(NamedTuple):
    """A vertical move from rest to rest, along the firmware's polynomial of degree 7."""

    origin: Sequence[float]
    height: float
    start: float
    duration: float
    is_landing: bool

    def position(self, time: float) -> tuple[float, float, float]:
        s = min((time - self.start) / self.duration, 1) if self.duration > 0 else 1
        x, y, z = self.origin
        return x, y, z + (self.height - z) * s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3)


class Commander:
    def __init__(self, base_thrust: float) -> None:
        self.priority = HIGH_LEVEL_PRIORITY
        self.setpoint, self.setpoint_time = Setpoint(), 0.0
        self.plan: Climb | None = None
        self._time, self._blocked, self._thrust_locked = 0.0, True, True
        self._controller = PositionController(base_thrust)

    def receive(self, setpoint: Setpoint) -> None:
        """A setpoint from the host. It stops the planner, and outranks it until `relax`."""
        if setpoint.thrust == 0:
            self._thrust_locked = False
        idle = self._thrust_locked or setpoint.thrust < LEAST_COMMAND
        self.setpoint = setpoint._replace(thrust=0 if idle else min(setpoint.thrust, MOST_COMMAND))
        self.setpoint_time, self.priority, self.plan = self._time, HOST_PRIORITY, None

    def relax(self) -> None:
        self.priority = HIGH_LEVEL_PRIORITY

    def climb(self, position: Sequence[float], height: float, duration: float, is_landing: bool) -> int:
        """Plan a take-off or a landing, and give the firmware's error code."""
        if self._blocked:
            return errno.EBUSY
        if self.plan and (self.plan.is_landing or not is_landing):
            return WRONG_STATE
        if not math.isfinite(height + duration):
            return errno.EINVAL
        origin = self.plan.position(self._time) if self.plan else position
        self.plan = Climb(origin, height, self._time, duration, is_landing)
        return 0

    def step(self, time: float, can_fly: bool, estimate: Sequence[float]) -> None:
        """`estimate` is read only while there is a plan."""
        dt, self._time, self._blocked, plan = time - self._time, time, not can_fly, self.plan
        # A landing ends by the clock, wherever the drone then is.
        if plan and (not can_fly or (plan.is_landing and time >= plan.start + plan.duration)):
            self.plan = plan = None
        if plan is None:
            self._controller.reset()
        if can_fly and self.priority == HIGH_LEVEL_PRIORITY:
            # A stopped planner asks for no thrust.
            self.setpoint = (
                self._controller.setpoint(plan.position(time), estimate, dt) if plan else Setpoint()
            )
            self.setpoint_time = time
