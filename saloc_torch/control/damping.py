"""Pulls towards the last tick's plan.

One is the problem's own `change_weight`. The others stand for curvature that a Gauss-Newton step leaves out,
and without which it overshoots from tick to tick: a hard pull on the drone bends the cost in yaw, and the
speed limit bends it in velocity. None of them moves a plan that has converged.
"""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.iteration import Iteration
from saloc_torch.control.problem import MPCProblem
from saloc_torch.sightings import TICK

SWING_DISTANCE = 3.0  # metres from the reference, now or after coasting, beyond which the yaw would swing
YAW_DAMPING = 20.0  # position weights for each metre beyond that
PRESSED_YAW_DAMPING = 5.0  # the same for each unit of force from a constraint


class Damping:
    """Sets the weights of one iteration."""

    def __init__(self, problem: MPCProblem, iteration: Iteration) -> None:
        self._problem, self._iteration, vehicle = problem, iteration, problem.pursuer
        self._weights = np.tile([*problem.state_weights, *problem.command_weights], (problem.horizon + 1, 1))
        self._yaw = np.append(np.zeros(iteration.size), np.array(vehicle.commands) == "yaw")
        moving = np.isin(vehicle.states, vehicle.speed_states)
        self._speeds: Array = np.pad(moving, (0, len(iteration.command))).astype(float)
        self._pressed: Array | None = None
        self._change = np.zeros_like(self._weights)
        self._change[0, iteration.size :] = problem.change_weight / np.square(vehicle.command_units())
        self._applied = self._weights
        iteration.set_weights(self._weights)

    def apply(self, state: Array, reference: Array, interval: float, softening: float) -> None:
        """Add the pulls to the iteration's `wanted` nodes and its weights, `interval` s after the last."""
        iteration, weights, far = self._iteration, self._weights, self._beyond_reach(state, reference)
        if softening > 1:
            weights = np.hstack((weights[:, : iteration.size], softening * weights[:, iteration.size :]))
        if far or self._pressed is not None or self._problem.change_weight:
            # A change costs as its rate does, so that a faster or slower loop is as calm.
            damping = self._change * (softening * TICK / interval) + (
                0.0 if self._pressed is None else self._pressed
            )
            damping += YAW_DAMPING * self._problem.state_weights[0] * far * self._yaw
            weights = weights + damping
            iteration.wanted += (iteration.nodes() - iteration.wanted) * damping / np.maximum(weights, 1e-12)
        if weights is not self._applied and (weights != self._applied).any():
            iteration.set_weights(weights)
        self._applied = weights

    def review(self) -> float:
        """Note how hard the new plan presses on its half-spaces, and give the furthest that it crosses."""
        iteration, problem = self._iteration, self._problem
        lacking = iteration.bounds - (iteration.rows @ iteration.nodes()[:, : iteration.size, None])[..., 0]
        self._pressed = None
        if lacking.max() <= 0:
            return 0.0
        lacking, squares = lacking.clip(min=0), iteration.rows * iteration.rows
        scales = np.sqrt(squares.sum(-1)) + 1e-12
        self._pressed = PRESSED_YAW_DAMPING * np.vdot(lacking, scales) * self._yaw
        if problem.max_speed:
            forces = (lacking * np.sqrt(squares @ self._speeds[: iteration.size])).sum(1, keepdims=True)
            self._pressed = self._pressed + forces / (2 * problem.step * problem.max_speed) * self._speeds
        return float((lacking / scales).max())

    def _beyond_reach(self, state: Array, reference: Array) -> float:
        if not self._problem.is_drone:
            return 0.0
        (x, y, _, vx, vy, *_), time = state.tolist(), self._problem.horizon * self._problem.step
        now = math.hypot(x - reference.item(0, 0), y - reference.item(0, 1))
        coasted = math.hypot(x + time * vx - reference.item(-1, 0), y + time * vy - reference.item(-1, 1))
        return max(now, coasted, SWING_DISTANCE) - SWING_DISTANCE
