"""A vehicle's RK4 step on tensors, with its first and second derivatives."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from saloc_torch.control.differentiable.sinusoids import NotSinusoidalError, SinusoidalStep
from saloc_torch.control.vehicles.base import Scalars, runge_kutta
from saloc_torch.control.vehicles.tracing import Program


class StepMap(Protocol):
    """x⁺ = f(node) for nodes (..., n + m), each a state and its command, at fixed parameters."""

    def __call__(self, nodes: Tensor) -> Tensor:
        """The next states (..., n)."""

    def jacobian(self, nodes: Tensor) -> Tensor:
        """∂f/∂node, (..., n, n + m)."""

    def hessian(self, nodes: Tensor, costates: Tensor) -> Tensor:
        """∇²(λ·f), (..., n + m, n + m)."""


def stepped(dynamics: Program, parameters: Scalars, dt: float, node: Scalars, ops: Any = torch) -> list[Any]:
    """The state `dt` after a node, given as scalars."""
    size = len(dynamics.outputs)
    return runge_kutta(lambda state: dynamics([*state, *node[size:], *parameters], ops), node[:size], dt)


@functools.lru_cache(maxsize=16)
def step_map(
    dynamics: Program, parameters: tuple[float, ...], dt: float, dtype: torch.dtype, device: torch.device
) -> StepMap:
    """The step in closed form where the dynamics allow it, and else through autograd."""
    step = functools.partial(stepped, dynamics, parameters, dt)
    try:
        with torch.inference_mode(False):  # it is kept, and may later serve a graph
            return SinusoidalStep(step, dynamics.inputs - len(parameters), dtype, device)
    except NotSinusoidalError:
        return AutogradStep(step, len(dynamics.outputs))


class AutogradStep:
    """A `StepMap` for any dynamics. Each row of a derivative has its own copy of the node, in one batch."""

    def __init__(self, step: Callable[[Scalars], list[Any]], size: int) -> None:
        self._step, self._size = step, size

    def __call__(self, nodes: Tensor) -> Tensor:
        return torch.stack(self._step(nodes.unbind(-1)), dim=-1)

    def jacobian(self, nodes: Tensor) -> Tensor:
        return _rows(self, nodes, self._size)

    def hessian(self, nodes: Tensor, costates: Tensor) -> Tensor:
        def gradient(copies: Tensor) -> Tensor:
            # The square adds nothing, but keeps the result on the graph where the dynamics are linear.
            total = (self(copies) * costates.unsqueeze(-2).clone()).sum() + 0 * copies.square().sum()
            return torch.autograd.grad(total, copies, create_graph=True)[0]

        return _rows(gradient, nodes, nodes.shape[-1])


def _rows(function: Callable[[Tensor], Tensor], nodes: Tensor, count: int) -> Tensor:
    """The Jacobian (..., count, n + m) of a function with `count` outputs."""
    with torch.inference_mode(False), torch.enable_grad():
        copies = torch.stack([nodes.detach()] * count, dim=-2).requires_grad_()
        return torch.autograd.grad(function(copies).diagonal(dim1=-2, dim2=-1).sum(), copies)[0]
