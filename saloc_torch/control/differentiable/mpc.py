"""The MPC as a batched, differentiable torch module."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from saloc_torch.control.constraints import Constraints
from saloc_torch.control.differentiable.implicit import TOLERANCES, Solve
from saloc_torch.control.differentiable.shooting import node_weights
from saloc_torch.control.goal import Goal
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.errors import SalocError, check_count, check_positive

MAX_ITERATIONS = 10_000


class Plan(NamedTuple):
    """The solution of each problem in a batch."""

    commands: Tensor
    """(..., horizon, 4) for the drone"""
    states: Tensor
    """(..., horizon + 1, 9) for the drone"""
    converged: Tensor
    """(...,). Where false, the plan is the best that was found, or NaN for NaN input, and has no gradient."""


class DifferentiableMPC(nn.Module):
    """Solves an `MPCProblem` to convergence, on the device and in the dtype of its input.

    Gradients come from the optimality conditions at the solution. They reach every input, and those
    parameters on which `requires_grad_()` was called: `state_weights`, `command_weights`, `change_weight` if
    the problem has one, and the vehicle's, which for the drone are `mass`, `attitude_lag`, `drag` and `push`.
    The weights may have a row for each problem in the batch. It knows no noise, so `soften_at` does nothing.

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
        if problem.change_weight:
            self.change_weight = _frozen(problem.change_weight)
        for name, value in problem.pursuer.named_parameters.items():
            if hasattr(self, name):
                raise SalocError(
                    f"A vehicle's parameter cannot be named {name}, which the MPC's module uses."
                )
            self.register_parameter(name, _frozen(value))
        self._goal = Goal(problem)
        self._constraints = Constraints(problem) if problem.is_constrained else None

    def forward(
        self, state: Tensor, reference: Tensor, target: Tensor | None = None, radius: Tensor | None = None
    ) -> Tensor:
        """The command (..., 4) for a state (..., 9) and positions and velocities (..., horizon + 1, 6).

        Those sizes are the drone's. With `follow`, the reference is `follow.place(state, target)`, and
        `target` is the path to face and keep away from, whose uncertainty is `radius` (..., horizon).
        Warns if a problem is left unsolved; `solve` tells which.
        """
        plan = self.solve(state, reference, target=target, radius=radius)
        if unsolved := int((~plan.converged).sum()):
            warnings.warn(
                f"{unsolved} of {plan.converged.numel()} MPC problems were not solved and have no gradient: "
                "their input is not finite, or they need a higher max_iterations.",
                RuntimeWarning,
                stacklevel=2,
            )
        return plan.commands[..., 0, :]

    def solve(
        self,
        state: Tensor,
        reference: Tensor,
        guess: Tensor | None = None,
        *,
        target: Tensor | None = None,
        radius: Tensor | None = None,
        last: Tensor | None = None,
    ) -> Plan:
        """The whole plan. A `guess` (..., horizon, 4), such as the last tick's commands, saves iterations.

        The problem's `change_weight` acts only if the `last` command (..., 4) is given.
        """
        self._check(state=state, reference=reference, guess=guess, target=target, radius=radius, last=last)
        with torch.autocast(state.device.type, enabled=False):
            return self._solve(state, reference, guess, target, radius, last)

    def _solve(
        self,
        state: Tensor,
        reference: Tensor,
        guess: Tensor | None,
        target: Tensor | None,
        radius: Tensor | None,
        last: Tensor | None,
    ) -> Plan:
        problem, (dynamics, rest_command) = self.problem, self.problem.pursuer.equations
        given, (*lead, size) = state, state.shape
        if self._constraints and state.device.type != "mps":
            state, reference = state.double(), reference.double()  # float32 cannot hold so stiff a penalty
            target, radius = (None if part is None else part.double() for part in (target, radius))
        parameters = [getattr(self, name).flatten().to(state) for name in problem.pursuer.named_parameters]
        model = torch.cat((state.new_zeros(0), *parameters))
        weights = node_weights(self.state_weights, self.command_weights, problem.horizon, problem.step)
        rest = torch.stack(rest_command([state.new_zeros(()), *model], torch))
        # Planning from the origin keeps float32 accurate far from it, where the model is the same everywhere.
        movable = [i < problem.pursuer.dim and not dynamics.reads(i) for i in range(size + len(rest))]
        origin = (pad(state.detach(), (0, len(rest))) * state.new_tensor(movable)).unsqueeze(-2)
        wanted = self._goal(state, reference, target) + pad(rest, (size, 0))

        def batched(part: Tensor, *shape: int) -> Tensor:
            return part.expand(*lead, *shape).reshape(math.prod(lead), *shape)

        balls = centres = radii = None
        if self._constraints:
            balls, wanted, _ = self._constraints.at(state, wanted, target, radius)
            centres = -balls.offsets(origin[..., :size].expand(*lead, problem.horizon + 1, size))
            centres, radii = batched(centres, *centres.shape[-3:]), batched(balls.radii, *balls.scales.shape)
        if last is not None and problem.change_weight:
            wanted, weights = self._held_near(last.to(state), wanted, weights.to(state))
        nodes, converged = Solve.apply(
            batched(state - origin[..., 0, :size], size),
            batched(wanted - origin, *wanted.shape[-2:]),
            batched(weights.to(state), *wanted.shape[-2:]),
            model,
            centres,
            radii,
            balls,
            None
            if guess is None
            else guess.detach().to(state).nan_to_num().reshape(-1, len(rest) * problem.horizon),
            self,
        )
        states, commands = (nodes.view_as(wanted) + origin).to(given).split((size, len(rest)), dim=-1)
        return Plan(commands[..., :-1, :], states, converged.view(lead))

    def _held_near(self, last: Tensor, wanted: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The wanted nodes and weights of one square that equals theirs plus the change of command's."""
        problem, first = self.problem, (len(self.problem.state_weights), 0, 0, self.problem.horizon)
        units = last.new_tensor(problem.pursuer.command_units())
        pull = pad(
            (2 * problem.step * self.change_weight.to(last)[..., None] / units.square()).unsqueeze(-2), first
        )
        share = pull / (weights + pull).clamp(min=1e-12)
        return wanted + share * (pad(last.unsqueeze(-2), first) - wanted), weights + pull

    def _check(self, state: Tensor, **others: Tensor | None) -> None:
        lead, horizon, vehicle = tuple(state.shape[:-1]), self.problem.horizon, self.problem.pursuer
        shapes = {
            "state": (len(vehicle.states),),
            "reference": (horizon + 1, 6),
            "guess": (horizon, len(vehicle.commands)),
            "target": (horizon + 1, 6),
            "radius": (horizon,),
            "last": (len(vehicle.commands),),
        }
        for name, tensor in ({"state": state} | others).items():
            shape = (*lead, *shapes[name])
            if tensor is None:
                continue
            if tensor.shape != shape:
                raise SalocError(f"The MPC's {name} must have shape {shape}, not {tuple(tensor.shape)}.")
            if tensor.dtype not in TOLERANCES or (tensor.dtype, tensor.device) != (state.dtype, state.device):
                raise SalocError(
                    "The MPC's inputs must be all float32 or all float64, on one device; "
                    f"its {name} is {tensor.dtype} on {tensor.device}."
                )
        names = ["command_weights", *(("mass", "attitude_lag") if isinstance(vehicle, DroneModel) else ())]
        positive = torch.cat([getattr(self, name).flatten() for name in names])
        if not ((positive > 0).all() & (self.state_weights >= 0).all()):
            raise SalocError(
                f"The MPC's {', '.join(names)} must stay above 0, and its state_weights at least 0: "
                "clamp them after each optimiser step."
            )


def _frozen(value: float | tuple[float, ...]) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value, dtype=torch.get_default_dtype()), requires_grad=False)
