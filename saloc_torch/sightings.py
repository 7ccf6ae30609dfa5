"""What is known of a target and expected of it, and the beat at which that is learned and scored."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from saloc_torch.arrays import Array

TICK = 0.02  # seconds
LONGEST_BRIDGE = 0.5  # seconds; samples further apart are a gap, unless their sensor is that slow
BRIDGED_INTERVALS = 2.5  # of a slow sensor's usual one
LONGEST_OVERRUN = 2.0  # steps for which an aged forecast is carried on past its end, before it stands still

Status = Literal["waiting", "tracking", "coasting", "holding"]


class Sample(NamedTuple):
    """A measured position (3,), and the time at which it was true."""

    time: float
    position: Array


class Pool(NamedTuple):
    """A mixer's experts at one tick."""

    names: Sequence[str]
    weights: Array
    paths: Array
    """Each expert's positions (experts, horizon + 1, 3), from now on."""


class Forecast(NamedTuple):
    reference: Array
    """Positions and velocities (horizon + 1, 6), from now on."""
    radius: Array | None = None
    """The uncertainty (horizon,) of the positions after the first."""
    pool: Pool | None = None
    status: Status = "tracking"

    @classmethod
    def along(
        cls, path: Array, step: float, radius: Array | None, pool: Pool | None, age: float
    ) -> "Forecast":
        """The forecast from now on, of positions (horizon + 1, 3) that began `age` seconds ago."""
        if (steps := age / step) >= 1e-6:
            path = _advanced(path, steps)
            radius = (
                None
                if radius is None
                else _advanced(np.insert(radius, 0, 0, -1)[..., None], steps)[..., 1:, 0]
            )
            pool = pool and pool._replace(paths=_advanced(pool.paths, steps))
        return cls(with_velocities(path, step), radius, pool)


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


def _advanced(path: Array, steps: float) -> Array:
    """The path (..., n, dim) read a fractional number of `steps` later."""
    last = path.shape[-2] - 1
    at = np.minimum(np.arange(last + 1) + steps, last + LONGEST_OVERRUN)
    before = np.minimum(at.astype(int), last - 1)
    return path[..., before, :] + (at - before)[:, None] * (path[..., before + 1, :] - path[..., before, :])
