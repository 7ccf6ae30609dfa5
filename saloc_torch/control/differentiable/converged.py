"""A `DifferentiableMPC` from tick to tick, as a `Controller` uses it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from saloc_torch.control.constraints import Surroundings
from saloc_torch.control.differentiable.mpc import DifferentiableMPC, Plan
from saloc_torch.control.namespace import chosen, like
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError


class ConvergedMPC:
    """As `RealTimeMPC`, but on tensors, so that its commands have gradients."""

    def __init__(self, mpc: DifferentiableMPC, rows: int) -> None:
        self._mpc, self.problem = mpc, mpc.problem
        self.intervals, self.noise, self.holds = np.full(rows, TICK), np.zeros(rows), None
        self.failures: Any = torch.zeros(rows, dtype=torch.int64)
        self.violation: Any = torch.zeros(rows)
        self._plan: Plan | None = None
        self._last: Any = None
        self._failed = torch.zeros(rows, dtype=torch.bool)

    def command(
        self,
        states: Tensor,
        reference: Tensor,
        around: Surroundings,
        active: Array | None = None,
        bounds: Any = None,
        trim: None = None,
    ) -> Tensor:
        if bounds is not None or self.holds is not None:
            raise SalocError(
                "A DifferentiableMPC has the problem's own bounds, and needs a command at least once a step."
            )
        problem, guess = self.problem, None if self._plan is None else self._plan.commands
        self._rest = like(states, problem.pursuer.rest_command()).expand(len(states), -1)
        last, softening = (
            self._rest if self._last is None else self._last,
            problem.softening(self.noise.round(3)),
        )
        factors = softening, softening * TICK / np.maximum(self.intervals.round(3), 1e-3)
        plan, violation = self._mpc.solve_among(states, reference, around, guess, last, factors)
        commands = chosen(active, chosen(plan.converged, plan.commands[:, 0], self._rest), self._rest)
        self._failed = chosen(active, ~plan.converged, False)
        self.failures = self.failures.to(states.device, non_blocking=True) + self._failed
        self.violation = violation.nan_to_num()
        self._plan, self._last = Plan(*(part.detach() for part in plan)), chosen(active, commands, last)
        return commands

    @property
    def causes(self) -> dict[int, str]:
        return dict.fromkeys(
            self._failed.nonzero()[:, 0].tolist(), "The input is not finite, or the solver failed."
        )

    def plan(self) -> Tensor | None:
        return None if self._plan is None else self._plan.states

    def set_problem(self, problem: MPCProblem) -> None:
        raise SalocError("A DifferentiableMPC keeps its problem: make a new one to change that.")

    def reset(self, rows: Array) -> None:
        if self._plan is not None:
            self.failures, self._last = chosen(~rows, self.failures, 0), chosen(~rows, self._last, self._rest)
            self._plan = self._plan._replace(commands=chosen(~rows, self._plan.commands, self._rest[:, None]))

    def detach(self) -> None:
        self._last = None if self._last is None else self._last.detach()
