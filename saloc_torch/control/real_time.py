"""The real-time iteration: one Gauss-Newton step a tick, from the last tick's plan, on either solver."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.constraints import MARGIN, Constraints, half_spaces
from saloc_torch.control.damping import Damping
from saloc_torch.control.goal import Goal
from saloc_torch.control.iteration import Iteration
from saloc_torch.control.obstacles import as_obstacles
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.errors import SalocError
from saloc_torch.sightings import TICK

FREE_YAW = 10.0  # rad; stands for no bound, since the yaw of a plan is kept within a turn of zero


class RealTimeMPC:
    """A `Solver`, but for its `Iteration`."""

    def __init__(self, problem: MPCProblem) -> None:
        self.problem, self.failures, self.violation = problem, 0, 0.0
        self._model, self._goal = problem.pursuer, Goal(problem)
        self._constraints = Constraints(problem) if problem.is_constrained else None
        self._lowest, self._highest = self._widest = problem.bounds
        self._bounds = np.repeat(np.array(self._widest)[:, None], problem.horizon, axis=1)
        self._yaws = np.array([*self._model.states, *self._model.commands]) == "yaw"
        self._shapes = (len(self._model.states),), (problem.horizon + 1, 6)
        self._cold, self._last_yaw, self._whole_turns = True, 0.0, np.zeros(len(self._yaws))
        self._conditions = TICK, 1.0
        self._restart()

    def _new_iteration(self) -> Iteration:
        raise NotImplementedError

    def command(
        self, state: Array, reference: Array, target: Array | None = None, radius: Array | None = None
    ) -> Array:
        """The command for a state and reference positions and velocities (horizon + 1, 6).

        For the drone, the state is (9,) and the command (4,). With `follow`, the reference is
        `follow.place(state, target)`, and `target` (horizon + 1, 6) is what to face and keep away from.
        `radius` (horizon,) is the uncertainty of its positions after the first.
        """
        state, reference = np.asarray(state, float), np.asarray(reference, float)
        if math.isfinite(self._checked_size(state, reference, target, radius)):
            command = self._solve(state, reference, target, radius)
            if command is not None and math.isfinite(command.dot(command)):
                return np.minimum(np.maximum(command, self._lowest), self._highest)
        self.failures, self.violation = self.failures + 1, 0.0
        if not self._cold:
            self._restart()
        return self.idle()

    def idle(self) -> Array:
        """The command to hover level, or to stand. A pursuer that faces its target keeps its yaw."""
        nodes = self._rest + self._last_yaw * self._yaws
        return nodes[self._iteration.size :].clip(self._lowest, self._highest)

    def plan(self) -> Array:
        """The states (horizon + 1, n) that the last solve intends."""
        return (self._iteration.nodes() + self._whole_turns)[:, : self._iteration.size]

    def set_model(self, model: Vehicle) -> None:
        """Plan with these parameters, and about their hover command, from now on."""
        if type(model) is not type(self._model):
            raise SalocError(f"The MPC plans for a {type(self._model).__name__}, not {model!r}.")
        self._model = model
        self._rest = np.array([0.0] * len(model.states) + list(model.rest_command()))
        self._iteration.set_model(model)

    def set_conditions(self, interval: float, noise: float) -> None:
        """Commands are `interval` s apart, for `change_weight`; sightings have `noise` m, for `soften_at`."""
        if self.problem.change_weight or self.problem.soften_at:
            self._conditions = max(round(interval, 3), 1e-3), self.problem.softening(round(noise, 3))

    def set_bounds(self, low: Array, high: Array) -> None:
        """Narrow the problem's bounds on commands from now on: (m,), or (horizon, m) for each step.

        An infinite bound leaves the problem's own in force. The idle command keeps within the first step's.
        """
        shape = self._bounds.shape[1:]
        if any(np.shape(bound) not in (shape, shape[1:]) for bound in (low, high)):
            raise SalocError(
                f"The MPC takes bounds of shape {shape[1:]} or {shape}, not {np.shape(low)} and "
                f"{np.shape(high)}."
            )
        if not np.less_equal(low, high).all():
            raise SalocError("Each low bound on a command must be a number no greater than its high bound.")
        self._bounds[0], self._bounds[1] = low, high
        self._lowest, self._highest = self._bounds.clip(*self._widest, out=self._bounds)[:, 0]
        self._iteration.set_bounds(
            *np.where(np.isinf(self._bounds), np.copysign(FREE_YAW, self._bounds), self._bounds)
        )

    def set_obstacles(self, obstacles: Sequence[Any], velocities: Array | None = None) -> None:
        """Keep out of these from now on. They are taken to go on at `velocities` (len(obstacles), 3)."""
        if self._constraints is None:
            raise SalocError(
                "The solver was built without obstacles: give it some, or obstacles=[], at first."
            )
        checked = as_obstacles(obstacles)
        self._constraints.move(checked, velocities)
        self._goal.move(checked)

    def _solve(
        self, state: Array, reference: Array, target: Array | None, radius: Array | None
    ) -> Array | None:
        iteration, size = self._iteration, len(state)
        if self.problem.turns:
            state = self._within_a_turn(state)
        if self._cold:
            iteration.start_from(np.tile(np.append(state, self._rest[size:]), (len(reference), 1)))
            self._cold = False
        iteration.state[:] = state
        np.add(self._goal(state, reference, target), self._rest, out=iteration.wanted)
        if self._constraints:
            balls, iteration.wanted[:], breach = self._constraints.at(state, iteration.wanted, target, radius)
            iteration.rows[:], iteration.bounds[:] = half_spaces(balls, iteration.nodes()[:, :size])
        self._damping.apply(state, reference, *self._conditions)
        if not iteration.solve():
            return None
        if self._constraints:
            self.violation = max(0.0, float(breach.max()), self._damping.review() - MARGIN)
        return iteration.command + self._whole_turns[size:] if self.problem.turns else iteration.command

    def _within_a_turn(self, state: Array) -> Array:
        """The state with its yaw from −π to π. If that jumps by a turn, so does the plan to start from."""
        (given,) = state[self._yaws[: len(state)]]
        yaw = math.remainder(given, math.tau)
        jump = round((yaw - math.remainder(self._last_yaw, math.tau)) / math.tau)
        if jump and not self._cold:
            self._iteration.start_from(self._iteration.nodes() + jump * math.tau * self._yaws)
        self._last_yaw, self._whole_turns = given, (given - yaw) * self._yaws
        return state - self._whole_turns[: len(state)]

    def _checked_size(
        self, state: Array, reference: Array, target: Array | None, radius: Array | None
    ) -> float:
        """The sum of the inputs' squares, if their shapes are right."""
        if (state.shape, reference.shape) != self._shapes:
            raise SalocError(
                f"The MPC takes a state of shape {self._shapes[0]} and a reference of shape "
                f"{self._shapes[1]}, not {state.shape} and {reference.shape}."
            )
        size = state.dot(state) + np.vdot(reference, reference)
        if target is None and radius is None:
            return size
        for name, part, shape in (
            ("target", target, reference.shape),
            ("radius", radius, (len(reference) - 1,)),
        ):
            if part is not None:
                if getattr(part, "shape", None) != shape:
                    raise SalocError(
                        f"The MPC takes a {name} that is an array of shape {shape}, not {np.shape(part)}."
                    )
                size += np.vdot(part, part)
        return size

    def _restart(self) -> None:
        self._iteration = self._new_iteration()
        self._damping, self._cold = Damping(self.problem, self._iteration), True
        self.set_model(self._model)
        self.set_bounds(*self._bounds)
