"""Any torch optimiser as a pure function, so that its state can live with a stream's."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from saloc_torch.errors import SalocError
from saloc_torch.methods.plugins import Registry, Spec, split_spec

OPTIMIZERS = Registry(
    "optimizer",
    "saloc_torch.optimizers",
    {
        name: f"torch.optim:{name}"
        for name, maker in vars(torch.optim).items()
        if isinstance(maker, type) and issubclass(maker, Optimizer) and maker is not Optimizer
    },
)
OptimizerSpec = Spec | Callable[..., Optimizer]


class RowOptimizer:
    """Steps each row of a matrix as a parameter of its own, so that rows never share statistics.

    Args:
        spec: a class such as `torch.optim.Adam`, its name, or a mapping with `name` and its options.
    """

    def __init__(self, spec: OptimizerSpec) -> None:
        self.options: dict[str, Any] = {}
        if callable(spec):
            self.maker = spec
        else:
            name, self.options = split_spec(spec)
            self.maker = OPTIMIZERS.find(name)
        if "lr" in self.options:
            raise SalocError("Give the optimizer's lr as the expert's learning_rate.")
        try:
            self.blank_state(torch.zeros(1, 2))
        except Exception as error:
            reason = str(error).partition("\n")[0]
            raise SalocError(f"The optimizer {spec!r} cannot step a flat weight vector: {reason}") from error

    def blank_state(self, weights: Tensor) -> dict[str, Tensor]:
        """Zeros in the shapes of the state that `step` returns for these weights."""
        _, state = self.step(weights, torch.zeros_like(weights), [1.0] * len(weights), {})
        return {key: torch.zeros_like(value) for key, value in state.items()}

    def step(
        self, weights: Tensor, gradient: Tensor, rates: list[float], state: Mapping[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The weights (rows, size) and the state after one step. The first step takes an empty state."""
        rows = [row.clone() for row in weights.detach()]
        groups = [{"params": [row], "lr": rate} for row, rate in zip(rows, rates, strict=True)]
        optimizer = self.maker(groups, lr=rates[0], **self.options)
        for index, row in enumerate(rows):
            row.grad = gradient[index].detach()
            optimizer.state[row].update({key: value[index].clone() for key, value in state.items()})
        optimizer.step()
        states = [optimizer.state[row] for row in rows]
        stacked = {key: torch.stack([each[key] for each in states]).to(weights.dtype) for key in states[0]}
        return torch.stack(rows), stacked
