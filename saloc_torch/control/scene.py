"""Obstacles that their user moves, and how fast they are moving."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.obstacles import Obstacle

MEMORY = 0.6  # seconds of positions from which a velocity is estimated
STILL_AFTER = 2.5  # usual intervals without a move
LEAST_MOVES, MOST_MOVES = 3, 24


class Scene(NamedTuple):
    """The obstacles at one moment."""

    obstacles: tuple[Obstacle, ...]
    velocities: Array | None = None
    """(obstacles, 3), or None if they stand still."""


class SceneHistory:
    """Estimates velocities as medians, so that one jump is not taken for motion."""

    def __init__(self, obstacles: tuple[Obstacle, ...]) -> None:
        self.scene, self._stale = Scene(obstacles), math.inf
        self._moves: deque[tuple[float, Array]] = deque(maxlen=MOST_MOVES)

    def update(self, time: float, obstacles: tuple[Obstacle, ...]) -> bool:
        """Take the obstacles as they are at `time`, and say whether `scene` has changed."""
        moves, before = self._moves, self.scene.obstacles
        if obstacles == before:
            if time < self._stale:
                return False
            self.scene, self._stale = Scene(obstacles), math.inf
            return True
        if [len(each.at) for each in obstacles] != [len(each.at) for each in before]:
            moves.clear()
        while moves and (moves[0][0] < time - MEMORY or moves[-1][0] >= time):
            moves.popleft()
        moves.append((time, np.array([(*each.at, 0.0)[:3] for each in obstacles]).reshape(-1, 3)))
        self.scene, self._stale = Scene(obstacles), math.inf
        if len(moves) > LEAST_MOVES:
            times, places = map(np.array, zip(*moves, strict=True))
            apart = max(1, len(moves) // 4)  # a jump then spoils under half of the differences
            slopes = (places[apart:] - places[:-apart]) / (times[apart:] - times[:-apart])[:, None, None]
            self.scene = Scene(obstacles, np.sort(slopes, axis=0)[len(slopes) // 2])
            self._stale = time + STILL_AFTER * (times[-1] - times[0]) / (len(times) - 1)
        return True
