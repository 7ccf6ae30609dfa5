"""The MPC's problem as a function of the commands alone.

A plan is held as nodes (B, N + 1, n + m): each state with its command. The last command is padding.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from saloc_torch.control.differentiable.box_qp import times
from saloc_torch.control.differentiable.penalty import Penalty, by_row, with_rows
from saloc_torch.control.differentiable.step_map import StepMap


def node_weights(state_weights: Tensor, command_weights: Tensor, horizon: int, step: float) -> Tensor:
    """The weights (..., N + 1, n + m) for which the cost is ½ Σ weight·error²."""
    lead = torch.broadcast_shapes(state_weights.shape[:-1], command_weights.shape[:-1])
    stage = step * torch.cat((state_weights.expand(*lead, -1), command_weights.expand(*lead, -1)), dim=-1)
    last = pad(state_weights.expand(*lead, -1), (0, command_weights.shape[-1]))
    return 2 * torch.stack([stage] * horizon + [last], dim=-2)


def sensitivities(jacobians: Tensor) -> Tensor:
    """∂nodes/∂commands (B, N + 1, n + m, mN), from the steps' Jacobians (B, N, n, n + m)."""
    batch, horizon, states, nodes = jacobians.shape
    size = horizon * (nodes - states)
    result = jacobians.new_zeros(batch, horizon + 1, nodes, size)
    identity = torch.eye(size, dtype=result.dtype, device=result.device)
    result[:, :-1, states:] = identity.view(horizon, -1, size)
    steps = zip(jacobians.unbind(1), result.unbind(1), result[:, 1:, :states].unbind(1), strict=False)
    for jacobian, node, next_state in steps:
        next_state.copy_(torch.bmm(jacobian, node))
    return result


def costates(jacobians: Tensor, slopes: Tensor) -> Tensor:
    """λₖ = slopeₖ + Aₖ'λₖ₊₁ (B, N + 1, n): how a cost with these slopes at the nodes varies with state k."""
    size = jacobians.shape[2]
    *earlier, last = slopes[:, :, None, :size].unbind(1)
    result = [last]
    for slope, transition in zip(earlier[::-1], jacobians[..., :size].unbind(1)[::-1], strict=True):
        result.append(torch.baddbmm(slope, result[-1], transition))
    return torch.cat(result[::-1], dim=1)


@dataclass(frozen=True)
class Expansion:
    """The cost to second order about a plan."""

    jacobians: Tensor
    sensitivities: Tensor
    costates: Tensor
    curvatures: Tensor
    """The Lagrangian's Hessian at each node, (B, N + 1, n + m, n + m)."""
    gradient: Tensor
    hessian: Tensor
    penalty: Penalty | None


@dataclass(frozen=True)
class Shooting:
    """Minimise ½ Σ weights·(nodes − wanted)² from `state` (B, n), over commands in [low, high] (mN,)."""

    step: StepMap
    state: Tensor
    wanted: Tensor
    weights: Tensor
    low: Tensor
    high: Tensor
    regions: Sequence[Any] = ()
    """The constraints whose penalty is added."""

    def rows(self, rows: Tensor) -> "Shooting":
        """Some of the batch's problems."""
        parts = {name: getattr(self, name)[rows] for name in ("state", "wanted", "weights")}
        return replace(
            self, regions=with_rows(self.regions, [part[rows] for part in by_row(self.regions)]), **parts
        )

    def commands(self, nodes: Tensor) -> Tensor:
        """The commands (B, mN) in a plan."""
        return nodes[:, :-1, self.state.shape[1] :].flatten(1)

    def simulate(self, commands: Tensor) -> Tensor:
        """The plan that these commands (B, mN) make."""
        state, nodes, size = self.state, [], self.wanted.shape[2] - self.state.shape[1]
        for command in commands.split(size, dim=1):
            nodes.append(torch.cat((state, command), dim=1))
            state = self.step(nodes[-1])
        return torch.stack([*nodes, pad(state, (0, size))], dim=1)

    def penalty(self, nodes: Tensor) -> Penalty | None:
        return Penalty(self.regions, nodes[..., : self.state.shape[1]]) if self.regions else None

    def cost(self, nodes: Tensor) -> Tensor:
        cost = (self.weights * (nodes - self.wanted).square()).sum((1, 2)) / 2
        return cost + penalty.cost() if (penalty := self.penalty(nodes)) else cost

    def expand(self, nodes: Tensor, exact: bool = True) -> Expansion:
        """The gradient and the Hessian in the commands: the exact one, or else Gauss-Newton's."""
        stages, size = nodes[:, :-1].contiguous(), self.state.shape[1]
        jacobians, slopes = self.step.jacobian(stages), self.weights * (nodes - self.wanted)
        curvatures = self.weights.diag_embed()
        if penalty := self.penalty(nodes):
            slopes[..., :size] += penalty.slopes()
            curvatures[..., :size, :size] += penalty.curvatures(exact)
        by_commands, multipliers = sensitivities(jacobians), costates(jacobians, slopes)
        if exact:
            curvatures[:, :-1] += self.step.hessian(stages, multipliers[:, 1:].contiguous())
        transposed = by_commands.flatten(1, 2).mT
        gradient = times(transposed, slopes.flatten(1))
        hessian = transposed @ (curvatures @ by_commands).flatten(1, 2)
        return Expansion(jacobians, by_commands, multipliers, curvatures, gradient, hessian, penalty)

    def free(self, commands: Tensor, gradient: Tensor) -> Tensor:
        """Which commands are not pressed against a bound."""
        return torch.where(gradient > 0, commands > self.low, commands < self.high)
