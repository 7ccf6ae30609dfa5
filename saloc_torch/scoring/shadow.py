"""The comparator of regret."""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.problem import MPCProblem, Solver
from saloc_torch.control.scene import Scene
from saloc_torch.control.steering import aim
from saloc_torch.scoring.measures import place_and_error
from saloc_torch.sightings import TICK, Forecast


class Shadow:
    """A nominal pursuer with the same start, MPC and constraints, given the target's true next horizon."""

    def __init__(self, problem: MPCProblem, solver: Solver) -> None:
        self._problem, self._solver = problem, solver
        self._state: Array | None = None
        self._scene: Scene | None = None
        self._last_known, self._seen = np.zeros(6), False

    def step(self, future: Array, pursuer: Array, scene: Scene | None = None) -> tuple[float, float]:
        """Fly one tick towards `future` (horizon + 1, 6). Gives that tick's cost and tracking error.

        It starts from the first state of the real `pursuer` that is known.
        """
        problem = self._problem
        if self._state is None:
            if not np.isfinite(pursuer).all():
                return math.nan, math.nan
            self._state, self._last_known[:3] = pursuer, problem.pursuer.in_space(pursuer)[:3]
        if scene is not None and scene is not self._scene:
            self._solver.set_obstacles(*scene)
            self._scene = scene
        state, target = self._state, future
        if np.isnan(future.sum()):
            target = future.copy()
            for row in target:
                if np.isnan(row.sum()):
                    row[:] = self._last_known
                self._last_known[:3] = row[:3]
        self._seen = self._seen or not np.isnan(future).all()
        forecast = Forecast(target, status="tracking" if self._seen else "waiting")
        before, command = state.tolist(), self._solver.command(state, *aim(problem, state, forecast)).tolist()
        self._state = np.array(problem.pursuer.step(before, command, TICK))
        place, error = place_and_error(problem, state, future[0])
        return problem.cost(before, place, command), error
