"""A drone or a robot whose own controller follows a velocity setpoint."""

from dataclasses import dataclass

from saloc_torch.control.vehicles.base import POSITION, VELOCITY, Scalars, Vehicle
from saloc_torch.errors import check_positive, check_switch


@dataclass(frozen=True)
class VelocityControlled(Vehicle):
    """The vehicle `velocity`. It takes a velocity along the world's axes and a yaw rate, as PX4 does.

    Its commands are named as its states are, so the cost pulls both towards the target's velocity: to keep
    pace counts as no effort.
    """

    top_speed: float = 3.0
    """In m/s, along each of x and y."""
    top_climb_rate: float = 1.5
    """In m/s, up or down."""
    top_turn_rate: float = 2.0
    """In rad/s."""
    speed_lag: float = 0.5
    """Time constant in s with which vx and vy follow their commands."""
    climb_lag: float = 0.25
    """The same for vz."""
    climbs: bool = True
    """False for a robot on the ground, which has no z and no vz."""

    def __post_init__(self) -> None:
        check_positive(**self.named_parameters)
        check_switch(climbs=self.climbs)

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        return *POSITION[: self._axes], *VELOCITY[: self._axes], "yaw"

    @property
    def commands(self) -> tuple[str, ...]:  # type: ignore[override]
        return *VELOCITY[: self._axes], "turn_rate"

    @property
    def command_bounds(self) -> tuple[tuple[float, float], ...]:  # type: ignore[override]
        speeds = (self.top_speed, self.top_speed, self.top_climb_rate)[: self._axes]
        return tuple((-top, top) for top in (*speeds, self.top_turn_rate))

    def dynamics(self, state: Scalars, command: Scalars) -> Scalars:
        velocity, lags = state[self._axes : -1], (self.speed_lag, self.speed_lag, self.climb_lag)
        acceleration = [(command[axis] - speed) / lags[axis] for axis, speed in enumerate(velocity)]
        return [*velocity, *acceleration, command[-1]]

    @property
    def _axes(self) -> int:
        return 3 if self.climbs else 2
