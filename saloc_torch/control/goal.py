"""From the path that the pursuer should take to the states and commands that the cost pulls it towards."""

import math

import numpy as np

from saloc_torch.control.constraints import Surroundings
from saloc_torch.control.namespace import Values, bearing, chosen, direction, length, like, namespace, wrapped
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.regions import FAR
from saloc_torch.control.vehicles.base import POSITION, VELOCITY
from saloc_torch.core.arrays import Array

FACING_TIME = 0.25  # seconds in which a turn to face the target is meant to end
FASTEST_TURN = 2.5  # rad/s
NEAREST_FACED = 0.05  # metres; nearer than this, the bearing is mostly noise
CLOSING_RATE = 2.0  # 1/s at which it is aimed to close its error
STEADYING_SPEED = 0.2  # m/s; well below it, the vehicle keeps its heading rather than chase noise
BERTH = 0.08  # metres outside an obstacle or a body that a pursuer is aimed


class Goal:
    """Maps states (R, n), references (R, N + 1, 6) and their surroundings to nodes (R, N + 1, n + m).

    A node is a state and a command. Those that `Vehicle` gives no meaning are 0: add the rest command.
    """

    def __init__(self, problem: MPCProblem) -> None:
        self._problem, vehicle = problem, problem.pursuer
        names = np.array([*vehicle.states, *vehicle.commands])
        self._times = problem.times
        self._motion = np.array([names == name for name in (*POSITION, *VELOCITY)], dtype=float)
        self._yaw, self._speed = ((names == name).astype(float) for name in ("yaw", "speed"))
        self._ahead = min(problem.horizon, max(1, round(FACING_TIME / problem.step)))
        # A command leads the state that it moves by that state's lag.
        lag = getattr(vehicle, "attitude_lag", problem.step) * (np.arange(len(names)) >= len(vehicle.states))
        self._turning = np.minimum(self._times[:, None] + lag, 2 * FACING_TIME) * self._yaw

    def __call__(self, state: Values, reference: Values, around: Surroundings) -> Values:
        target = around.target
        if self._problem.walls_low:
            reference = self._indoors(reference)
        if around.bodies:
            reference = self._round_bodies(state, reference, around.bodies)
        if self._problem.leash:
            reference = self._leashed(state, reference, self._problem.leash)
        nodes, vehicle = reference @ like(state, self._motion), self._problem.pursuer
        if not self._problem.turns:
            return nodes
        position, yaw = state[..., None, :2], state[..., vehicle.states.index("yaw"), None]
        if vehicle.nonholonomic:
            heading = self._headings(position, yaw, reference, around)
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
        return nodes + chosen(around.seen, rate, 0.0)[..., None] * like(state, self._turning)

    def _indoors(self, reference: Values) -> Values:
        """One that ran on beyond a wall would have the pursuer rush at that, and brake at the last moment."""
        low, high = like(
            reference, np.array((self._problem.walls_low, self._problem.walls_high), dtype=float)
        )
        positions = reference[..., :3].clip(low, high)
        velocities = reference[..., 3:] * (positions == reference[..., :3])
        return namespace(reference).concatenate((positions, velocities), -1)

    def _round_bodies(self, state: Values, reference: Values, bodies: Bodies) -> Values:
        """The reference, turned about the pursuer to a free bearing, if bodies stand in between.

        Two who walk abreast would else drive the pursuer along, since any way round begins as a loss.
        """
        xp, problem = namespace(state), self._problem
        here = problem.pursuer.in_space(state)[:, None, :3]
        bodies = bodies.on_the_ground() if problem.pursuer.dim == 2 else bodies
        paths = bodies.paths[:, :, :: problem.horizon]
        radii = problem.avoid.distance if bodies.distances is None and problem.avoid else bodies.distances
        way, towards = reference[:, :1, :2] - here[..., :2], xp.nan_to_num(paths[:, :, 0] - here)
        counts = (paths[:, :, 0, 0] == paths[:, :, 0, 0]) & (abs(towards[..., 2]) < radii)
        # One that crosses the way is taken to be where it will be shortly, so the pursuer goes behind it.
        onwards = reference[:, -1:, :2] - reference[:, :1, :2]
        drift = xp.nan_to_num(paths[:, :, 1, :2] - paths[:, :, 0, :2]) - onwards
        ahead = direction(bearing(way))
        closing = (drift * ahead).sum(-1)
        towards = towards[..., :2] + drift - closing[..., None] * ahead
        distances, off = length(towards), wrapped(bearing(towards) - bearing(way))
        widths = xp.arcsin(((radii + BERTH) / distances).clip(max=0.999))
        counts = counts & (distances < length(way)) & (length(way - towards) > radii)
        between = counts & (abs(off) < widths)
        if xp is np and not between.any():
            return reference
        turns = wrapped(xp.concatenate((0 * off[:, :1], off - widths - 1e-3, off + widths + 1e-3), 1))
        barred = (counts[:, None] & (abs(wrapped(turns[..., None] - off[:, None])) < widths[:, None])).any(-1)
        # The side is chosen by how far it must step aside. That shrinks as it does so; the angle need not.
        aside = distances * xp.sin(off)
        sizes = abs(xp.concatenate((0 * off[:, :1], aside - radii, aside + radii), 1))
        sizes = sizes + FAR * (barred | ~xp.concatenate((between[:, :1] | True, counts, counts), 1))
        turn = xp.amax(xp.where(sizes == xp.amin(sizes, 1)[:, None], turns, -math.tau), 1)[:, None]
        shift = direction(bearing(way) + turn) * length(way)[..., None] - way
        # The way round those who come towards the pursuer moves with them.
        retreat = ahead * xp.amin(closing * between, 1).clip(max=0)[:, None, None] / self._times[-1]
        places = reference[..., :2] + shift + like(state, self._times[:, None]) * retreat
        return xp.concatenate(
            (places, reference[..., 2:3], reference[..., 3:5] + retreat, reference[..., 5:]), -1
        )

    def _leashed(self, state: Values, reference: Values, leash: float) -> Values:
        """The reference, moved as a whole to start within the leash, sideways and upwards apart."""
        gap = reference[..., :1, :3] - self._problem.pursuer.in_space(state)[..., None, :3]
        sideways = gap[..., :2] * (1 - leash / length(gap[..., :2])).clip(min=0)[..., None]
        upwards = gap[..., 2:] - gap[..., 2:].clip(-leash, leash)
        return reference - namespace(state).concatenate((sideways, upwards, 0 * gap), -1)

    def _headings(self, position: Values, yaw: Values, reference: Values, around: Surroundings) -> Values:
        """A nonholonomic vehicle's headings (R, N + 1), from a position (R, 1, 2) and a yaw (R, 1).

        Position alone would not do: at rest a turn moves nothing, so the solver would see no gain in it, and
        the vehicle would stand beside its target, or before a pillar, for ever. One that faces its target and
        `reverses` backs away rather than turn its back. Any other turns away while it has to retreat.
        """
        xp = namespace(yaw)
        closing = like(yaw, CLOSING_RATE * np.exp(-CLOSING_RATE * self._times[:, None] / 2))
        course = reference[..., 3:5] + closing * (reference[..., :1, :2] - position)
        if around.obstacles and len(discs := _footprints(around.obstacles)):
            course = _round_obstacles(course, position, reference[..., -1:, :2], like(yaw, discs))
        if self._problem.faces and around.target is not None:
            sight = around.target[..., :1, :2] - position
            front = sight / length(sight)[..., None]
            forwards = xp.tanh((course * front).sum(-1)[..., None] / STEADYING_SPEED)
            if self._problem.pursuer.reverses:
                facing = course * forwards + 2 * STEADYING_SPEED * front
            else:
                facing = course + 2 * STEADYING_SPEED * front * (1 + forwards.clip(max=0))
            course = chosen(around.seen, facing, course)
        angles, speeds = bearing(course), length(course)
        turns = wrapped(angles - xp.concatenate((yaw, angles[..., :-1]), -1)).cumsum(-1)
        return yaw + turns * speeds**2 / (speeds**2 + STEADYING_SPEED**2)


def _footprints(obstacles: Bodies) -> Array:
    """The x, y and radius (n, 3) of the discs that obstacles now cover at z = 0."""
    places = np.nan_to_num(obstacles.paths[0, :, 0])
    squares = obstacles.distances[0] ** 2 - places[:, 2] ** 2
    return np.column_stack((places[squares > 0, :2], np.sqrt(squares[squares > 0])))


def _round_obstacles(course: Values, position: Values, aim: Values, discs: Values) -> Values:
    """The course, turned along the tangent of the nearest disc that hides the point `aim` (..., 1, 2)."""
    xp, towards, radii = namespace(course), discs[..., :2] - position, discs[..., 2]
    distances, way = length(towards), aim - position
    width = xp.arcsin(((radii + BERTH) / distances).clip(max=0.999))
    off = wrapped(bearing(way) - bearing(towards))
    hides = (abs(off) < width) & (length(way) > distances * xp.cos(width))
    gaps = xp.where(hides & (length(aim - discs[..., :2]) > radii), distances - radii, math.inf)
    nearest = (gaps == xp.amin(gaps, -1)[..., None]) & xp.isfinite(gaps)
    tangent = (direction(bearing(towards) + xp.where(off < 0, -width, width)) * nearest[..., None]).sum(-2)
    return xp.where(
        nearest.any(-1)[..., None, None], tangent[..., None, :] * length(course)[..., None], course
    )
