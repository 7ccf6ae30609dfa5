"""The setpoints that a drone can survive, given that any one may be the last that it hears for a while.

Along each axis, the drone keeps the setpoint's acceleration through a fade, then brakes. It must stop
within the fence, and stay under the speed at which a flight is ended.
"""

import math

import numpy as np

from saloc_torch.control.learning.model_error import thrust_direction, tilt_towards
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import GRAVITY, DroneModel
from saloc_torch.core.arrays import Array
from saloc_torch.flight.guardian.envelope import BRAKING_SHARE, SPEED_ALLOWANCE, Envelope

SHORT_FADE = 0.5  # seconds for which the firmware keeps a setpoint before it levels the drone
CATCHING_UP = 0.2  # seconds after a fade, in which the states that it held up arrive
HELD = SHORT_FADE + CATCHING_UP
# Of the weight. With no thrust the firmware lets go of the attitude, and with little it stops a motor.
LEAST_LIFT = 0.5
SINKING_LIFT = 0.95  # a higher `min_thrust`, on a drone that is lighter than was thought, would keep it up
SOFT_TOUCHDOWN = 0.8  # m/s
LEAST_ROOM = 0.01  # m, for a drone that is at the fence or past it
LEAST_BRAKING = 0.3  # m/s², for a drone that can hardly lift itself


def most_acceleration(room: float, speed: float, braking: float) -> float:
    """Towards a wall that is `room` away, the most that can be held for HELD seconds before braking.

    >>> round(most_acceleration(room=0.95, speed=1.0, braking=2.0), 9)  # 0.7 m coasting, 0.25 m braking
    0.0
    """
    room = max(room, LEAST_ROOM)
    if (spare := room - speed * HELD / 2) < 0:
        return -(speed**2) / (2 * room)  # it must turn round while the setpoint is held
    half = braking * HELD / 2
    final_speed = math.sqrt(half**2 + 2 * braking * spare) - half
    return (final_speed - speed) / HELD


class SetpointLimits:
    """For a drone in the air with this state (9,). With a `ground`, it may touch that softly."""

    def __init__(
        self,
        state: Array,
        model: DroneModel,
        problem: MPCProblem,
        envelope: Envelope,
        ground: float | None = None,
    ) -> None:
        self._state, self._model, self._problem = state, model, problem
        self._least = min(max(LEAST_LIFT * GRAVITY, problem.min_thrust / model.mass), SINKING_LIFT * GRAVITY)
        self._most = max(problem.max_thrust / model.mass, self._least)
        unpowered = np.array(model.push) - (0, 0, GRAVITY)
        # A new tilt takes hold one attitude lag from now.
        lag = np.array([model.attitude_lag, model.attitude_lag, 0.0])
        velocity = state[3:6] + lag * (GRAVITY * thrust_direction(*state[6:9]) + unpowered)
        position = state[:3] + lag * (state[3:6] + velocity) / 2
        below, above = (position - envelope.fence[0]).tolist(), (envelope.fence[1] - position).tolist()
        if ground is not None:
            below[2] = state[2] - ground
        rising = max(BRAKING_SHARE * (self._most - GRAVITY), LEAST_BRAKING)
        sinking = max(BRAKING_SHARE * (GRAVITY - self._least), LEAST_BRAKING)
        brakes = (envelope.braking,) * 2, (envelope.braking,) * 2, (rising, sinking)
        spare = (envelope.limits.max_speed + SPEED_ALLOWANCE) ** 2 - velocity.dot(velocity)
        low, high = [], []
        for axis, speed in enumerate(velocity.tolist()):
            fastest = math.sqrt(max(spare + speed**2, 0))
            down = most_acceleration(below[axis], -speed, brakes[axis][0])
            if axis == 2 and ground is not None:
                down = max(down, (SOFT_TOUCHDOWN + speed) / HELD)
            up = most_acceleration(above[axis], speed, brakes[axis][1])
            low.append(-min(down, (fastest + speed) / HELD))
            high.append(max(min(up, (fastest - speed) / HELD), low[-1]))  # the floor comes before the ceiling
        tilted = self._most * math.sin(problem.max_tilt) * math.sqrt(2)
        possible = (-tilted, -tilted, self._least), (tilted, tilted, self._most)
        self._low, self._high = (np.array([low, high]) - unpowered).clip(*possible)
        """The least and the most thrust per mass, along x, y and z."""
        self._steady = -unpowered

    def apply(self, command: Array) -> Array:
        """The command (4,), or the nearest one that is survivable."""
        roll, pitch, yaw, thrust = command.tolist()
        heading, mass = self._state[8], self._model.mass
        wanted = thrust_direction(roll, pitch, heading) * (thrust / mass)
        lift = np.minimum(np.maximum(wanted, self._low), self._high)
        if (lift == wanted).all():
            return command
        if (sideways := math.hypot(*lift[:2])) > (spare := math.sqrt(self._most**2 - lift[2] ** 2)):
            lift[:2] *= spare / sideways  # height comes first
        return np.array([*tilt_towards(lift, heading), yaw, mass * math.hypot(*lift)])

    def for_plan(self) -> tuple[Array, Array]:
        """The same limits as bounds (horizon, 4) on the MPC's commands.

        Braking that is due now binds only the first step. The bounds on a drone that is turned against the
        fence are wider than the limits, and `apply` trims the rest.
        """
        roll, pitch, yaw = self._state[6:9].tolist()
        low = np.array([self._low, np.minimum(self._low, self._steady)])
        high = np.array([self._high, np.maximum(self._high, self._steady)])
        cos, sin, upright = math.cos(yaw), math.sin(yaw), max(math.cos(roll) * math.cos(pitch), 0.5)
        right_and_forward = np.array([[sin, cos], [-cos, sin]])
        middle = (high + low)[:, :2] / 2 @ right_and_forward
        reach = (high - low)[:, :2] / 2 @ np.abs(right_and_forward)
        bounds = np.empty((2, 2, 4))
        bounds[..., :2] = np.arctan(np.array([middle - reach, middle + reach]) / GRAVITY)
        bounds[..., 2] = [[-math.inf], [math.inf]]
        bounds[..., 3] = self._model.mass * np.array([low[:, 2], high[:, 2] / upright])
        lowest, highest = bounds.repeat([1, self._problem.horizon - 1], axis=1)
        return lowest, highest

    def within_reach(self, reference: Array, lead: float) -> Array:
        """A reference (horizon + 1, 6) that began `lead` seconds ago, with heights that the limits allow.

        An MPC whose thrust is at a bound would tilt to and fro to make up the rest.
        """
        (height, climb), steady = self._state[2:6:3], self._steady[2]
        times = self._problem.step * np.arange(len(reference)) - lead
        lowest, highest = (
            np.column_stack((height + (climb + rate * times / 2) * times, climb + rate * times))
            for rate in (min(self._low[2] - steady, 0), max(self._high[2] - steady, 0))
        )
        reference = reference.copy()
        reference[:, 2::3] = reference[:, 2::3].clip(lowest, highest)
        return reference
