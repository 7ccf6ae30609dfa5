"""A ground robot on two wheels."""

from dataclasses import dataclass

import numpy as np

from saloc_torch.control.vehicles.base import Scalars, Vehicle
from saloc_torch.errors import check_positive, check_switch


@dataclass(frozen=True)
class Unicycle(Vehicle):
    """The vehicle `unicycle`. It takes a forward speed and a turn rate, as in ROS's `cmd_vel`.

    >>> Unicycle(top_speed=0.5).command_bounds[0]
    (-0.5, 0.5)
    """

    states = ("x", "y", "yaw", "speed")
    commands = ("speed", "turn_rate")
    nonholonomic = True

    top_speed: float = 1.5
    """In m/s, forwards or backwards."""
    top_turn_rate: float = 3.0
    """In rad/s."""
    speed_lag: float = 0.2
    """Time constant in s with which the speed follows its command."""
    reverses: bool = True
    """False for a robot that must not drive backwards, as when it has no sensor behind."""

    def __post_init__(self) -> None:
        check_positive(**self.named_parameters)
        check_switch(reverses=self.reverses)

    @property
    def command_bounds(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        slowest = -self.top_speed if self.reverses else 0.0
        return (slowest, self.top_speed), (-self.top_turn_rate, self.top_turn_rate)

    def command_units(self) -> tuple[float, float]:
        return self.top_speed, self.top_turn_rate

    def dynamics(self, state: Scalars, command: Scalars) -> Scalars:
        _, _, yaw, speed = state
        wanted_speed, turn_rate = command
        return [speed * np.cos(yaw), speed * np.sin(yaw), turn_rate, (wanted_speed - speed) / self.speed_lag]
