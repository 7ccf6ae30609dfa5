"""The MPC as a batched, differentiable torch module."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from saloc_torch.control.differentiable.box_qp import restricted, times
from saloc_torch.control.differentiable.shooting import (
    Shooting,
    commands_of,
    costates,
    minimise,
    node_weights,
)
from saloc_torch.control.differentiable.step_map import NODE_SIZE, step_map
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import COMMAND_SIZE, STATE_SIZE, hover_command, rk4
from saloc_torch.errors import SalocError, check_count, check_positive

# Newton's method squares the error at each step, so what is left after a step this small is rounding.
TOLERANCES = {torch.float32: 3e-4, torch.float64: 1e-7}
MAX_ITERATIONS = 10_000


class Plan(NamedTuple):
    """The solution of each problem in a batch."""

    commands: Tensor
    """(..., horizon, 4)"""
    states: Tensor
    """(..., horizon + 1, 9)"""
    converged: Tensor
    """(...,). Where false, the plan is the best that was found, or NaN for NaN input, and has no gradient."""


class DifferentiableMPC(nn.Module):
    """Solves an `MPCProblem` to convergence, on the device and in the dtype of its input.

    Gradients come from the optimality conditions at the solution. They reach the state and the reference,
    and those of the parameters `state_weights`, `command_weights`, `mass`, `attitude_lag`, `drag` and `push`
    on which `requires_grad_()` was called. The two weights may have a row for each problem in the batch.

    >>> reference = torch.zeros(1, 11, 6, requires_grad=True)
    >>> command = DifferentiableMPC()(torch.zeros(1, 9), reference)
    >>> command[0, 1].backward()
    >>> bool(reference.grad[0, -1, 0] > 0)  # a reference further forward calls for more pitch
    True

    Args:
        problem: the model, cost and bounds; the paper's by default.
        tolerance: the change in every command below which the iteration ends; by default it suits the dtype.
        max_iterations: the most Newton steps.
    """

    def __init__(
        self, problem: MPCProblem | None = None, *, tolerance: float | None = None, max_iterations: int = 100
    ) -> None:
        check_count(MAX_ITERATIONS, max_iterations=max_iterations)
        if tolerance is not None:
            check_positive(tolerance=tolerance)
        super().__init__()
        self.problem = problem = problem or MPCProblem()
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.state_weights = _frozen(problem.state_weights)
        self.command_weights = _frozen(problem.command_weights)
        self.mass = _frozen(problem.model.mass)
        self.attitude_lag = _frozen(problem.model.attitude_lag)
        self.drag = _frozen(problem.model.drag)
        self.push = _frozen(problem.model.push)

    def forward(self, state: Tensor, reference: Tensor) -> Tensor:
        """The command (..., 4) for a state (..., 9) and positions and velocities (..., horizon + 1, 6).

        Warns if a problem is left unsolved; `solve` tells which.
        """
        plan = self.solve(state, reference)
        if unsolved := int((~plan.converged).sum()):
            warnings.warn(
                f"{unsolved} of {plan.converged.numel()} MPC problems were not solved and have no gradient: "
                "their input is not finite, or they need a higher max_iterations.",
                RuntimeWarning,
                stacklevel=2,
            )
        return plan.commands[..., 0, :]

    def solve(self, state: Tensor, reference: Tensor, guess: Tensor | None = None) -> Plan:
        """The whole plan. A `guess` (..., horizon, 4), such as the last tick's commands, saves iterations."""
        self._check(state, reference, guess)
        lead, horizon = state.shape[:-1], self.problem.horizon
        model = torch.stack((self.mass, self.attitude_lag, self.drag, *self.push)).to(state)
        weights = node_weights(self.state_weights, self.command_weights, horizon, self.problem.step).to(state)
        hover = torch.stack(hover_command(model.unbind()))
        # Planning from the origin keeps float32 accurate far from it. The model is the same everywhere.
        origin = pad(state.detach()[..., None, :3], (0, NODE_SIZE - 3))
        wanted = pad(reference, (0, NODE_SIZE - 6)) + pad(hover, (STATE_SIZE, 0)) - origin
        nodes, converged = _Solve.apply(
            (state - origin[..., 0, :STATE_SIZE]).reshape(-1, STATE_SIZE),
            wanted.reshape(-1, horizon + 1, NODE_SIZE),
            weights.expand_as(wanted).reshape(-1, horizon + 1, NODE_SIZE),
            model,
            None if guess is None else guess.detach().nan_to_num().reshape(-1, horizon * COMMAND_SIZE),
            self,
        )
        states, commands = (nodes.view_as(wanted) + origin).split((STATE_SIZE, COMMAND_SIZE), dim=-1)
        return Plan(commands[..., :-1, :], states, converged.view(lead))

    def _check(self, state: Tensor, reference: Tensor, guess: Tensor | None) -> None:
        lead, horizon = tuple(state.shape[:-1]), self.problem.horizon
        for name, tensor, shape in (
            ("state", state, (*lead, STATE_SIZE)),
            ("reference", reference, (*lead, horizon + 1, 6)),
            ("guess", guess, (*lead, horizon, COMMAND_SIZE)),
        ):
            if tensor is None:
                continue
            if tensor.shape != shape:
                raise SalocError(f"The MPC's {name} must have shape {shape}, not {tuple(tensor.shape)}.")
            if tensor.dtype not in TOLERANCES or (tensor.dtype, tensor.device) != (state.dtype, state.device):
                raise SalocError(
                    "The MPC's inputs must be all float32 or all float64, on one device; "
                    f"its {name} is {tensor.dtype} on {tensor.device}."
                )
        positive = torch.cat((self.command_weights.flatten(), self.mass.view(1), self.attitude_lag.view(1)))
        if not ((positive > 0).all() & (self.state_weights >= 0).all()):
            raise SalocError(
                "The MPC's mass, attitude_lag and command_weights must stay above 0, and its state_weights "
                "at least 0: clamp them after each optimiser step."
            )


class _Solve(torch.autograd.Function):
    """The best plan, differentiated by the implicit function theorem with saturated commands held."""

    @staticmethod
    def forward(
        ctx: Any,
        state: Tensor,
        wanted: Tensor,
        weights: Tensor,
        model: Tensor,
        guess: Tensor | None,
        mpc: DifferentiableMPC,
    ) -> tuple[Tensor, Tensor]:
        low, high = (state.new_tensor(bound).repeat(mpc.problem.horizon) for bound in mpc.problem.bounds)
        step = step_map(tuple(model.tolist()), mpc.problem.step, state.dtype, state.device)
        problem = Shooting(step, state, wanted, weights, low, high)
        with torch.autocast(state.device.type, enabled=False):
            nodes, converged = minimise(
                problem, guess, mpc.tolerance or TOLERANCES[state.dtype], mpc.max_iterations
            )
        nodes = nodes.masked_fill(problem.cost(nodes).isfinite().logical_not()[:, None, None], torch.nan)
        ctx.problem = replace(problem, state=state.detach(), wanted=wanted.detach(), weights=weights.detach())
        ctx.dt = mpc.problem.step
        ctx.save_for_backward(nodes, converged, model)
        ctx.mark_non_differentiable(converged)
        return nodes, converged

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        nodes, solved, model = ctx.saved_tensors
        problem, nodes, pull = ctx.problem.rows(solved), nodes[solved], pull[solved]
        local = problem.expand(nodes)
        # How the plan and its costates would shift if `pull` were added to the cost's slopes.
        free = problem.free(commands_of(nodes), local.gradient)
        by_commands = local.sensitivities.flatten(1, 2)
        slope = times(by_commands.mT, pull.flatten(1)) * free
        shift = -times(by_commands, torch.linalg.solve_ex(restricted(local.hessian, free), slope).result)
        shift = shift.view_as(nodes)
        costate_shift = costates(local.jacobians, pull + times(local.curvatures, shift))

        def all_rows(part: Tensor) -> Tensor:
            return part.new_zeros(len(solved), *part.shape[1:]).index_put_((solved,), part)

        by_model = None
        if ctx.needs_input_grad[3]:
            stages = (nodes[:, :-1], shift[:, :-1], local.costates[:, 1:], costate_shift[:, 1:])
            by_model = _model_gradient(model, ctx.dt, *stages)
        by_wanted, by_weights = -problem.weights * shift, (nodes - problem.wanted) * shift
        return all_rows(costate_shift[:, 0]), all_rows(by_wanted), all_rows(by_weights), by_model, None, None


def _model_gradient(
    model: Tensor, dt: float, nodes: Tensor, shift: Tensor, costate: Tensor, costate_shift: Tensor
) -> Tensor:
    """∂/∂model of Σ (λ'·∂f/∂node·shift + δλ'·f)."""
    with torch.enable_grad():
        model, nodes = model.detach().requires_grad_(), nodes.detach().requires_grad_()
        z = nodes.unbind(-1)
        after = torch.stack(rk4(z[:STATE_SIZE], z[STATE_SIZE:], model.unbind(), dt, torch), dim=-1)
        (slope,) = torch.autograd.grad(after, nodes, costate, create_graph=True)
        return torch.autograd.grad((slope, after), model, (shift, costate_shift))[0]


def _frozen(value: float | tuple[float, ...]) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value, dtype=torch.get_default_dtype()), requires_grad=False)
