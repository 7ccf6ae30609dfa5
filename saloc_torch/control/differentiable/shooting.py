"""The MPC's problem as a function of the commands alone, and Newton's method on it.

A plan is held as nodes (B, N + 1, 13): each state with its command. The last command is padding.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from saloc_torch.control.differentiable.box_qp import restricted, solve_box_qp, times
from saloc_torch.control.differentiable.step_map import NODE_SIZE, StepMap
from saloc_torch.control.vehicles.crazyflie import COMMAND_SIZE, STATE_SIZE

HALVINGS = 20
SUFFICIENT_DECREASE = 1e-4
LEAST_CURVATURE = 1e-6  # as a share of the largest


def node_weights(state_weights: Tensor, command_weights: Tensor, horizon: int, step: float) -> Tensor:
    """The weights (..., N + 1, 13) for which the cost is ½ Σ weight·error²."""
    lead = torch.broadcast_shapes(state_weights.shape[:-1], command_weights.shape[:-1])
    stage = step * torch.cat((state_weights.expand(*lead, -1), command_weights.expand(*lead, -1)), dim=-1)
    last = pad(state_weights.expand(*lead, -1), (0, COMMAND_SIZE))
    return 2 * torch.stack([stage] * horizon + [last], dim=-2)


def commands_of(nodes: Tensor) -> Tensor:
    """The commands (B, 4N) in a plan."""
    return nodes[:, :-1, STATE_SIZE:].flatten(1)


def sensitivities(jacobians: Tensor) -> Tensor:
    """∂nodes/∂commands (B, N + 1, 13, 4N), from the steps' Jacobians (B, N, 9, 13)."""
    batch, horizon = jacobians.shape[:2]
    size = horizon * COMMAND_SIZE
    result = jacobians.new_zeros(batch, horizon + 1, NODE_SIZE, size)
    identity = torch.eye(size, dtype=result.dtype, device=result.device)
    result[:, :-1, STATE_SIZE:] = identity.view(horizon, COMMAND_SIZE, size)
    steps = zip(jacobians.unbind(1), result.unbind(1), result[:, 1:, :STATE_SIZE].unbind(1), strict=False)
    for jacobian, node, next_state in steps:
        next_state.copy_(torch.bmm(jacobian, node))
    return result


def costates(jacobians: Tensor, slopes: Tensor) -> Tensor:
    """λₖ = slopeₖ + Aₖ'λₖ₊₁ (B, N + 1, 9): how a cost with these slopes at the nodes varies with state k."""
    *earlier, last = slopes[:, :, None, :STATE_SIZE].unbind(1)
    result = [last]
    for slope, transition in zip(earlier[::-1], jacobians[..., :STATE_SIZE].unbind(1)[::-1], strict=True):
        result.append(torch.baddbmm(slope, result[-1], transition))
    return torch.cat(result[::-1], dim=1)


@dataclass(frozen=True)
class Expansion:
    """The cost to second order about a plan."""

    jacobians: Tensor
    sensitivities: Tensor
    costates: Tensor
    curvatures: Tensor
    """The Lagrangian's Hessian at each node, (B, N + 1, 13, 13)."""
    gradient: Tensor
    hessian: Tensor


@dataclass(frozen=True)
class Shooting:
    """Minimise ½ Σ weights·(nodes − wanted)² from `state` (B, 9), over commands in [low, high] (4N,)."""

    step: StepMap
    state: Tensor
    wanted: Tensor
    weights: Tensor
    low: Tensor
    high: Tensor

    def rows(self, rows: Tensor) -> "Shooting":
        """Some of the batch's problems."""
        return replace(self, state=self.state[rows], wanted=self.wanted[rows], weights=self.weights[rows])

    def simulate(self, commands: Tensor) -> Tensor:
        """The plan that these commands (B, 4N) make."""
        state, nodes = self.state, []
        for command in commands.split(COMMAND_SIZE, dim=1):
            nodes.append(torch.cat((state, command), dim=1))
            state = self.step(nodes[-1])
        return torch.stack([*nodes, pad(state, (0, COMMAND_SIZE))], dim=1)

    def cost(self, nodes: Tensor) -> Tensor:
        return (self.weights * (nodes - self.wanted).square()).sum((1, 2)) / 2

    def expand(self, nodes: Tensor, exact: bool = True) -> Expansion:
        """The gradient and the Hessian in the commands: the exact one, or else Gauss-Newton's."""
        stages = nodes[:, :-1].contiguous()
        jacobians, slopes = self.step.jacobian(stages), self.weights * (nodes - self.wanted)
        by_commands, multipliers = sensitivities(jacobians), costates(jacobians, slopes)
        curvatures = self.weights.diag_embed()
        if exact:
            curvatures[:, :-1] += self.step.hessian(stages, multipliers[:, 1:].contiguous())
        transposed = by_commands.flatten(1, 2).mT
        gradient = times(transposed, slopes.flatten(1))
        hessian = transposed @ (curvatures @ by_commands).flatten(1, 2)
        return Expansion(jacobians, by_commands, multipliers, curvatures, gradient, hessian)

    def free(self, commands: Tensor, gradient: Tensor) -> Tensor:
        """Which commands are not pressed against a bound."""
        return torch.where(gradient > 0, commands > self.low, commands < self.high)


def minimise(
    problem: Shooting, guess: Tensor | None, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """The best plans, and for each whether a Newton step fell below `tolerance`."""
    start = commands_of(problem.wanted) if guess is None else guess
    nodes = problem.simulate(start.clamp(problem.low, problem.high))
    plans, converged = nodes.clone(), nodes.new_zeros(len(nodes), dtype=torch.bool)
    rows = torch.arange(len(nodes), device=nodes.device)
    going = problem.cost(nodes).isfinite()
    for iteration in range(max_iterations):
        if not going.any():
            break
        if not going.all():
            problem, nodes, rows = problem.rows(going), nodes[going], rows[going]
        # Far from the solution, the model's curvature misleads more than it helps.
        goal, gradient = _newton_goal(problem, nodes, exact=iteration > 0 or guess is not None)
        arrived = (goal - commands_of(nodes)).abs().amax(1) <= tolerance
        nodes, moved = _line_search(problem, nodes, goal, gradient, arrived)
        plans[rows], converged[rows] = nodes, arrived
        going = moved & ~arrived
    return plans, converged


def _newton_goal(problem: Shooting, nodes: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
    """The commands that minimise the cost's expansion, and its gradient."""
    commands, local = commands_of(nodes), problem.expand(nodes, exact)
    free = problem.free(commands, local.gradient)
    hessian = _convex(restricted(local.hessian, free))
    low, high = problem.low - commands, problem.high - commands
    change, side = solve_box_qp(hessian, local.gradient * free, low, high, torch.zeros_like(low))
    # A saturated command must equal its bound to the last bit, for `free` to see it.
    goal = torch.where(side == 0, commands + change, torch.where(side < 0, problem.low, problem.high))
    return goal.clamp(problem.low, problem.high), local.gradient


def _convex(hessian: Tensor) -> Tensor:
    """The matrices with negative eigenvalues flipped, so that a Newton step leads away from a saddle."""
    indefinite = torch.linalg.cholesky_ex(hessian).info.bool()
    if indefinite.any():
        indefinite &= hessian.isfinite().all((1, 2))
        values, vectors = torch.linalg.eigh(hessian[indefinite])
        sizes = values.abs()
        sizes = sizes.maximum(LEAST_CURVATURE * sizes.amax(1, keepdim=True))
        hessian[indefinite] = (vectors * sizes.unsqueeze(1)) @ vectors.mT
    return hessian


def _line_search(
    problem: Shooting, nodes: Tensor, goal: Tensor, gradient: Tensor, arrived: Tensor
) -> tuple[Tensor, Tensor]:
    """The plans after the longest step towards `goal` that lowers the cost, and where there was one."""
    commands = commands_of(nodes)
    ceiling = problem.cost(nodes) * (1 + 50 * torch.finfo(nodes.dtype).eps)
    promised = SUFFICIENT_DECREASE * (gradient * (goal - commands)).sum(1)
    length = torch.ones_like(ceiling)
    for _ in range(HALVINGS):
        trial = problem.simulate(commands.lerp(goal, length.unsqueeze(1)))
        moved = arrived | (problem.cost(trial) <= ceiling + length * promised)
        if moved.all():
            return trial, moved
        length = torch.where(moved, length, length / 2)
    return torch.where(moved[:, None, None], trial, nodes), moved
