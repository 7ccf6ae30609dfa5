"""The MPC for the closed loop where acados cannot be had."""

import numpy as np
import torch
from torch import Tensor

from saloc_torch.arrays import Array
from saloc_torch.control.differentiable.box_qp import solve_box_qp
from saloc_torch.control.differentiable.shooting import commands_of, node_weights
from saloc_torch.control.differentiable.step_map import NODE_SIZE, StepMap
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import COMMAND_SIZE, STATE_SIZE, DroneModel, hover_command


class TorchSolver:
    """The real-time iteration in torch: one Gauss-Newton step per tick, from the last tick's plan."""

    def __init__(self, problem: MPCProblem, device: str = "cpu") -> None:
        self.problem, self.device, self.failures = problem, torch.device(device), 0
        self._dtype = torch.float32 if self.device.type == "mps" else torch.float64
        horizon, size = problem.horizon, problem.horizon * COMMAND_SIZE
        self._low, self._high = (self._tensor(np.tile(bound, horizon)) for bound in problem.bounds)
        q, r = self._tensor(problem.state_weights), self._tensor(problem.command_weights)
        self._weights = node_weights(q, r, horizon, problem.step).view(-1, 1)
        self._side = self._low.new_zeros(1, size)
        self._nodes = self._low.new_zeros(horizon + 1, NODE_SIZE)
        self._warm = False
        # Row by row, the change of each node as an affine function of the change of the commands.
        self._changes = self._low.new_zeros(horizon + 1, NODE_SIZE, size + 1)
        self._changes[:-1, STATE_SIZE:, :-1] = self._tensor(np.eye(size)).view(horizon, COMMAND_SIZE, size)
        self._steps = list(zip(self._changes[:-1], self._changes[1:, :STATE_SIZE], strict=True))
        # The first row is the state and the rest are the wanted nodes, so a tick makes one copy.
        self._given = np.zeros((horizon + 2, NODE_SIZE))
        self._model: DroneModel | None = None
        self.set_model(problem.model)

    def set_model(self, model: DroneModel) -> None:
        """Plan with these parameters, and about their hover command, from now on."""
        if model != self._model:
            self._model, self._hover = model, np.array(hover_command(model.parameters))
            self._step = StepMap(model.parameters, self.problem.step, self._dtype, self.device)
            self._given[:, STATE_SIZE:] = self._hover

    def command(self, state: Array, reference: Array) -> Array:
        """The command (4,) for a state (9,) and reference positions and velocities (horizon + 1, 6)."""
        self._given[0, :STATE_SIZE], self._given[1:, :6] = state, reference
        with torch.inference_mode():
            given = self._tensor(self._given)
            if not self._warm:
                self._nodes, self._side = given[0].expand_as(self._nodes), torch.zeros_like(self._side)
            self._nodes = self._iterate(self._nodes, given[0, :STATE_SIZE], given[1:])
            nodes = self._nodes.cpu().numpy()
        self._warm = bool(np.isfinite(nodes).all())
        self.failures += not self._warm
        return np.clip(nodes[0, STATE_SIZE:] if self._warm else self._hover, *self.problem.bounds)

    def plan(self) -> Array:
        """The states (horizon + 1, 9) that the last solve intends."""
        return self._nodes[:, :STATE_SIZE].cpu().numpy().astype(np.float64)

    def _iterate(self, nodes: Tensor, state: Tensor, wanted: Tensor) -> Tensor:
        stages, changes = nodes[:-1], self._changes
        changes[:, :STATE_SIZE] = 0
        changes[:, :STATE_SIZE, -1] = torch.vstack((state, self._step(stages))) - nodes[:, :STATE_SIZE]
        jacobians = self._step.jacobian(stages).unbind()
        for jacobian, (node, next_state) in zip(jacobians, self._steps, strict=True):
            next_state.addmm_(jacobian, node)
        by_commands, drift = changes.flatten(0, 1).split((self._side.shape[1], 1), dim=1)
        drifted = nodes.reshape(-1, 1) + drift
        weighted = (self._weights * by_commands).T
        hessian, gradient = weighted @ by_commands, weighted @ (drifted - wanted.view(-1, 1))
        commands = commands_of(nodes.unsqueeze(0))
        change, self._side = solve_box_qp(
            hessian.unsqueeze(0), gradient.T, self._low - commands, self._high - commands, self._side
        )
        return torch.addmm(drifted, by_commands, change.T).view_as(nodes)

    def _tensor(self, array: Array | tuple[float, ...]) -> Tensor:
        return torch.tensor(array, dtype=self._dtype, device=self.device)
