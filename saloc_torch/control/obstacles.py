"""Pillars and spheres to keep out of."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.errors import SalocError, check_positive, check_within

MAX_OBSTACLES = 32
FURTHEST = 1e8  # metres


@dataclass(frozen=True)
class Obstacle:
    """An upright pillar if `at` is (x, y), and a sphere if it is (x, y, z).

    The pursuer is a point, so `radius` should include its own.
    """

    at: tuple[float, ...]
    radius: float

    def __post_init__(self) -> None:
        at = self.at.tolist() if hasattr(self.at, "tolist") else self.at
        if not (isinstance(at, tuple | list) and len(at) in (2, 3)):
            raise SalocError(f"An obstacle is at [x, y] for a pillar or [x, y, z] for a sphere, not {at!r}.")
        for coordinate in at:
            check_within(-FURTHEST, FURTHEST, at=coordinate)
        check_positive(radius=self.radius)
        vars(self).update(at=tuple(map(float, at)), radius=float(self.radius))

    def clearance(self, position: Array) -> Array:
        """How far positions (..., 3) are outside it, in m. Inside, that is negative."""
        return np.linalg.norm(position[..., : len(self.at)] - self.at, axis=-1) - self.radius


def as_obstacles(given: Iterable[Obstacle | Mapping[str, Any]]) -> tuple[Obstacle, ...]:
    """Checked obstacles, from `Obstacle`s or mappings with `at` and `radius`."""
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise SalocError(f"obstacles must be a list, not {given!r}.")
    obstacles = tuple(map(_as_obstacle, given))
    if len(obstacles) > MAX_OBSTACLES:
        raise SalocError(f"There can be {MAX_OBSTACLES} obstacles at most, not {len(obstacles)}.")
    return obstacles


def _as_obstacle(given: Obstacle | Mapping[str, Any]) -> Obstacle:
    if isinstance(given, Obstacle):
        return given
    if not (isinstance(given, Mapping) and given.keys() == {"at", "radius"}):
        raise SalocError(f"An obstacle has the keys `at` and `radius`, unlike {given!r}.")
    return Obstacle(**given)
