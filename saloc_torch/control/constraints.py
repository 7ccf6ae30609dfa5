"""The constraints, as a list of objects. At each tick, each gives the region that a plan must keep to.

All are soft: a violation v at a node after the first adds ½·(scale·v)² to the cost. So there is always a
plan: where none is feasible, the one that violates least. States are (R, n), and plans (R, N + 1, n).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.namespace import Values, chosen, length, like, namespace
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import POSITION, VELOCITY, Vehicle

NEAREST = 4  # constraints that count at each node, so that a solve costs the same however many there are
MARGIN = 0.02  # m or m/s, for what happens between nodes and for the model's error
# The price of a violation, in position weights. Solid things come first when not all can be met.
SOLID, SPEED, MOVING = 1e4, 1e3, 1e2
BRAKING_TIME = 0.5  # seconds from a wall at which a plan must end, or the next might be unable to stop
DODGING_TIME = 0.6  # seconds that a pursuer takes to get out of the way of a sudden turn
LEAVING = 1.2  # m/s² that is demanded of a pursuer that is in breach; to demand more would make it leap
FAR = 10.0  # metres; a constraint that is further off is taken to be this far, which suits the QP's scaling
NOWHERE = 1e6  # metres off that an absent body is put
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


class Balls(NamedTuple):
    """The region in which sign·(|axes·(selector·state − centre)| − radius) ≥ 0, for each of M balls."""

    centres: Values
    """(R, N + 1, M, 3)"""
    radii: Values
    """(R, N + 1, M)"""
    axes: Values
    """(R, 1, M, 3): 0 along a pillar, and along a wall."""
    selector: Values
    """(N + 1, 3, n), which picks up to three numbers from the state."""
    sign: float
    """1 to stay outside, and −1 to stay inside."""
    scale: float

    @property
    def by_row(self) -> int:
        """How many of the first fields lead with R, or with 1 for all rows."""
        return 3

    def offsets(self, states: Values) -> Values:
        """From each centre, (R, N + 1, M, 3)."""
        return ((self.selector @ states[..., None]).swapaxes(-1, -2) - self.centres) * self.axes

    def gaps(self, states: Values) -> tuple[Values, Values]:
        """By how much (R, N + 1, M) each is kept, and the gradients (R, N + 1, M, n) of that."""
        offsets = self.offsets(states)
        distances = length(offsets)
        return (distances - self.radii) * self.sign, offsets * (self.sign / distances)[
            ..., None
        ] @ self.selector

    def curvature(self, states: Values, forces: Values) -> Values:
        """Σ force·∇²gap, (R, N + 1, n, n)."""
        offsets = self.offsets(states)
        distances = length(offsets)[..., None]
        normals, shares = offsets / distances, self.sign * forces[..., None] / distances
        bend = (shares * self.axes).sum(-2).diag_embed() - (shares * normals).mT @ normals
        return self.selector.mT @ bend @ self.selector

    def about(self, origin: Values) -> "Balls":
        """The same region, for states from which `origin` (R, n) is taken."""
        return self._replace(
            centres=self.centres - (self.selector @ origin[:, None, :, None]).swapaxes(-1, -2)
        )


class Limit(NamedTuple):
    """A constraint at one tick."""

    region: Any
    breach: Values
    """By how much (R, M) the present state is beyond it."""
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
        self._dodging_node = 1 + int(np.abs(self._times[1:] - DODGING_TIME).argmin())
        self._ramp = (self._times[:, None] / self._times[self._dodging_node]).clip(max=1)

    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        """What to keep out of, with their distances."""
        raise NotImplementedError

    def at(self, state: Values, wanted: Values, around: Surroundings) -> Limit | None:
        if (bodies := self.bodies(state, around)) is None:
            return None
        xp, paths = namespace(state), bodies.paths.swapaxes(1, 2)
        known = paths == paths
        axes = xp.where(known[:, :1], xp.ones_like(paths[:, :1]), like(state, np.array([1.0, 1.0, 0.0])))
        centres = xp.where(known, paths + like(state, OFF_CENTRE), NOWHERE)
        # A straight step between two points this far out does not cut through the ball.
        reach = state @ like(state, self._half_step)
        radii = ((bodies.distances + MARGIN) ** 2 + (reach * reach).sum(-1)[:, None])[:, None] ** 0.5
        if bodies.radii is not None:
            radii = radii + self._margin(bodies.radii.swapaxes(1, 2))
        balls = Balls(centres, radii, axes, like(state, self._position), 1.0, self._scale)
        return self._eased(balls, state, wanted, bodies.distances)

    def _margin(self, uncertainty: Values) -> Values:
        """The room (R, N + 1, B) that is left for forecasts with these radii (R, N, B)."""
        xp = namespace(uncertainty)
        margin = xp.nan_to_num(xp.concatenate((0 * uncertainty[:, :1], uncertainty), 1))
        # A radius grows slowly at first. By that alone, each plan would put off making room.
        return margin.clip(min=margin[:, self._dodging_node, None] * like(margin, self._ramp))

    def _upright(self, paths: Values) -> Values:
        """To a vehicle on the ground, a body at any height is a pillar."""
        return paths + like(paths, np.array([0, 0, np.nan])) if self._problem.pursuer.dim == 2 else paths


class Obstacles(KeepOut):
    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        placed = around.obstacles
        return placed and Bodies(like(state, placed.paths), None, like(state, placed.distances))


class Others(KeepOut):
    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        if around.bodies is None or not around.bodies.paths.shape[1]:
            return None
        paths, radii, distances = around.bodies
        if distances is None:
            assert self._problem.avoid
            distances = like(state, np.full((1, paths.shape[1]), self._problem.avoid.distance))
        return Bodies(self._upright(paths), radii, namespace(state).nan_to_num(distances))


class KeepAway(KeepOut):
    def bodies(self, state: Values, around: Surroundings) -> Bodies | None:
        if around.target is None:
            return None
        follow, path = self._problem.follow, chosen(around.seen, around.target[..., :3], math.nan)
        radii = None if around.radius is None else follow.caution * around.radius[:, None]
        return Bodies(self._upright(path[:, None]), radii, like(state, np.array([[float(follow.keep_away)]])))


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
        balls = Balls(centres, radii, axes, like(state, self._position), -1.0, self._scale)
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
        return Limit(Balls(centres, radii, axes, selector, -1.0, self._scale), breach)


def constraints_of(problem: MPCProblem) -> list[Constraint]:
    wanted = (
        (KeepAway, MOVING, problem.follow.keep_away),
        (Others, MOVING, problem.is_constrained),
        (Obstacles, SOLID, problem.is_constrained),
        (Walls, SOLID, problem.walls_low),
        (SpeedLimit, SPEED, problem.max_speed),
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
    breaches = xp.concatenate((xp.zeros_like(state[:, :1]), *(limit.breach for limit in found)), 1)
    return [limit.region for limit in found], wanted, xp.amax(breaches, 1)


class HalfSpaces(NamedTuple):
    """The nearest constraints, linearised about a plan: spare + rows·(change of state) ≥ 0."""

    spare: Values
    """Scaled gaps, (R, N + 1, NEAREST). Those of the first node always hold."""
    rows: Values
    """(R, N + 1, NEAREST, n)"""
    which: Values
    """Their places among all the regions' constraints, (R, N + 1, NEAREST)."""

    @classmethod
    def about(cls, regions: Sequence[Any], states: Values) -> "HalfSpaces":
        xp, (count, nodes, size) = namespace(states), states.shape
        measured = [region.gaps(states) for region in regions]
        scales = [
            region.scale
            for region, (gaps, _) in zip(regions, measured, strict=True)
            for _ in range(gaps.shape[2])
        ]
        if (lacking := NEAREST - len(scales)) > 0:  # these always hold
            normals = like(states, np.zeros((count, nodes, lacking, size)))
            measured, scales = [*measured, (normals[..., 0] + NOWHERE, normals)], scales + [1.0] * lacking
        gaps, normals = (xp.concatenate(part, 2) for part in zip(*measured, strict=True))
        which = gaps.argsort()[..., :NEAREST]
        flat = np.arange(0, math.prod(gaps.shape), len(scales)).reshape(count, nodes, 1)
        flat, later = like(which, flat) + which, like(states, np.sign(np.arange(nodes))[:, None])
        scale = like(states, np.array(scales))[which] * later
        spare = gaps.reshape(-1)[flat].clip(max=FAR) * scale + FAR * (1 - later)
        return cls(spare, normals.reshape(-1, size)[flat] * scale[..., None], which)


def picking(vehicle: Vehicle, names: Sequence[str], horizon: int) -> Array:
    """For each node, the matrix (3, n) that picks these states, and 0 for those that the vehicle lacks."""
    rows = [[name == state for state in vehicle.states] for name in (*names, "", "", "")[:3]]
    return np.array([rows] * (horizon + 1), float)
