"""The headings that a nonholonomic vehicle is pulled towards.

Position alone would not do: at rest a turn moves nothing, so the solver would see no gain in it, and the
vehicle would stand beside its target, or before a pillar, for ever.
"""

import math
from collections.abc import Sequence

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.namespace import Values, bearing, direction, length, like, namespace, wrapped
from saloc_torch.control.obstacles import Obstacle

CLOSING_RATE = 2.0  # 1/s at which it is aimed to close its error
STEADYING_SPEED = 0.2  # m/s; well below it, the vehicle keeps its heading rather than chase noise
BERTH = 0.08  # metres outside an obstacle that it is aimed


def headings(
    position: Values,
    yaw: Values,
    reference: Values,
    faced: Values | None,
    times: Array,
    discs: Array,
    reverses: bool,
) -> Values:
    """Headings (..., N + 1) from a position (..., 1, 2) and yaw (..., 1) to the reference (..., N + 1, 6).

    If a position (..., 1, 2) is to be `faced`, a vehicle that `reverses` backs away rather than turn its
    back on it. Any other turns away for as long as it has to retreat.
    """
    xp = namespace(yaw)
    closing = like(yaw, CLOSING_RATE * np.exp(-CLOSING_RATE * times[:, None] / 2))
    course = reference[..., 3:5] + closing * (reference[..., :1, :2] - position)
    if len(discs):
        course = _round_obstacles(course, position, reference[..., -1:, :2], like(yaw, discs))
    if faced is not None:
        front = (faced - position) / length(faced - position)[..., None]
        forwards = xp.tanh((course * front).sum(-1)[..., None] / STEADYING_SPEED)
        if reverses:
            course = course * forwards + 2 * STEADYING_SPEED * front
        else:
            course = course + 2 * STEADYING_SPEED * front * (1 + forwards.clip(max=0))
    angles, speeds = bearing(course), length(course)
    turns = wrapped(angles - xp.concatenate((yaw, angles[..., :-1]), -1)).cumsum(-1)
    return yaw + turns * speeds**2 / (speeds**2 + STEADYING_SPEED**2)


def footprints(obstacles: Sequence[Obstacle]) -> Array:
    """The x, y and radius (n, 3) of the discs that obstacles cover at z = 0."""
    squares = [(each.at, each.radius**2 - sum(each.at[2:]) ** 2) for each in obstacles]
    return np.array([(*at[:2], math.sqrt(square)) for at, square in squares if square > 0]).reshape(-1, 3)


def _round_obstacles(course: Values, position: Values, aim: Values, discs: Values) -> Values:
    """The course, turned along the tangent of the nearest disc that hides the point `aim` (..., 1, 2)."""
    xp, towards, radii = namespace(course), discs[:, :2] - position, discs[:, 2]
    distances, way = length(towards), aim - position
    width = xp.arcsin(((radii + BERTH) / distances).clip(max=0.999))
    off = wrapped(bearing(way) - bearing(towards))
    hides = (abs(off) < width) & (length(way) > distances * xp.cos(width))
    gaps = xp.where(hides & (length(aim - discs[:, :2]) > radii), distances - radii, math.inf)
    nearest = (gaps == xp.amin(gaps, -1)[..., None]) & xp.isfinite(gaps)
    tangent = (direction(bearing(towards) + xp.where(off < 0, -width, width)) * nearest[..., None]).sum(-2)
    return xp.where(
        nearest.any(-1)[..., None, None], tangent[..., None, :] * length(course)[..., None], course
    )
