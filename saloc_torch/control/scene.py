"""Obstacles that their user moves, and how fast they are moving."""

from typing import NamedTuple

import numpy as np

from saloc_torch.control.obstacles import Obstacle
from saloc_torch.core.arrays import Array

MEMORY = 0.6  # seconds of positions from which a velocity is estimated
LEAST_MOVES, MOST_MOVES = 4, 24  # within that
SELDOM, LONGEST_INTERVAL = 0.15, 2.5  # seconds between two moves; between these, one move gives the velocity
STILL_AFTER = 2.5  # usual intervals without a move
FASTEST = 15.0  # m/s; a faster move is a jump
UNLIKE = 10.0  # metres of distance that a change of one metre in radius counts as, in telling which is which


class Scene(NamedTuple):
    """The obstacles at one moment."""

    obstacles: tuple[Obstacle, ...]
    velocities: Array | None = None
    """(obstacles, 3), or None if they stand still."""
    ages: Array | None = None
    """For each that is moved seldom, the seconds since it was; NaN for the others."""


class SceneHistory:
    """Follows each obstacle through lists that come in any order and at any rate."""

    def __init__(self, obstacles: tuple[Obstacle, ...]) -> None:
        self.scene, self._moves = Scene(obstacles), np.full((len(obstacles), MOST_MOVES, 4), np.nan)
        """For each obstacle, newest first, the times of its moves and where they led."""
        self._moves[:, 0, 1:], self._begun = _shapes(obstacles)[:, :3], False
        self._velocities, self._intervals = np.zeros((len(obstacles), 3)), np.zeros(len(obstacles))

    def update(self, time: float, obstacles: tuple[Obstacle, ...]) -> bool:
        """Take the obstacles as they are at `time`, and say whether `scene` has changed."""
        if not self._begun:
            self._moves[:, 0, 0], self._begun = time, True
        if obstacles != self.scene.obstacles:
            self._note(time, obstacles)
        elif self.scene.velocities is None:
            return False
        ages = time - self._moves[:, 0, 0]
        self._velocities[ages > STILL_AFTER * self._intervals] = 0
        moving, self.scene = self._velocities.any(1), Scene(obstacles)
        if moving.any():
            ages = np.where(moving & (self._intervals > SELDOM), ages, np.nan)
            self.scene = Scene(obstacles, self._velocities.copy(), ages)
        return True

    def _note(self, time: float, obstacles: tuple[Obstacle, ...]) -> None:
        shapes = _shapes(obstacles)
        unknown = np.full((1, MOST_MOVES, 4), np.nan)
        moves = np.concatenate((self._moves, unknown))[self._matched(time, shapes)]
        moved = (moves[:, 0, 1:] != shapes[:, :3]).any(1)
        moves[moved, 1:] = moves[moved, :-1]
        moves[moved, 0, 0], moves[:, 0, 1:] = time, shapes[:, :3]
        # A median of slopes, so that one jump is not taken for motion: it spoils under half of them.
        recent, each = moves[:, :1, 0] - moves[..., 0] <= MEMORY, np.arange(len(moves))
        counts = recent.sum(1)
        often = counts >= LEAST_MOVES
        apart, counts = np.maximum(counts // 4, 1), np.where(often, counts, 2)
        earlier = np.arange(MOST_MOVES) + apart[:, None]
        changes = moves - moves[each[:, None], earlier.clip(max=MOST_MOVES - 1)]
        changes[(earlier >= counts[:, None]) | (changes[..., 0] <= 0)] = np.nan
        velocities = np.sort(changes[..., 1:] / changes[..., :1], axis=1)[each, (counts - apart) // 2]
        intervals = (moves[:, 0, 0] - moves[each, counts - 1, 0]) / (counts - 1)
        seldom = (intervals > SELDOM) & (intervals <= LONGEST_INTERVAL)
        believed = (often | seldom) & (np.linalg.norm(velocities, axis=1) < FASTEST)
        self._moves, self._intervals = moves, intervals
        self._velocities = np.where(believed[:, None], velocities, 0)

    def _matched(self, time: float, shapes: Array) -> Array:
        """For each obstacle, which of the last list it is, or −1. The likeliest pairs are made first."""
        before, matches = _shapes(self.scene.obstacles), np.full(len(shapes), -1)
        unmoved = (shapes[:, None] == before).all(-1)
        before[:, :3] += (time - self._moves[:, :1, 0]) * self._velocities
        costs = np.where(unmoved, -1, np.linalg.norm(shapes[:, None, :4] - before[:, :4], axis=-1))
        costs[shapes[:, None, 4] != before[:, 4]] = np.inf
        while np.isfinite(costs).any():
            best = costs.argmin(1)
            mutual = (costs.argmin(0)[best] == np.arange(len(best))) & np.isfinite(costs.min(1))
            matches[mutual] = best[mutual]
            costs[mutual] = costs[:, best[mutual]] = np.inf
        return matches


def _shapes(obstacles: tuple[Obstacle, ...]) -> Array:
    """For each, its x, y and z, its radius in units of `UNLIKE`, and its number of coordinates."""
    return np.array(
        [(*(*each.at, 0.0)[:3], UNLIKE * each.radius, len(each.at)) for each in obstacles]
    ).reshape(-1, 5)
