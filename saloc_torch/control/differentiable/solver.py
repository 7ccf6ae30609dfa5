"""The MPC for the closed loop where acados cannot be had."""

import numpy as np
import torch
from torch import Tensor

from saloc_torch.arrays import Array
from saloc_torch.control.differentiable.box_qp import solve_box_qp, solve_soft_qp, times
from saloc_torch.control.differentiable.step_map import step_map
from saloc_torch.control.iteration import Iteration
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.real_time import RealTimeMPC
from saloc_torch.control.vehicles.base import Vehicle


class TorchSolver(RealTimeMPC):
    """The real-time iteration in torch."""

    def __init__(self, problem: MPCProblem, device: str = "cpu") -> None:
        self.device = torch.device(device)
        super().__init__(problem)

    def _new_iteration(self) -> Iteration:
        return _TorchIteration(self.problem, self.device)


class _TorchIteration(Iteration):
    def __init__(self, problem: MPCProblem, device: torch.device) -> None:
        super().__init__(problem)
        self._problem, self._device = problem, device
        self._dtype = torch.float32 if device.type == "mps" else torch.float64
        horizon, size = problem.horizon, problem.horizon * len(self.command)
        self._side, self._nodes = self._tensor(np.zeros((1, size))), np.zeros_like(self.wanted)
        # Row by row, the change of each node as an affine function of the change of the commands.
        self._changes = self._side.new_zeros(*self.wanted.shape, size + 1)
        self._changes[:-1, self.size :, :-1] = self._tensor(np.eye(size)).view(horizon, -1, size)
        self._steps = list(zip(self._changes[:-1], self._changes[1:, : self.size], strict=True))

    def solve(self) -> bool:
        with torch.inference_mode():
            self._nodes = self._iterate(*map(self._tensor, (self._nodes, self.state, self.wanted)))
        self.command[:] = self._nodes[0, self.size :]
        return bool(np.isfinite(self._nodes).all())

    def nodes(self) -> Array:
        return self._nodes

    def start_from(self, nodes: Array) -> None:
        self._nodes = nodes

    def set_weights(self, weights: Array) -> None:
        scaled = 2 * self._problem.step * weights
        scaled[-1] = 2 * weights[-1] * (np.arange(weights.shape[1]) < self.size)
        self._weights = self._tensor(scaled).view(-1, 1)

    def set_bounds(self, low: Array, high: Array) -> None:
        self._low, self._high = self._tensor(low.ravel()), self._tensor(high.ravel())

    def set_model(self, model: Vehicle) -> None:
        dynamics = self._problem.pursuer.equations[0]
        self._step = step_map(dynamics, model.parameter_values, self._problem.step, self._dtype, self._device)

    def _iterate(self, nodes: Tensor, state: Tensor, wanted: Tensor) -> Array:
        stages, changes, size = nodes[:-1], self._changes, self.size
        changes[:, :size] = 0
        changes[:, :size, -1] = torch.vstack((state, self._step(stages))) - nodes[:, :size]
        jacobians = self._step.jacobian(stages).unbind()
        for jacobian, (node, next_state) in zip(jacobians, self._steps, strict=True):
            next_state.addmm_(jacobian, node)
        by_commands, drift = changes.flatten(0, 1).split((self._side.shape[1], 1), dim=1)
        drifted = nodes.reshape(-1, 1) + drift
        weighted = (self._weights * by_commands).T
        hessian, gradient = weighted @ by_commands, weighted @ (drifted - wanted.view(-1, 1))
        commands = stages[:, size:].reshape(1, -1)
        box = hessian.unsqueeze(0), gradient.T, self._low - commands, self._high - commands, self._side
        if self.rows.size:
            rows, bounds = self._tensor(self.rows[1:]), self._tensor(self.bounds[1:])
            spare = times(rows, drifted.view_as(nodes)[1:, :size]) - bounds
            rows = (rows @ changes[1:, :size, :-1]).flatten(0, 1)
            change, self._side = solve_soft_qp(*box, rows.unsqueeze(0), spare.view(1, -1))
        else:
            change, self._side = solve_box_qp(*box)
        return torch.addmm(drifted, by_commands, change.T).view_as(nodes).cpu().double().numpy()

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, dtype=self._dtype, device=self._device)
