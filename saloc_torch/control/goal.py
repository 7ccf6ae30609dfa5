"""From the path that the pursuer should take to the states and commands that the cost pulls it towards."""

from collections.abc import Sequence

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.driving import footprints, headings
from saloc_torch.control.namespace import Values, bearing, direction, length, like, namespace, wrapped
from saloc_torch.control.obstacles import Obstacle
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import POSITION, VELOCITY

FACING_TIME = 0.25  # seconds in which a turn to face the target is meant to end
FASTEST_TURN = 2.5  # rad/s
NEAREST_FACED = 0.05  # metres; nearer than this, the bearing is mostly noise


class Goal:
    """Maps a state (..., n), a reference and the target's path (..., N + 1, 6) to nodes (..., N + 1, n + m).

    A node is a state and a command. Those that `Vehicle` gives no meaning are 0: add the rest command.
    """

    def __init__(self, problem: MPCProblem) -> None:
        self._problem, vehicle = problem, problem.pursuer
        names = np.array([*vehicle.states, *vehicle.commands])
        self._times: Array = problem.step * np.arange(problem.horizon + 1, dtype=np.float64)
        self._motion = np.array([names == name for name in (*POSITION, *VELOCITY)], dtype=float)
        self._yaw, self._speed = ((names == name).astype(float) for name in ("yaw", "speed"))
        self._ahead = min(problem.horizon, max(1, round(FACING_TIME / problem.step)))
        # A command leads the state that it moves by that state's lag.
        lag = getattr(vehicle, "attitude_lag", problem.step) * (np.arange(len(names)) >= len(vehicle.states))
        self._turning = np.minimum(self._times[:, None] + lag, 2 * FACING_TIME) * self._yaw
        self.move(problem.obstacles or ())

    def move(self, obstacles: Sequence[Obstacle]) -> None:
        """Steer a nonholonomic vehicle round these from now on."""
        self._discs = footprints(obstacles if self._problem.pursuer.nonholonomic else ())

    def __call__(self, state: Values, reference: Values, target: Values | None = None) -> Values:
        if self._problem.walls_low:
            reference = self._indoors(reference)
        if self._problem.leash:
            reference = self._leashed(state, reference, self._problem.leash)
        nodes, vehicle = reference @ like(state, self._motion), self._problem.pursuer
        if not self._problem.turns:
            return nodes
        position, yaw = state[..., None, :2], state[..., vehicle.states.index("yaw"), None]
        if vehicle.nonholonomic:
            faced = target[..., :1, :2] if self._problem.follow.face and target is not None else None
            heading = headings(position, yaw, reference, faced, self._times, self._discs, vehicle.reverses)
            speed = (reference[..., 3:5] * direction(heading)).sum(-1)
            nodes = nodes + speed[..., None] * like(state, self._speed)
            return nodes + heading[..., None] * like(state, self._yaw)
        nodes = nodes + yaw[..., None] * like(state, self._yaw)
        if target is None:
            return nodes
        # Facing the target as it will be seen shortly leads a steady turn, and averages noise.
        moved = reference[..., self._ahead, None, :2] - reference[..., :1, :2]
        sight = target[..., self._ahead, None, :2] - position - moved + NEAREST_FACED * direction(yaw)
        rate = (wrapped(bearing(sight) - yaw) / FACING_TIME).clip(-FASTEST_TURN, FASTEST_TURN)
        return nodes + rate[..., None] * like(state, self._turning)

    def _indoors(self, reference: Values) -> Values:
        """One that ran on beyond a wall would have the pursuer rush at that, and brake at the last moment."""
        low, high = like(
            reference, np.array((self._problem.walls_low, self._problem.walls_high), dtype=float)
        )
        positions = reference[..., :3].clip(low, high)
        velocities = reference[..., 3:] * (positions == reference[..., :3])
        return namespace(reference).concatenate((positions, velocities), -1)

    def _leashed(self, state: Values, reference: Values, leash: float) -> Values:
        """The reference, moved as a whole to start within the leash, sideways and upwards apart."""
        gap = reference[..., :1, :3] - self._problem.pursuer.in_space(state)[..., None, :3]
        sideways = gap[..., :2] * (1 - leash / length(gap[..., :2])).clip(min=0)[..., None]
        upwards = gap[..., 2:] - gap[..., 2:].clip(-leash, leash)
        return reference - namespace(state).concatenate((sideways, upwards, 0 * gap), -1)
