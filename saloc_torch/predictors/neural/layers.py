"""Layers whose first weights come from a given generator, not the global one."""

import math

import torch
from torch import Tensor, nn


class Dense(nn.Linear):
    """A linear layer with weights of variance gain²/inputs and no first bias."""

    def __init__(self, inputs: int, outputs: int, generator: torch.Generator, gain: float = 1.0) -> None:
        super().__init__(inputs, outputs)
        with torch.no_grad():
            self.weight.normal_(generator=generator).mul_(gain / math.sqrt(inputs))
            self.bias.zero_()

    def reset_parameters(self) -> None:
        """Do nothing: nn.Linear's version draws from the global generator."""


def with_changes(velocities: Tensor, gain: float) -> Tensor:
    """Velocities (..., history, dim) as `gain` times their differences, then the newest one.

    Successive velocities are nearly equal, which slows gradient descent; their differences are not.
    """
    return torch.cat((velocities.diff(dim=-2) * gain, velocities[..., -1:, :]), dim=-2)
