"""Obstacles, the target, walls and the speed limit, all as balls to stay outside or inside of.

Each is the constraint ±(|S·state − centre| − radius) ≥ 0 at every node but the first, where S picks up to
three numbers from the state. It is soft: a violation v adds ½·(scale·v)² to the cost. So there is always a
plan, and where none is feasible, it is the one that violates least.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.namespace import Values, length, like, namespace
from saloc_torch.control.obstacles import Obstacle
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import POSITION, VELOCITY, Vehicle

NEAREST = 4  # constraints that count at each node, so that a solve costs the same however many there are
MARGIN = 0.02  # m or m/s, for what happens between nodes and for the model's error
# The price of a violation, in position weights. Solid things come first when not all can be met.
SOLID, SPEED, KEEP_AWAY = 1e4, 1e3, 1e2
BRAKING_TIME = 0.5  # seconds from a wall at which a plan must end, or the next might be unable to stop
DODGING_TIME = 0.6  # seconds that a pursuer takes to get out of the way of a sudden turn
LEAVING = 1.2  # m/s² that is demanded of a pursuer that is in breach; to demand more would make it leap
FAR = 10.0  # metres; a constraint that is further off is taken to be this far, which suits the QP's scaling
NOWHERE = 1e6  # metres off that a target is put when there is none
# Dead ahead of a ball's centre, both ways round are equally good and the solver would take neither.
OFF_CENTRE = np.array([5.4e-4, -8.3e-4, 1.1e-4])


class Balls(NamedTuple):
    """M constraints on states (..., N + 1, n)."""

    selectors: Values
    """S, (N + 1, M, 3, n)."""
    centres: Values
    """(..., N + 1, M, 3)"""
    radii: Values
    """(..., N + 1, M)"""
    signs: Values
    """(M,): 1 to stay outside, and −1 to stay inside."""
    scales: Values
    """(N + 1, M), and 0 at the first node."""

    def offsets(self, states: Values) -> Values:
        """S·state − centre, (..., N + 1, M, 3)."""
        nodes, count, _, size = self.selectors.shape
        picked = self.selectors.reshape(nodes, 3 * count, size) @ states[..., None]
        return picked.reshape(*picked.shape[:-2], count, 3) - self.centres


class Constraints:
    """Makes a problem's `Balls`, at each tick."""

    def __init__(self, problem: MPCProblem) -> None:
        self._problem, vehicle = problem, problem.pursuer
        self._position = _picking(vehicle, POSITION)
        self._half_step = problem.step / 2 * _picking(vehicle, vehicle.speed_states).T
        self._times = problem.step * np.arange(problem.horizon + 1)
        self._leaving = LEAVING / 2 * np.maximum(self._times[:, None] - problem.step, 0) ** 2
        self._dodging_node = 1 + int(np.abs(self._times[1:] - DODGING_TIME).argmin())
        self._ramp = (self._times / self._times[self._dodging_node]).clip(max=1)
        self._axes = np.arange(3) < vehicle.dim
        self.move(problem.obstacles or ())

    def move(self, obstacles: Sequence[Obstacle], velocities: Array | None = None) -> None:
        """Keep out of these from now on. They are taken to go on at `velocities` (len(obstacles), 3)."""
        problem, times, position = self._problem, self._times, self._position
        rows: list[tuple[Array, Array, float, float]] = []
        if problem.follow.keep_away:
            rows.append((position, OFF_CENTRE, problem.follow.keep_away + MARGIN, KEEP_AWAY))
        for obstacle in obstacles:
            axes = np.arange(3) < len(obstacle.at)
            centre = (np.array((*obstacle.at, 0.0)[:3]) + OFF_CENTRE) * axes
            rows.append((position * axes[:, None], centre, obstacle.radius + MARGIN, SOLID))
        outside = len(rows)
        if problem.walls_low and problem.walls_high:
            low, high = np.array((problem.walls_low, problem.walls_high))
            middle, size = (low + high) / 2, high - low
            for axis in np.eye(3)[self._axes]:
                rows.append((position * axis[:, None], axis * middle, axis @ size / 2 - MARGIN, -SOLID))
        placed = len(rows)
        if limit := problem.max_speed:
            speed = _picking(problem.pursuer, problem.pursuer.speed_states)
            rows.append((speed, np.zeros(3), max(limit - MARGIN, 0.9 * limit), -SPEED))
        rows += [(0 * position, np.zeros(3), NOWHERE, -1.0)] * (NEAREST - len(rows))  # these always hold
        selectors, centres, radii, prices = (
            np.array(part)[None].repeat(len(times), axis=0) for part in zip(*rows, strict=True)
        )
        read, walls, moving = (
            selectors[0].any(-1),
            slice(outside, placed),
            slice(outside - len(obstacles), outside),
        )
        selectors[-1, walls] += BRAKING_TIME * read[walls, :, None] * _picking(problem.pursuer, VELOCITY)
        if velocities is not None:
            centres[:, moving] += times[:, None, None] * velocities * read[moving]
        weight = max(*problem.state_weights[:2], 1.0)
        scales = np.sqrt(2 * weight * np.abs(prices)) * (times > 0)[:, None]
        self._fixed, order = (
            Balls(selectors, centres, radii, np.sign(prices[0]), scales),
            np.arange(len(rows)),
        )
        self._first, self._outside, self._placed = (
            1.0 * (order == 0),
            1.0 * (order < outside),
            1.0 * (order < placed),
        )

    def at(
        self, state: Values, wanted: Values, target: Values | None, radius: Values | None
    ) -> tuple[Balls, Values, Values]:
        """For a state (..., n), wanted nodes, the target's path (..., N + 1, 6) and its radius (..., N).

        Gives the balls; the wanted nodes, moved out of any that the state is in breach of; and that breach.
        """
        xp, follow = namespace(state), self._problem.follow
        balls = self._fixed if xp is np else Balls(*(like(state, part) for part in self._fixed))
        centres, radii, first = balls.centres, balls.radii, like(state, self._first)
        if follow.keep_away:
            seen = state[..., None, :1] + NOWHERE if target is None else target[..., :3]
            centres = centres + (seen * like(state, self._axes))[..., None, :] * first[:, None]
        offsets = (balls.selectors[0] @ state[..., None, :, None])[..., 0] - centres[..., 0, :, :]
        breach = (radii[0] - length(offsets)) * balls.signs - MARGIN
        # A straight step between two points this far out does not cut through the ball.
        reach = state @ like(state, self._half_step)
        radii = (radii * radii + (reach * reach).sum(-1)[..., None, None] * like(state, self._outside)) ** 0.5
        if follow.keep_away and radius is not None:
            margin = xp.concatenate((0 * radius[..., :1], radius), -1)
            # A radius grows slowly at first. By that alone, each plan would put off making room.
            margin = margin.clip(min=margin[..., self._dodging_node, None] * like(state, self._ramp))
            radii = radii + follow.caution * margin[..., None] * first
        balls = Balls(balls.selectors, centres, radii, balls.signs, balls.scales)
        if (breach > 0).any():
            balls, wanted = self._eased(
                balls, wanted, offsets, breach.clip(min=0) * like(state, self._placed)
            )
        return balls, wanted, breach

    def _eased(self, balls: Balls, wanted: Values, offsets: Values, breach: Values) -> tuple[Balls, Values]:
        """A pursuer in breach is given time to leave, and nothing to linger for."""
        xp, size, breach = namespace(wanted), balls.selectors.shape[-1], breach[..., None, :]
        normals = (offsets / length(offsets)[..., None])[..., None, :, :]
        now = balls._replace(selectors=balls.selectors[:1])
        inside = (balls.radii[..., :1, :] - (now.offsets(wanted[..., :size]) * normals).sum(-1)) * balls.signs
        outwards = (normals * (inside.clip(min=0) * balls.signs * (breach > 0))[..., None])[..., None, :]
        shift = (outwards @ now.selectors)[..., 0, :].sum(-2)
        allowed = (breach + (4 * breach).clip(max=2 * MARGIN) - like(wanted, self._leaving)).clip(min=0)
        wanted = xp.concatenate((wanted[..., :size] + shift, wanted[..., size:]), -1)
        return balls._replace(radii=balls.radii - balls.signs * allowed), wanted


def half_spaces(balls: Balls, states: Array) -> tuple[Array, Array]:
    """The nearest constraints, linearised about states (N + 1, n) as scaled rows·state ≥ bounds.

    Gives rows (N + 1, NEAREST, n) and bounds (N + 1, NEAREST). Those of the first node always hold.
    """
    offsets = balls.offsets(states)
    distances = length(offsets)
    gaps = (distances - balls.radii) * balls.signs
    nearest = gaps.argsort()[:, :NEAREST] + np.arange(0, gaps.size, gaps.shape[1])[:, None]
    normals = offsets * (balls.scales * balls.signs / distances)[..., None]
    rows = np.einsum("kmi,kmin->kmn", normals, balls.selectors).reshape(gaps.size, -1).take(nearest, axis=0)
    spare = (np.minimum(gaps, FAR) * balls.scales).take(nearest)
    spare[0] = FAR
    return rows, (rows @ states[..., None])[..., 0] - spare


def _picking(vehicle: Vehicle, names: Sequence[str]) -> Array:
    """The matrix (3, n) that picks these states, and gives 0 for those that the vehicle lacks."""
    return np.array([[name == state for state in vehicle.states] for name in (*names, "", "", "")[:3]], float)
