"""The real-time iteration's step in torch: where acados cannot be had, and for commands held long."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from saloc_torch.control.differentiable.box_qp import solve_box_qp, solve_soft_qp, times
from saloc_torch.control.differentiable.step_map import step_map
from saloc_torch.control.iteration import Iteration
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array


class TorchSolver:
    """A `Solver`. It runs on the CPU: a few small problems a tick gain nothing from a GPU."""

    def __init__(self, problem: MPCProblem, iteration: Iteration) -> None:
        self._problem, self._iteration, size = problem, iteration, len(problem.state_weights)
        self._sides = np.zeros((len(iteration.low), iteration.low[0].size))
        self._factors = np.full(iteration.weights.shape[1:], 2 * problem.step)
        self._factors[-1] = 2 * (np.arange(self._factors.shape[1]) < size)
        self._steps: dict[tuple[float, ...], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return TorchSolver, (self._problem, self._iteration)

    def solve(self, going: Array, holds: Array | None = None) -> Array:
        """With `holds` (R,), each row's commands can change only at multiples of that many seconds."""
        it, rows = self._iteration, np.flatnonzero(going)
        if len(rows):
            with torch.inference_mode():
                it.nodes[rows] = self._stepped(rows, None if holds is None else holds[rows]).numpy()
        return going & np.isfinite(it.nodes).all((1, 2))

    def _stepped(self, rows: Array, holds: Array | None) -> Tensor:
        it, size = self._iteration, self._iteration.states.shape[1]
        nodes, states, wanted, low, high, sides = (
            torch.from_numpy(part[rows])
            for part in (it.nodes, it.states, it.wanted, it.low, it.high, self._sides)
        )
        weights, commands = (
            torch.from_numpy(it.weights[rows] * self._factors).flatten(1),
            nodes[:, :-1, size:],
        )
        # Each node as an affine function of the free commands, with the constant in the last column.
        affine = nodes.new_zeros(*nodes.shape, sides.shape[1] + 1)
        if holds is None:
            affine[:, :-1, size:, :-1] = torch.eye(sides.shape[1], dtype=nodes.dtype, device="cpu").view(
                *low.shape[1:], -1
            )
            low, high, unused = low - commands, high - commands, None
        else:
            shares, firsts = map(torch.from_numpy, self._blocks(holds))
            shares = torch.kron(shares, torch.eye(low.shape[2], dtype=nodes.dtype, device="cpu")[None])
            affine[:, :-1, size:, :-1], affine[:, :-1, size:, -1] = (
                shares.unflatten(1, low.shape[1:]),
                -commands,
            )
            low, high = (bound.take_along_dim(firsts[..., None], 1) for bound in (low, high))
            unused = shares.sum(1) == 0
        after, jacobians = self._linearised(nodes[:, :-1], it.parameters[rows])
        affine[:, :, :size, -1] = torch.cat((states[:, None], after), 1) - nodes[..., :size]
        for jacobian, node, following in zip(
            jacobians.unbind(1), affine.unbind(1), affine[:, 1:, :size].unbind(1), strict=False
        ):
            following += jacobian @ node
        by_commands, drifted = affine[..., :-1].flatten(1, 2), nodes + affine[..., -1]
        weighted = (weights[..., None] * by_commands).mT
        hessian, gradient = weighted @ by_commands, times(weighted, (drifted - wanted).flatten(1))
        box = (
            hessian if unused is None else hessian + unused.diag_embed(),
            gradient,
            low.flatten(1),
            high.flatten(1),
            sides,
        )
        if it.bounds.size:
            normals, bounds = (torch.from_numpy(part[rows, 1:]) for part in (it.rows, it.bounds))
            spare = times(normals, drifted[:, 1:, :size]) - bounds
            change, sides = solve_soft_qp(
                *box, (normals @ affine[:, 1:, :size, :-1]).flatten(1, 2), spare.flatten(1)
            )
        else:
            change, sides = solve_box_qp(*box)
        self._sides[rows] = np.nan_to_num(sides.numpy())
        return drifted + times(by_commands, change).view_as(nodes)

    def _blocks(self, holds: Array) -> tuple[Array, Array]:
        """The share (R, N, N) of each step that each held command takes, and its first step (R, N)."""
        horizon, steps = self._problem.horizon, np.maximum(holds / self._problem.step, 1)[:, None]
        starts = (steps * np.arange(horizon + 1)).round(6)
        begun = (starts[:, None] - np.arange(horizon)[:, None]).clip(0, 1)
        return np.diff(begun), starts[:, :-1].astype(np.int64).clip(max=horizon - 1)

    def _linearised(self, stages: Tensor, parameters: Array) -> tuple[Tensor, Tensor]:
        """The next states and their Jacobians, by each row's own model."""
        problem, models = self._problem, list(map(tuple, parameters.tolist()))
        self._steps = {
            model: self._steps.get(model)
            or step_map(problem.pursuer.equations[0], model, problem.step, stages.dtype, stages.device)
            for model in set(models)
        }
        if len(self._steps) == 1:
            return self._steps[models[0]](stages), self._steps[models[0]].jacobian(stages)
        each = [(self._steps[model], row) for model, row in zip(models, stages, strict=True)]
        return torch.stack([step(row) for step, row in each]), torch.stack(
            [step.jacobian(row) for step, row in each]
        )
