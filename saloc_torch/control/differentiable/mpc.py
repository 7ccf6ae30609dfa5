"""The MPC as a batched, differentiable torch module."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from saloc_torch.control.constraints import Surroundings, constraints_of, limits
from saloc_torch.control.differentiable.implicit import TOLERANCES, Solve
from saloc_torch.control.differentiable.penalty import by_row
from saloc_torch.control.differentiable.shooting import node_weights
from saloc_torch.control.goal import Goal
from saloc_torch.control.namespace import like
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.regions import violation
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.core.arrays import Array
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
        steps: if given, each solve is this many Gauss-Newton steps from its guess, as a flown MPC takes one.
            It does not ask whether it has converged, so a `Rollout`'s tick never waits for a GPU. Gradients
            are those of the best plan, as if this were it.
    """

    steps: int | None = None
    _model: tuple[float, ...] | None = None

    def __init__(
        self,
        problem: MPCProblem | None = None,
        *,
        tolerance: float | None = None,
        max_iterations: int = 100,
        steps: int | None = None,
    ) -> None:
        check_count(MAX_ITERATIONS, max_iterations=max_iterations)
        if tolerance is not None:
            check_positive(tolerance=tolerance)
        if steps is not None:
            check_count(MAX_ITERATIONS, steps=steps)
        super().__init__()
        self.problem = problem = problem or MPCProblem()
        self.tolerance, self.max_iterations, self.steps = tolerance, max_iterations, steps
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
        self._goal, self._constraints = Goal(problem), constraints_of(problem)
        self._obstacles = Bodies.placed(problem.obstacles or (), None, problem.times)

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
        lead = state.shape[:-1]

        def rows(part: Tensor | None) -> Any:
            return None if part is None else part.reshape(math.prod(lead), *part.shape[len(lead) :])

        around = Surroundings(rows(target), rows(radius), obstacles=self._obstacles)
        with torch.autocast(state.device.type, enabled=False):
            plan = self._solve(rows(state), rows(reference), around, rows(guess), rows(last), None, lead)[0]
        return Plan(*(part.reshape((*lead, *part.shape[1:])) for part in plan))

    def solve_among(
        self,
        state: Tensor,
        reference: Tensor,
        around: Surroundings,
        guess: Tensor | None,
        last: Tensor,
        factors: tuple[Array, Array],
    ) -> tuple[Plan, Tensor]:
        """`solve` for R rows, with `factors` (R,) on the command weights and the change weight.

        Also gives by how much (R,) the state or the plan breaks a constraint.
        """
        self._check(state=state, reference=reference, target=around.target, radius=around.radius)
        with torch.autocast(state.device.type, enabled=False):
            plan, breach, regions = self._solve(
                state, reference, around, guess, last, factors, state.shape[:1]
            )
        with torch.no_grad():
            return plan, violation(regions, plan.states.to(breach), breach).to(state)

    @contextlib.contextmanager
    def _unchanging(self) -> Iterator[None]:
        """For many solves in a row, read and check the parameters once."""
        self._check_parameters()
        self._model = tuple(self._vehicle_parameters().tolist())
        try:
            yield
        finally:
            self._model = None

    def _vehicle_parameters(self) -> Tensor:
        parts = [getattr(self, name).flatten() for name in self.problem.pursuer.named_parameters]
        return torch.cat((self.state_weights.new_zeros(0), *parts))

    def _solve(
        self,
        state: Tensor,
        reference: Tensor,
        around: Surroundings,
        guess: Tensor | None,
        last: Tensor | None,
        factors: tuple[Array, Array] | None,
        lead: torch.Size,
    ) -> tuple[Plan, Tensor, list[Any]]:
        problem, (dynamics, rest_command) = self.problem, self.problem.pursuer.equations
        given, (count, size) = state, state.shape
        if self._constraints and state.device.type != "mps":  # float32 cannot hold so stiff a penalty
            state, reference, around = (_in_double(part) for part in (state, reference, around))

        def rows(weights: Tensor, factor: int | None = None) -> Tensor:
            weights = weights.to(state).expand(*lead, -1).reshape(count, weights.shape[-1])
            return (
                weights
                if factors is None or factor is None
                else weights * like(state, factors[factor])[:, None]
            )

        model = self._vehicle_parameters().to(state)
        weights = node_weights(
            rows(self.state_weights), rows(self.command_weights, 0), problem.horizon, problem.step
        )
        rest = torch.stack(rest_command([state.new_zeros(()), *model], torch))
        # Planning from the origin keeps float32 accurate far from it, where the model is the same everywhere.
        movable = [i < problem.pursuer.dim and not dynamics.reads(i) for i in range(size + len(rest))]
        origin = (pad(state.detach(), (0, len(rest))) * like(state, movable)).unsqueeze(-2)
        wanted = self._goal(state, reference, around) + pad(rest, (size, 0))
        regions, wanted, breach = limits(self._constraints, state, wanted, around)
        if last is not None and problem.change_weight:
            wanted, weights = self._held_near(
                last.to(state), wanted, weights, rows(self.change_weight[..., None], 1)
            )
        moved = [region.about(origin[:, 0, :size]) for region in regions]
        guess = None if guess is None else guess.detach().to(state).nan_to_num().flatten(1)
        parts = (part.expand(count, *part.shape[1:]) for part in by_row(moved))
        nodes, converged = Solve.apply(
            state - origin[:, 0, :size], wanted - origin, weights, model, moved, guess, self, *parts
        )
        states, commands = (nodes + origin).to(given).split((size, len(rest)), dim=-1)
        return Plan(commands[:, :-1], states, converged), breach, regions

    def _held_near(
        self, last: Tensor, wanted: Tensor, weights: Tensor, change_weight: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The wanted nodes and weights of one square that equals theirs plus the change of command's."""
        problem, first = self.problem, (len(self.problem.state_weights), 0, 0, self.problem.horizon)
        units = like(last, problem.pursuer.command_units())
        pull = pad((2 * problem.step * change_weight / units.square()).unsqueeze(-2), first)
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
        if self._model is None:
            self._check_parameters()

    def _check_parameters(self) -> None:
        is_drone = isinstance(self.problem.pursuer, DroneModel)
        names = ["command_weights", *(("mass", "attitude_lag") if is_drone else ())]
        positive = torch.cat([getattr(self, name).flatten() for name in names])
        if not ((positive > 0).all() & (self.state_weights >= 0).all()):
            raise SalocError(
                f"The MPC's {', '.join(names)} must stay above 0, and its state_weights at least 0: "
                "clamp them after each optimiser step."
            )


def _in_double(part: Any) -> Any:
    if isinstance(part, tuple):
        return type(part)(*map(_in_double, part))
    return part.double() if isinstance(part, Tensor) and part.is_floating_point() else part


def _frozen(value: float | tuple[float, ...]) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value, dtype=torch.get_default_dtype()), requires_grad=False)
