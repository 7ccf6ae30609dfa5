"""The constraints, as a list of objects. At each tick, each gives the region that a plan must keep to.

All are soft: a violation v at a node after the first adds ½·(scale·v)² to the cost. So there is always a
plan: where none is feasible, the one that violates least. States are (R, n), and plans (R, N + 1, n).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.camera import ATTITUDE, BODY_RADIUS
from saloc_torch.control.namespace import Values, chosen, direction, length, like, namespace
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.regions import FAR, NOWHERE, Balls, Image, Shadows
from saloc_torch.control.vehicles.base import POSITION, VELOCITY, Vehicle
from saloc_torch.core.arrays import Array

MARGIN = 0.02  # m or m/s, for what happens between nodes and for the model's error
# The price of a violation, in position weights. Solid things come first when not all can be met.
SOLID, SPEED, MOVING, SIGHT = 1e4, 1e3, 1e2, 10.0
IMAGE_MARGIN, SHADOW_MARGIN = 0.05, 0.1  # rad inside the image's edge, and m around what may hide the target
BRAKING_TIME = 0.5  # seconds from a wall at which a plan must end, or the next might be unable to stop
FIRM_MARGIN = 0.125  # metres; a margin for uncertainty that is wider than this gives way more easily
LEAVING = 1.2  # m/s² that is demanded of a pursuer that is in breach; to demand more would make it leap
# Dead ahead of a ball's centre, both ways round are equally good and the solver would take neither.
OFF_CENTRE = np.array([5.4e-4, -8.3e-4, 1.1e-4])


class Surroundings(NamedTuple):
    """What R pursuers must heed at one tick, besides their references."""

    target: Values = None
    """Its positions and velocities (R, N + 1, 6), to face and keep away from."""
    radius: Values = None
    """The uncertainty (R, N) of its positions after the first."""
    seen: Values = None
    """Which pursuers (R,) have a target, unless all do."""
    bodies: Bodies | None = None
    obstacles: Bodies | None = None
    """The same for all pursuers, and always in arrays."""


class Limit(NamedTuple):
    """A constraint at one tick."""

    region: Any
    breach: Values = None
    """By how much (R, M) the present state is beyond it, if that is unsafe."""
    shift: Values = None
    """What to add to the wanted states, so that a pursuer in breach has nothing to linger for."""


class Constraint:
    """One kind of constraint."""

    def __init__(self, problem: MPCProblem, price: float) -> None:
        self._problem, self._position = problem, picking(problem.pursuer, POSITION, problem.horizon)
        self._scale = math.sqrt(2 * max(*problem.state_weights[:2], 1.0) * price)
        self._times = problem.times
        self._leaving = LEAVING / 2 * np.maximum(self._times[:, None] - problem.step, 0) ** 2

    def at(self, state: Values, wanted: Values, around: Surroundings) -> Limit | None:
        """Its limit on a plan from `state`, which is pulled to the states `wanted`; None if it has none."""
        raise NotImplementedError

    def _firm(self, state: Values) -> tuple[Values, Values]:
        """The scales and the leeway of balls whose places are certain."""
        return like(state, np.full((1, 1, 1), self._scale)), like(state, np.full((1, 1, 1), MARGIN))

    def _uncertain(self, radii: Values) -> tuple[Values, Values]:
        """The margins and scales (R, N + 1, B) for forecasts with these radii (R, B, N).

        A wide margin is far ahead, and later plans will know better. So it gives way: it steers the pursuer
        clear where that costs little, but does not hold it off for good.
        """
        xp, radii = namespace(radii), radii.swapaxes(1, 2)
        margins = xp.nan_to_num(xp.concatenate((0 * radii[:, :1], radii), 1)).clip(0, FAR)
        return margins, self._scale * (FIRM_MARGIN / margins.clip(min=FIRM_MARGIN)) ** 2

    def _eased(self, balls: Balls, state: Values, wanted: Values, radii: Values) -> Limit:
        """The limit of balls whose true `radii` are (R, M). A pursuer in breach is given time to leave."""
        now = balls._replace(selector=balls.selector[:1])
        offsets = now._replace(centres=balls.centres[:, :1]).offsets(state[:, None])
        distances = length(offsets)
        breach = (radii - distances[:, 0]) * balls.sign
        if isinstance(breach, np.ndarray) and not (breach > 0).any():
            return Limit(balls, breach)
        depth, normals = breach[:, None].clip(min=0), offsets / distances[..., None]
        inside = (balls.radii[:, :1] - (now.offsets(wanted) * normals).sum(-1)) * balls.sign
        outwards = (normals * (inside.clip(min=0) * balls.sign * (depth > 0))[..., None]).sum(-2)
        allowed = (depth + (4 * depth).clip(max=2 * MARGIN) - like(state, self._leaving)).clip(min=0)
        return Limit(
            balls._replace(radii=balls.radii - balls.sign * allowed), breach, outwards @ now.selector[0]
        )


class KeepOut(Constraint):
    """Stay out of balls that move along paths. Subclasses say whose they are."""

    def __init__(self, problem: MPCProblem, price: float) -> None:
        super().__init__(problem, price)
        self._half_step = problem.step / 2 * picking(problem.pursuer, problem.pursuer.speed_states, 0)[0].T

    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        """What to keep out of, with their distances."""
        raise NotImplementedError

    def at(self, state: Values, wanted: Values, around: Surroundings) -> Limit | None:
        if (bodies := self.bodies(state, around)) is None:
            return None
        centres, axes = _centres(bodies.paths)
        # A straight step between two points this far out does not cut through the ball.
        reach = state @ like(state, self._half_step)
        radii = ((bodies.distances + MARGIN) ** 2 + (reach * reach).sum(-1)[:, None])[:, None] ** 0.5
        scales, leeway = self._firm(state)
        if bodies.radii is not None:
            margins, scales = self._uncertain(bodies.radii)
            radii, leeway = radii + margins, leeway + margins
        balls = Balls(centres, radii, axes, scales, leeway, like(state, self._position), 1.0)
        return self._eased(balls, state, wanted, bodies.distances)

    def _upright(self, bodies: Bodies) -> Bodies:
        return bodies.on_the_ground() if self._problem.pursuer.dim == 2 else bodies


class Obstacles(KeepOut):
    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        placed = around.obstacles
        return placed and Bodies(like(state, placed.paths), None, like(state, placed.distances))


class Others(KeepOut):
    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        if around.bodies is None:
            return None
        paths, radii, distances = around.bodies
        if distances is None:
            assert self._problem.avoid
            distances = like(state, np.full((1, paths.shape[1]), self._problem.avoid.distance))
        return self._upright(Bodies(paths, radii, namespace(state).nan_to_num(distances)))


class KeepAway(KeepOut):
    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        if around.target is None:
            return None
        follow, path = self._problem.follow, chosen(around.seen, around.target[..., :3], math.nan)
        radii = None if around.radius is None else follow.caution * around.radius[:, None]
        return self._upright(Bodies(path[:, None], radii, like(state, np.array([[float(follow.keep_away)]]))))


class Walls(Constraint):
    """Each pair of walls is a ball along one axis."""

    def __init__(self, problem: MPCProblem, price: float) -> None:
        super().__init__(problem, price)
        low, high = np.array((problem.walls_low, problem.walls_high), float)
        axes = np.eye(3)[: problem.pursuer.dim]
        self._position[-1] += BRAKING_TIME * picking(problem.pursuer, VELOCITY, 0)[0]
        self._parts = axes * (low + high) / 2, axes @ (high - low) / 2 - MARGIN, axes

    def at(self, state: Values, wanted: Values, around: Surroundings) -> Limit:
        centres, radii, axes = (like(state, part[None, None]) for part in self._parts)
        balls = Balls(centres, radii, axes, *self._firm(state), like(state, self._position), -1.0)
        return self._eased(balls, state, wanted, radii[:, 0] + MARGIN)


class SpeedLimit(Constraint):
    def __init__(self, problem: MPCProblem, price: float) -> None:
        super().__init__(problem, price)
        assert problem.max_speed
        self._limit = max(problem.max_speed - MARGIN, 0.9 * problem.max_speed)
        speed = picking(problem.pursuer, problem.pursuer.speed_states, problem.horizon)
        self._parts = np.zeros((1, 1, 1, 3)), np.full((1, 1, 1), self._limit), np.ones((1, 1, 1, 3)), speed

    def at(self, state: Values, wanted: Values, around: Surroundings) -> Limit:
        centres, radii, axes, selector = (like(state, part) for part in self._parts)
        breach = length(state @ selector[0].T)[:, None] - self._limit - MARGIN
        return Limit(Balls(centres, radii, axes, *self._firm(state), selector, -1.0), breach)


class Sight(Constraint):
    def _sought(self, state: Values, around: Surroundings) -> tuple[Values, Values]:
        """The margins (R, N + 1, 1) around the target's forecast, and their scales: 0 with no target."""
        margins, scales = self._uncertain(
            0 * around.target[:, None, 1:, 0] if around.radius is None else around.radius[:, None]
        )
        return margins, chosen(around.seen, scales, 0.0)


class InImage(Sight):
    """Keep the target in the camera's image, through the pursuer's own tilts and turns."""

    def __init__(self, problem: MPCProblem, price: float) -> None:
        super().__init__(problem, price)
        assert problem.camera
        narrower = tuple(
            max(angle - 2 * IMAGE_MARGIN, angle / 2, 0.1) for angle in problem.camera.field_of_view
        )
        self._edges = replace(problem.camera, field_of_view=narrower).edges  # type: ignore[arg-type]
        self._pose = np.vstack((self._position[0], picking(problem.pursuer, ATTITUDE, 0)[0]))

    def at(self, state: Values, wanted: Values, around: Surroundings) -> Limit | None:
        if around.target is None:
            return None
        margins, scales = self._sought(state, around)
        path, pose = around.target[..., :3], like(state, self._pose)
        if self._problem.faces:
            # To a target that is not in front, the pursuer should turn: it should not back away to see it.
            own = state @ pose.T
            sight = path[:, 0, :2] - own[:, :2]
            ahead = (sight * direction(own[:, 5])).sum(-1) / length(sight)
            scales = scales * (2 * ahead - 0.5).clip(0, 1)[:, None, None]
        poses = namespace(state).concatenate((path, 0 * path), -1)
        return Limit(Image(poses, margins, scales, pose, like(state, self._edges)))


class Unhidden(Sight):
    """Let no obstacle and no body come between the pursuer and its target."""

    def at(self, state: Values, wanted: Values, around: Surroundings) -> Limit | None:
        xp, paths, sizes = namespace(state), [], []
        if around.obstacles:
            paths.append(like(state, around.obstacles.paths.repeat(len(state), 0)))
            sizes += around.obstacles.distances[0].tolist()
        if around.bodies:
            paths.append(around.bodies.paths + 0 * state[:, :1, None, None])
            sizes += [BODY_RADIUS] * paths[-1].shape[1]
        if around.target is None or not sizes:
            return None
        (centres, axes), (margins, scales) = _centres(xp.concatenate(paths, 1)), self._sought(state, around)
        apex, radii = around.target[:, :, None, :3], like(state, np.array(sizes))
        towards = (centres - apex) * axes
        depths = length(towards)
        # From inside a ball there is no clear line, so that ball does not count.
        scales = scales * ((depths - radii) / SHADOW_MARGIN).clip(0, 1)
        sines = ((radii + SHADOW_MARGIN + margins / 2) / depths).clip(max=0.95)
        return Limit(Shadows(apex, towards, sines, axes, scales, like(state, self._position[0])))


def _centres(paths: Values) -> tuple[Values, Values]:
    """The centres (R, N + 1, B, 3) and axes of balls on the paths of `Bodies`."""
    xp, paths = namespace(paths), paths.swapaxes(1, 2)
    known = paths == paths
    axes = xp.where(known[:, :1], xp.ones_like(paths[:, :1]), like(paths, np.array([1.0, 1.0, 0.0])))
    return xp.where(known, paths + like(paths, OFF_CENTRE), NOWHERE), axes


def constraints_of(problem: MPCProblem) -> list[Constraint]:
    wanted = (
        (KeepAway, MOVING, problem.follow.keep_away),
        (Others, MOVING, problem.is_constrained),
        (Obstacles, SOLID, problem.is_constrained),
        (Walls, SOLID, problem.walls_low),
        (SpeedLimit, SPEED, problem.max_speed),
        (InImage, SIGHT, problem.camera),
        (Unhidden, SIGHT, problem.camera),
    )
    return [kind(problem, price) for kind, price, given in wanted if given]


def limits(
    constraints: Sequence[Constraint], state: Values, wanted: Values, around: Surroundings
) -> tuple[list[Any], Values, Values]:
    """The regions; the wanted nodes, moved out of any that the state is in; and that breach (R,)."""
    xp, size = namespace(state), state.shape[1]
    found = [limit for each in constraints if (limit := each.at(state, wanted[..., :size], around))]
    if shifts := [limit.shift for limit in found if limit.shift is not None]:
        wanted = xp.concatenate((wanted[..., :size] + sum(shifts), wanted[..., size:]), -1)
    breaches = xp.concatenate(
        (xp.zeros_like(state[:, :1]), *(limit.breach for limit in found if limit.breach is not None)), 1
    )
    return [limit.region for limit in found], wanted, xp.amax(breaches, 1)


def picking(vehicle: Vehicle, names: Sequence[str], horizon: int) -> Array:
    """For each node, the matrix (3, n) that picks these states, and 0 for those that the vehicle lacks."""
    rows = [[name == state for state in vehicle.states] for name in (*names, "", "", "")[:3]]
    return np.array([rows] * (horizon + 1), float)
