"""The regions that plans (R, N + 1, n) must keep to at one tick, and their linearisation for a solver.

A region is a tuple of M inequalities at each node. Its fields before `selector` lead with R, or with 1 for
all rows. `selector` picks from the state the numbers that it reads. It has:

- `gaps(states)`: by how much (R, N + 1, M) each is kept, and the gradients (R, N + 1, M, n) of that;
- `scales`: a gap g below 0 adds ½·(scale·g)² to the cost;
- `rank(gaps)`: the lowest of these, over all regions, are handed to the solver;
- `about(origin)`: the same region, for states from which `origin` (R, n) is taken.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.camera import rotation
from saloc_torch.control.namespace import Values, direction, length, like, namespace
from saloc_torch.core.arrays import Array

NEAREST = 4  # inequalities that count at each node, so that a solve costs the same however many there are
FAR = 10.0  # metres; one that is further off is taken to be this far, which suits the QP's scaling
NOWHERE = 1e6  # metres off that an absent body is put
SAFETY_FIRST = 0.2  # metres within which anything solid is ranked before any loss of sight
# The ways out that are tried: to coast, or to accelerate gently or hard, in m/s², in one of eight directions.
SWERVES = np.vstack(
    [np.zeros((1, 2)), *(size * direction(math.tau * np.arange(8) / 8) for size in (1.2, 3.0))]
)
SWERVE_LAG = 0.1  # seconds before one begins
INTRUSION = 3.0  # in choosing among them, how much more a metre inside a body counts than one of firm margin
DETOUR = 0.2  # and the share of the position weight on their distance from the wanted path and the plan


class Balls(NamedTuple):
    """The region in which sign·(|axes·(selector·state − centre)| − radius) ≥ 0, for each of M balls."""

    centres: Values
    """(R, N + 1, M, 3)"""
    radii: Values
    """(R, N + 1, M)"""
    axes: Values
    """(R, 1, M, 3): 0 along a pillar, and along a wall."""
    scales: Values
    leeway: Values
    """How much of each gap is only margin, so that to use it up is no violation."""
    selector: Values
    """(N + 1, 3, n), which picks up to three numbers from the state."""
    sign: float
    """1 to stay outside, and −1 to stay inside."""

    def rank(self, gaps: Values) -> Values:
        return gaps

    def offsets(self, states: Values) -> Values:
        """From each centre, (R, N + 1, M, 3)."""
        return ((self.selector @ states[..., None]).swapaxes(-1, -2) - self.centres) * self.axes

    def gaps(self, states: Values) -> tuple[Values, Values]:
        offsets = self.offsets(states)
        distances = length(offsets)
        normals = offsets * (self.sign / distances)[..., None]
        return (distances - self.radii) * self.sign, normals @ self.selector

    def curvature(self, states: Values, forces: Values) -> Values:
        """Σ force·∇²gap, (R, N + 1, n, n)."""
        offsets = self.offsets(states)
        distances = length(offsets)[..., None]
        normals, shares = offsets / distances, self.sign * forces[..., None] / distances
        bend = (shares * self.axes).sum(-2).diag_embed() - (shares * normals).mT @ normals
        return self.selector.mT @ bend @ self.selector

    def about(self, origin: Values) -> "Balls":
        return self._replace(
            centres=self.centres - (self.selector @ origin[:, None, :, None]).swapaxes(-1, -2)
        )


class Image(NamedTuple):
    """The region in which the target is inside each of the four edges of the camera's image."""

    poses: Values
    """The target's position, then what to take from the attitude, (R, N + 1, 6)."""
    margins: Values
    """(R, N + 1, 1)"""
    scales: Values
    selector: Values
    """(6, n), for the position and the attitude."""
    edges: Values
    """Their inward normals (4, 3), in the pursuer's frame."""

    def rank(self, gaps: Values) -> Values:
        return SAFETY_FIRST + gaps.clip(min=0) / 3 + gaps / 100  # one tilt can use up a wide gap

    def gaps(self, states: Values) -> tuple[Values, Values]:
        xp, own = namespace(states), states @ self.selector.T - self.poses
        sight, frame = -own[..., None, :3], rotation(own[..., 3:])
        normals, (cos, sin) = self.edges @ frame.mT, (f(own[..., 5:]) for f in (xp.cos, xp.sin))
        # Roll turns about the pursuer's x, pitch about its level y, and yaw about the world's z.
        ahead, behind = [1, 2, 0], [2, 0, 1]
        moments = normals[..., ahead] * sight[..., behind] - normals[..., behind] * sight[..., ahead]
        by_roll, by_pitch = moments @ frame[..., :1], cos * moments[..., 1] - sin * moments[..., 0]
        slopes = xp.concatenate((-normals, by_roll, by_pitch[..., None], moments[..., 2:]), -1)
        return (normals * sight).sum(-1) - self.margins, slopes @ self.selector

    def about(self, origin: Values) -> "Image":
        return self._replace(poses=self.poses - (origin @ self.selector.T)[:, None])


class Shadows(NamedTuple):
    """The region outside M cones, or wedges for pillars, that balls hide from the target."""

    apex: Values
    """The target's position, (R, N + 1, 1, 3)."""
    towards: Values
    """From there to each ball's centre, (R, N + 1, M, 3)."""
    sines: Values
    """Of half of each cone's angle, (R, N + 1, M)."""
    axes: Values
    scales: Values
    selector: Values
    """(3, n)"""

    def rank(self, gaps: Values) -> Values:
        return SAFETY_FIRST + gaps.clip(min=0) + gaps / 100

    def gaps(self, states: Values) -> tuple[Values, Values]:
        xp, away = namespace(states), ((states @ self.selector.T)[:, :, None] - self.apex) * self.axes
        depths = length(self.towards)
        forwards, cosines = self.towards / depths[..., None], (1 - self.sines**2) ** 0.5
        along = (away * forwards).sum(-1)
        across = away - along[..., None] * forwards
        aside = length(across)
        beside, before = aside * cosines - along * self.sines, depths - along
        outwards = across * (cosines / aside)[..., None] - forwards * self.sines[..., None]
        return xp.maximum(beside, before), xp.where(
            (beside > before)[..., None], outwards, -forwards
        ) @ self.selector

    def about(self, origin: Values) -> "Shadows":
        return self._replace(apex=self.apex - (origin @ self.selector.T)[:, None, None])


class HalfSpaces(NamedTuple):
    """The nearest inequalities, linearised about a plan: spare + rows·(change of state) ≥ 0."""

    spare: Values
    """Scaled gaps, (R, N + 1, NEAREST). Those of the first node always hold."""
    rows: Values
    """(R, N + 1, NEAREST, n)"""
    scales: Values
    which: Values
    """Their places among all the regions' inequalities, (R, N + 1, NEAREST)."""
    counts: list[int]
    """How many each region has."""

    @classmethod
    def about(cls, regions: Sequence[Any], states: Values) -> "HalfSpaces":
        xp, (count, nodes, size), parts = namespace(states), states.shape, []
        for region in regions:
            gaps, normals = region.gaps(states)
            parts.append((gaps, region.rank(gaps), xp.zeros_like(gaps) + region.scales, normals))
        counts = [part[0].shape[2] for part in parts]
        if (lacking := NEAREST - sum(counts)) > 0:  # these always hold
            normals = like(states, np.zeros((count, nodes, lacking, size)))
            ones = normals[..., 0] + 1
            parts.append((FAR * ones, NOWHERE * ones, ones, normals))
        gaps, ranks, scales, normals = (
            parts[0] if len(parts) == 1 else (xp.concatenate(each, 2) for each in zip(*parts, strict=True))
        )
        which, starts = ranks.argsort()[..., :NEAREST], np.arange(0, math.prod(gaps.shape), gaps.shape[2])
        flat = like(which, starts.reshape(count, nodes, 1)) + which
        later = like(states, np.sign(np.arange(nodes))[:, None])
        scales = scales.reshape(-1)[flat] * later
        spare = gaps.reshape(-1)[flat].clip(max=FAR) * scales + FAR * (1 - later)
        return cls(spare, normals.reshape(-1, size)[flat] * scales[..., None], scales, which, counts)


def violation(regions: Sequence[Any], states: Values, breach: Values) -> Values:
    """By how much (R,) plans go beyond their regions' leeway, if that is more than `breach`."""
    xp = namespace(states)
    for region in regions:
        if isinstance(region, Balls):
            breach = xp.maximum(breach, xp.amax((-region.gaps(states)[0] - region.leeway)[:, 1:], (1, 2)))
    return breach


def best_way(
    regions: Sequence[Any], plans: Array, wanted: Array, motion: Array, times: Array, weight: float
) -> Array:
    """The plans, or for each a swerve from its position and velocity `motion` (R, 2, 2), if that costs less.

    A solver only improves the plan that it has, so it would squeeze between two walkers rather than wait or
    dodge. Half-spaces about this way lead it there. The plan is tried too, and so it keeps to its side.
    """
    coasting = motion[:, None, None, 0] + times[:, None] * motion[:, None, None, 1]
    ways = plans[:, None].repeat(1 + len(SWERVES), 1)
    ways[:, 1:, :, :2] = coasting + SWERVES[:, None] * np.maximum(times - SWERVE_LAG, 0)[:, None] ** 2 / 2
    errors = np.square(ways[..., :2] - wanted[:, None, :, :2]).sum(-1) @ np.append(np.diff(times), 1)
    costs = DETOUR * weight * (errors + np.square(ways[:, :, -1, :2] - plans[:, None, -1, :2]).sum(-1))
    for balls in regions:
        if isinstance(balls, Balls) and balls.selector[0, 0, 0]:  # a swerve leaves the speeds as they were
            points = (balls.selector @ ways[..., None])[..., None, :, 0]
            offsets = (
                (points[..., i] - balls.centres[:, None, ..., i]) * balls.axes[:, None, ..., i]
                for i in range(3)
            )
            lacking = (balls.radii[:, None] - np.sqrt(sum(each * each for each in offsets))) * balls.sign
            inside = np.maximum(lacking - balls.leeway[:, None], 0) * (INTRUSION * balls.scales[:, None, :1])
            costs += (
                np.square(np.maximum(lacking, 0) * balls.scales[:, None] + inside)[:, :, 1:].sum((2, 3)) / 2
            )
    return ways[np.arange(len(ways)), costs.argmin(1)]
