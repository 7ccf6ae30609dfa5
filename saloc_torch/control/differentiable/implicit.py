"""The gradient of the best plan, from the conditions that make it the best."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from saloc_torch.control.differentiable.box_qp import restricted, times
from saloc_torch.control.differentiable.newton import improve, minimise
from saloc_torch.control.differentiable.penalty import Penalty, by_row, with_rows
from saloc_torch.control.differentiable.shooting import Shooting, costates
from saloc_torch.control.differentiable.step_map import step_map, stepped
from saloc_torch.control.namespace import chosen, like
from saloc_torch.control.vehicles.tracing import Program

# Newton's method squares the error at each step, so what is left after a step this small is rounding.
TOLERANCES = {torch.float32: 3e-4, torch.float64: 1e-7}
COLD_START = 10  # times the steps, for a solve with no guess


class Solve(torch.autograd.Function):
    """The best plan, differentiated by the implicit function theorem with saturated commands held."""

    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        wanted: Tensor,
        weights: Tensor,
        model: Tensor,
        regions: list[Any],
        guess: Tensor | None,
        mpc: Any,
        *parts: Tensor,
    ) -> tuple[Tensor, Tensor]:
        low, high = (like(state, bound).repeat(mpc.problem.horizon) for bound in mpc.problem.bounds)
        ctx.dynamics, ctx.dt = mpc.problem.pursuer.equations[0], mpc.problem.step
        step = step_map(ctx.dynamics, mpc._model or tuple(model.tolist()), ctx.dt, state.dtype, state.device)
        regions = with_rows(regions, [part.detach() for part in parts])
        ctx.problem = problem = Shooting(
            step, state.detach(), wanted.detach(), weights.detach(), low, high, regions
        )
        if mpc.steps:
            nodes, converged = improve(problem, guess, mpc.steps * (1 if guess is not None else COLD_START))
        else:
            tolerance = mpc.tolerance or TOLERANCES[state.dtype]
            nodes, converged = minimise(problem, guess, tolerance, mpc.max_iterations)
        nodes = nodes.masked_fill(problem.cost(nodes).isfinite().logical_not()[:, None, None], torch.nan)
        ctx.save_for_backward(nodes, converged, model)
        ctx.mark_non_differentiable(converged)
        return nodes, converged

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        nodes, solved, model = ctx.saved_tensors
        problem = ctx.problem
        local = problem.expand(nodes)
        # How the plan and its costates would shift if `pull` were added to the cost's slopes.
        free = problem.free(problem.commands(nodes), local.gradient)
        by_commands = local.sensitivities.flatten(1, 2)
        slope = times(by_commands.mT, pull.flatten(1)) * free
        shift = -times(by_commands, torch.linalg.solve_ex(restricted(local.hessian, free), slope).result)
        shift = shift.view_as(nodes)
        costate_shift = costates(local.jacobians, pull + times(local.curvatures, shift))

        def if_solved(part: Tensor) -> Tensor:
            return chosen(solved, part, 0.0)

        by_model = None
        if ctx.needs_input_grad[3]:
            stages = (nodes[:, :-1], shift[:, :-1], local.costates[:, 1:], costate_shift[:, 1:])
            by_model = _model_gradient(ctx.dynamics, model, ctx.dt, *map(if_solved, stages))
        by_wanted, by_weights = -problem.weights * shift, (nodes - problem.wanted) * shift
        by_regions = _region_gradients(problem, nodes, shift) if any(ctx.needs_input_grad[7:]) else None
        return (
            *map(if_solved, (costate_shift[:, 0], by_wanted, by_weights)),
            by_model,
            *[None] * 3,
            *(map(if_solved, by_regions) if by_regions else [None] * len(by_row(problem.regions))),
        )


def _region_gradients(problem: Shooting, nodes: Tensor, shift: Tensor) -> tuple[Tensor, ...]:
    """The derivatives of the penalty's slopes·shift by the regions' own tensors."""
    with torch.enable_grad():
        size, parts = (
            problem.state.shape[1],
            [part.detach().requires_grad_() for part in by_row(problem.regions)],
        )
        slopes = Penalty(with_rows(problem.regions, parts), nodes[..., :size]).slopes()
        return torch.autograd.grad(slopes, parts, shift[..., :size], materialize_grads=True)


def _model_gradient(
    dynamics: Program,
    model: Tensor,
    dt: float,
    nodes: Tensor,
    shift: Tensor,
    costate: Tensor,
    costate_shift: Tensor,
) -> Tensor:
    """∂/∂model of Σ (λ'·∂f/∂node·shift + δλ'·f)."""
    with torch.enable_grad():
        model, nodes = model.detach().requires_grad_(), nodes.detach().requires_grad_()
        after = torch.stack(stepped(dynamics, model.unbind(), dt, nodes.unbind(-1)), dim=-1)
        (slope,) = torch.autograd.grad(after, nodes, costate, create_graph=True)
        total = (slope * shift).sum() + (after * costate_shift).sum()
        return torch.autograd.grad(total, model, materialize_grads=True)[0]
