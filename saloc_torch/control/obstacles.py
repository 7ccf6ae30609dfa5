"""What to keep clear of: pillars and spheres that are placed, and bodies that are forecast."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.namespace import Values, like
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Others
from saloc_torch.errors import SalocError, check_positive, check_within

MAX_OBSTACLES = 32
FURTHEST = 1e8  # metres


@dataclass(frozen=True)
class Obstacle:
    """An upright pillar if `at` is (x, y), and a sphere if it is (x, y, z).

    The pursuer is a point, so `radius` should include its own.

    >>> float(Obstacle(at=(3, 4), radius=0.5).clearance(np.zeros(3)))
    4.5
    """

    at: tuple[float, ...]
    """The centre, in m."""
    radius: float
    """In m."""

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


@dataclass(frozen=True)
class Avoid:
    """How to keep clear of other bodies. One that is seen in 2-D is a pillar, and in 3-D a sphere.

    >>> Avoid(distance=0.8).risk
    0.05
    """

    distance: float = 0.5
    """How far to stay from each, in m, centre to centre."""
    risk: float = 0.05
    """The share of a body's forecasts that may be further out than the margin allows for."""

    def __post_init__(self) -> None:
        check_positive(distance=self.distance)
        check_within(0.001, 0.5, risk=self.risk)


class Bodies(NamedTuple):
    """B things to keep clear of, for each of R pursuers. R may be 1 for all of them."""

    paths: Values
    """Positions (R, B, horizon + 1, 3) from now on. A pillar's z is NaN, and an empty slot's x."""
    radii: Values = None
    """The uncertainty (R, B, horizon) of the positions after the first."""
    distances: Values = None
    """How far (R, B) to stay from each, in place of `avoid.distance`."""

    def of(self, row: int) -> "Bodies":
        """Those of one pursuer."""
        return Bodies(*(each if each is None or len(each) == 1 else each[row, None] for each in self))

    @classmethod
    def of_rows(cls, rows: Sequence[Others | None]) -> "Bodies | None":
        """Where each pursuer's others are now, with empty slots for those that have fewer."""
        if not (most := max((len(each.names) for each in rows if each), default=0)):
            return None
        paths = np.full((len(rows), most, 1, 3), np.nan)
        for own, others in zip(paths, rows, strict=True):
            if others:
                own[: len(others.names)] = others.paths[:, :1]
        return cls(paths)

    def on_the_ground(self) -> "Bodies":
        """To a vehicle on the ground, a body at any height is a pillar."""
        return self._replace(paths=self.paths + like(self.paths, np.array([0, 0, np.nan])))

    @classmethod
    def placed(
        cls, obstacles: Sequence[Obstacle], velocities: Array | None, times: Array, ages: Array | None = None
    ) -> "Bodies | None":
        """Obstacles at these times, if they go on at `velocities` (len(obstacles), 3).

        One that has an age, in seconds, has gone on for that long already, or else stopped: it counts twice.
        """
        if not obstacles:
            return None
        starts = np.array([(*each.at, np.nan)[:3] for each in obstacles])
        radii = np.array([each.radius for each in obstacles])
        velocities = np.zeros_like(starts) if velocities is None else np.asarray(velocities, float)
        if ages is not None:
            old = np.isfinite(ages)
            starts = np.vstack((starts + np.where(old, ages, 0)[:, None] * velocities, starts[old]))
            velocities, radii = np.vstack((velocities, 0 * velocities[old])), np.append(radii, radii[old])
        return cls((starts[:, None] + times[:, None] * velocities[:, None])[None], None, radii[None])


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
