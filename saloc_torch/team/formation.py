"""Where teammates are expected to be, and where round the target one of them belongs."""

import bisect
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.controller import Controller
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array

REMEMBERED = 5.0  # seconds of a pursuer's own bearings
STRIDE, PACE = 0.3, 1.0  # m and m/s round the ring by which the wanted place leads at most, and moves on
SMALLEST_RING = 0.7  # metres; a smaller one is gone round no faster in rad/s
FRESH, HANDOVER = 0.25, 0.5  # seconds for which a plan is believed, and in which it then gives way


class Bearings:
    """A pursuer's bearing from its target over time, with whole turns counted."""

    def __init__(self) -> None:
        self._past: deque[tuple[float, float]] = deque()

    def add(self, time: float, bearing: float) -> None:
        past = self._past
        last = past[-1][1] if past else bearing
        past.append((time, last + math.remainder(bearing - last, math.tau)))
        while past[0][0] < time - REMEMBERED:
            past.popleft()

    def at(self, time: float) -> float:
        return self._past[max(0, bisect.bisect(self._past, time, key=itemgetter(0)) - 1)][1]

    def aim(self, mates: Sequence[tuple[float, float, bool]], radius: float, times: Array) -> Array:
        """Its bearings at `times` from now, towards the even ring that takes the team the least turning.

        Each mate is a time, its bearing then, and whether it goes ahead in a tie. Nobody passes another. The
        order comes from bearings at one time: by late news, two could each believe that they were ahead.
        """
        now, owns = self._past[-1][1], [self.at(time) for time, _, _ in mates]
        gaps = [
            (bearing - own + (1e-6 if ahead else -1e-6)) % math.tau
            for (_, bearing, ahead), own in zip(mates, owns, strict=True)
        ]
        goal = sum(owns) / len(mates) + (sum(gaps) - math.pi * len(mates)) / (len(mates) + 1)
        return now + np.sign(goal - now) * np.minimum(
            abs(goal - now), (STRIDE + PACE * times) / max(radius, SMALLEST_RING)
        )


class Clearance(NamedTuple):
    """A path (horizon + 1, 3) to keep `distance` from, and a `margin` more: a number or (horizon,)."""

    path: Array
    margin: Array | float
    distance: float


def surroundings(rows: Sequence[tuple[Sequence[Clearance], Array]]) -> tuple[Bodies | None, Array]:
    """The controller's `bodies` and `sides`, from each pursuer's clearances and side."""
    sides, fullest = np.array([side for _, side in rows]), max((each for each, _ in rows), key=len)
    if not fullest:
        return None, sides
    shape, nodes = (len(rows), len(fullest)), len(fullest[0].path)
    paths = np.full((*shape, nodes, 3), np.nan)
    radii, distances = np.zeros((*shape, nodes - 1)), np.zeros(shape)
    for row, (clearances, _) in enumerate(rows):
        for slot, each in enumerate(clearances):
            paths[row, slot], radii[row, slot], distances[row, slot] = each
    return Bodies(paths, radii, distances), sides


def with_room(problem: MPCProblem) -> MPCProblem:
    """The problem, with room in its solver for what is to be kept clear of."""
    return problem if problem.is_constrained else replace(problem, obstacles=())


def plans_of(controller: Controller, states: Array) -> Array:
    """The positions (rows, horizon + 1, 3) that each intends from its state on. One that failed stays put."""
    problem = controller.problem
    plans, here = (problem.pursuer.in_space(each)[..., :3] for each in (controller.plan(), states))
    if controller.latency:
        plans = np.array([_later(plan, -controller.latency / problem.step) for plan in plans])
    plans[:, 0], plans[list(controller.causes)] = here, here[list(controller.causes), None]
    return plans


def expected(plan: Array, step: float, age: float, target: Array | None, sides: Any) -> Array:
    """A teammate's positions from `age` seconds after its plan began. With no `target`, it stays at the end.

    An old plan answered an old forecast. So it gives way to the `sides` of the target that the teammate meant
    to have at its start and end, about the target's path as that is forecast now.
    """
    path = _later(plan, age / step)
    if target is None:
        return path
    end = step * (len(plan) - 1)
    leads = age + step * np.arange(len(plan))[:, None]
    beside = target + sides[0] + (leads / end).clip(0, 1) * np.subtract(sides[1], sides[0])
    beyond = (leads - end).clip(0, HANDOVER)
    path += beyond / step * (plan[-1] - plan[-2])
    return path + np.maximum(beyond, min(age - FRESH, HANDOVER)) / HANDOVER * (beside - path)


def _later(path: Array, steps: float) -> Array:
    at = (np.arange(len(path)) + steps).clip(0, len(path) - 1)
    before = np.minimum(at.astype(int), len(path) - 2)
    return path[before] + (at - before)[:, None] * (path[before + 1] - path[before])
