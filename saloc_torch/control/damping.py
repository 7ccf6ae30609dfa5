"""Curvature that a Gauss-Newton step leaves out, and without which it overshoots from tick to tick.

A hard pull on the drone bends the cost in yaw, and the speed limit bends it in velocity. Each is made up for
by a pull towards the last plan, which does not move a plan that has converged.
"""

import math

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.iteration import Iteration
from saloc_torch.control.problem import MPCProblem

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
        self._speeds: Array = np.pad(moving, (0, len(iteration.low))).astype(float)
        self._pressed: Array | None = None
        self._applied = False
        iteration.set_weights(self._weights)

    def apply(self, state: Array, reference: Array) -> None:
        """Add the pull to the iteration's `wanted` nodes and its weights."""
        iteration, far = self._iteration, self._beyond_reach(state, reference)
        if far or self._pressed is not None:
            damping = YAW_DAMPING * self._problem.state_weights[0] * far * self._yaw
            damping = damping if self._pressed is None else damping + self._pressed
            weights = self._weights + damping
            iteration.wanted += (iteration.nodes() - iteration.wanted) * damping / np.maximum(weights, 1e-12)
            iteration.set_weights(weights)
            self._applied = True
        elif self._applied:
            iteration.set_weights(self._weights)
            self._applied = False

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
        (x, y, _, vx, vy), time = state[:5].tolist(), self._problem.horizon * self._problem.step
        now = math.dist((x, y), reference[0, :2].tolist())
        coasted = math.dist((x + time * vx, y + time * vy), reference[-1, :2].tolist())
        return max(0.0, max(now, coasted) - SWING_DISTANCE)
