"""What is known of a target and expected of it, and the beat at which that is learned and scored."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array

TICK = 0.02  # seconds
LONGEST_BRIDGE = 0.5  # seconds; samples further apart are a gap, unless their sensor is that slow
BRIDGED_INTERVALS = 2.5  # of a slow sensor's usual one
SLOWEST_SENSOR = 2.0  # seconds between samples
LONGEST_OVERRUN = 2.0  # steps for which an aged forecast is carried on past its end, before it stands still

Status = Literal["waiting", "tracking", "coasting", "holding", "searching"]


class Sample(NamedTuple):
    """A point of one body's series: a position (3,), and the time at which it was true."""

    time: float
    position: Array
    covariance: Array | None = None


class Pool(NamedTuple):
    """A mixer's experts at one tick."""

    names: Sequence[str]
    weights: Array
    paths: Array
    """Each expert's positions (experts, horizon + 1, 3), from now on."""
    bound: Any = None
    """On its regret against its best expert, if it has one."""
    drawn: Any = None
    """The number of the expert whose forecast it gives, if it draws one."""
    set_aside: Any = None
    """If any experts are, the causes by their names."""

    def indexed(self, index: int | None) -> "Pool":
        """One row of a batch's; or by None, a batch of one."""
        return Pool(self.names, *(None if part is None else np.asarray(part)[index] for part in self[1:]))  # type: ignore[arg-type]


class Others(NamedTuple):
    """The bodies that are in the scene, but for the target."""

    names: Sequence[Any]
    paths: Array
    """Positions (bodies, n, 3) from now on, a step apart. The height of one that is seen in 2-D is NaN."""
    radii: Array | None = None

    def later(self, steps: float) -> "Others":
        return self._replace(paths=_advanced(self.paths, np.array(steps))) if steps else self


class Forecast(NamedTuple):
    """For one target; or for a batch, with rows leading in each part."""

    reference: Array
    """Positions and velocities (horizon + 1, 6), from now on."""
    radius: Array | None = None
    """The uncertainty (horizon,) of the positions after the first."""
    pool: Pool | None = None
    status: Any = "tracking"
    logged: Mapping[str, Any] | None = None
    """What the predictor has given to `log` since the last forecast; NaN in a row for which it has not."""
    age: Any = 0.0
    """Seconds since the tick that it was made at."""
    others: Others | None = None
    """For one target, the forecasts of the bodies around it."""

    @classmethod
    def along(
        cls,
        path: Array,
        step: float,
        radius: Array | None,
        pool: Pool | None,
        age: Array | float,
        status: Any = "tracking",
    ) -> "Forecast":
        """The forecast from now on, of positions (horizon + 1, 3) that began `age` seconds ago."""
        if np.count_nonzero((steps := np.asarray(age) / step) >= 1e-6):
            radius = None if radius is None else _widened(radius, path, steps)
            pool = pool and pool._replace(paths=_advanced(pool.paths, steps[..., None]))
            path = _advanced(path, steps)
        return cls(with_velocities(path, step), radius, pool, status, age=age)

    def as_batch(self) -> "Forecast":
        """Of one row, and without the pool."""
        radius, status = None if self.radius is None else self.radius[None], np.array([self.status], object)
        return Forecast(self.reference[None], radius, None, status, age=[self.age])

    def row(self, row: int) -> "Forecast":
        radius = None if self.radius is None else self.radius[row]
        logged = self.logged and {name: values[row] for name, values in self.logged.items()}
        return Forecast(
            self.reference[row],
            radius,
            self.pool and self.pool.indexed(row),
            self.status[row],
            logged,
            self.age[row],
        )


def standing(position: Array, horizon: int) -> Array:
    """The reference that stays at a position."""
    return np.concatenate((position, np.zeros_like(position)), -1, dtype=float)[..., None, :].repeat(
        horizon + 1, -2
    )


def with_velocities(positions: Array, step: float) -> Array:
    """A reference (..., n, 6) from positions (..., n, 3): each velocity is the difference to the next.

    The last has no next, and is extrapolated. Repeating the one before would put a lag where it counts most,
    in the terminal cost.
    """
    reference = np.empty((*positions.shape[:-1], 6))
    reference[..., :3], velocities = positions, reference[..., 3:].swapaxes(0, -2)
    positions = positions.swapaxes(0, -2)
    velocities[:-1] = (positions[1:] - positions[:-1]) / step
    velocities[-1] = 2 * velocities[-2] - velocities[max(0, len(positions) - 3)]
    return reference


def _advanced(path: Array, steps: Array, overrun: float = LONGEST_OVERRUN) -> Array:
    """The paths (..., n, dim), each read a fractional number of `steps` (...) later."""
    nodes = np.arange(path.shape[-2])
    at = np.minimum(nodes + steps[..., None], nodes[-1] + overrun)[..., None]
    before = np.minimum(at.astype(int), nodes[-1] - 1)
    weights = (nodes == before) * (1 + before - at) + (nodes == before + 1) * (at - before)
    return path[..., :1, :] + weights @ (path - path[..., :1, :])


def _widened(radius: Array, path: Array, steps: Array) -> Array:
    """The radius `steps` later. Where the forecast stands still, it grows as if the target went on."""
    horizon = radius.shape[-1]
    from_zero = np.concatenate((np.zeros_like(radius[..., :1]), radius), axis=-1)
    carried = _advanced(from_zero[..., None], steps)[..., 1:, 0]
    if steps.max() <= LONGEST_OVERRUN:
        return carried
    pace = (np.linalg.norm(np.diff(path, axis=-2), axis=-1).sum(-1) + radius[..., -1]) / horizon
    beyond = np.arange(1 - horizon, 1) + steps[..., None] - LONGEST_OVERRUN
    return carried + pace[..., None] * np.maximum(beyond, 0)
