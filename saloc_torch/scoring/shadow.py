"""The comparator of regret."""

from collections import deque

import numpy as np

from saloc_torch.control.controller import Controller
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.scene import Scene
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK


class Shadow:
    """Nominal pursuers with the same start, MPC and constraints, given their target's true next horizon.

    To know that, each flies a horizon late.
    """

    def __init__(self, problem: MPCProblem, solver: str, rows: int = 1) -> None:
        self._problem, self._stride = problem, round(problem.step / TICK)
        self.controller = Controller(problem, rows, solver)
        self._delay, size = problem.horizon * self._stride, len(problem.pursuer.states)
        self._truths, self._tick = np.zeros((self._delay + 1, rows, 6)), 0
        self._nodes = self._stride * np.arange(problem.horizon + 1)
        self._states, self._last_known = np.zeros((rows, size)), np.zeros((rows, 3))
        self._due, self._seen = np.full(rows, np.inf), np.zeros(rows, bool)
        self._scenes: deque[tuple[Scene | None, MPCProblem | None]] = deque(
            [(None, None)], maxlen=self._delay + 1
        )
        self._scene: Scene | None = None

    def reset(self, mask: Array) -> None:
        self._due[mask], self._seen[mask] = np.inf, False
        self.controller.reset(mask)

    def step(
        self, truth: Array, pursuers: Array, scene: Scene | None = None, problem: MPCProblem | None = None
    ) -> Array:
        """Take the `truth` (rows, 6), and give the states and commands (rows, n + m) of a horizon ago.

        Each starts from the first state of its real pursuer that is known, and until then gives NaN.
        """
        vehicle, tick, size = self._problem.pursuer, self._tick, len(self._truths)
        self._tick, self._truths[tick % size] = tick + 1, truth
        if (new := np.isinf(self._due)).any():
            new &= np.isfinite(pursuers.sum(1))
            self._due[new], self._states[new] = tick + self._delay, pursuers[new]
            self._last_known[new] = vehicle.in_space(pursuers[new])[:, :3]
        self._scenes.append((scene, problem))
        flying = self._due <= tick
        if not flying.any():
            return np.full((len(flying), len(vehicle.states) + len(vehicle.commands)), np.nan)
        scene, problem = self._scenes[0]
        if problem and problem is not self.controller.problem:  # a Tracker's user may assign another
            self.controller.problem = problem
        if scene and scene is not self._scene:
            self._scene = scene
            self.controller.set_obstacles(*scene)
        future = self._truths[(tick + 1 + self._nodes) % size].swapaxes(0, 1)
        self._bridge(future, flying)
        states = np.where(flying[:, None], self._states, np.nan)
        commands = self.controller.command(tick * TICK, states, future, seen=self._seen, active=flying)
        self._states[flying] = vehicle.step_batch(states, commands, TICK, self.controller.parameters)[flying]
        return np.concatenate((states, commands), axis=1)

    def _bridge(self, future: Array, flying: Array) -> None:
        """Where the truth is not known, the target is taken to wait where it last was."""
        unknown = np.isnan(future.sum(2))
        self._seen |= flying & ~unknown.all(1)
        if (rows := np.flatnonzero(flying & unknown.any(1))).size:
            for node, gap in zip(future.swapaxes(0, 1), unknown[rows].T, strict=True):
                node[rows[gap], :3], node[rows[gap], 3:] = self._last_known[rows[gap]], 0
                self._last_known[rows] = node[rows, :3]
