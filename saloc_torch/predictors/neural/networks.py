"""The neural experts that come built in: a multilayer perceptron and a gated recurrent unit.

Each treats the axes alike and one at a time, so what it learns on one holds on the others. Each head starts
at zero, which forecasts constant velocity.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from saloc_torch.errors import (
    MAX_EXPERTS,
    MAX_FEATURES,
    MAX_HISTORY,
    SalocError,
    check_count,
    check_size,
)
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.inputs import Inputs
from saloc_torch.predictors.neural.expert import NeuralExpert
from saloc_torch.predictors.neural.layers import Dense, with_changes

CHANGE_GAIN = 4.0  # brings a velocity's change over one step to the size of the velocity
MAX_LAYERS = 64


class MLP(nn.Module):
    """Velocities (batch, history, dim) to (batch, horizon, dim), through `layers` linear layers."""

    def __init__(
        self, history: int, width: int, layers: int, horizon: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for inputs in [history, *[width] * layers][: layers - 1]:
            self.layers.extend((Dense(inputs, width, generator, gain=math.sqrt(2)), nn.ReLU()))
        self.layers.append(Dense(width if layers > 1 else history, horizon, generator, gain=0))

    def forward(self, velocities: Tensor) -> Tensor:
        return self.layers(with_changes(velocities, CHANGE_GAIN).mT).mT


class GRU(nn.Module):
    """Velocities (batch, history, dim) to (batch, horizon, dim), by nn.GRU's equations and a linear head.

    They are written out because vmap cannot batch nn.GRU over weights.
    """

    def __init__(self, width: int, horizon: int, generator: torch.Generator) -> None:
        super().__init__()
        self.width = width
        self.from_input = Dense(2, 3 * width, generator)
        self.from_hidden = Dense(width, 3 * width, generator)
        self.head = Dense(width, horizon, generator, gain=0)

    def forward(self, velocities: Tensor) -> Tensor:
        sequence = torch.stack((velocities[:, 1:], velocities.diff(dim=1) * CHANGE_GAIN), dim=-1)
        sizes = (2 * self.width, self.width)
        hidden = velocities.new_zeros(len(velocities), velocities.shape[2], self.width)
        for inputs in self.from_input(sequence).unbind(1):
            input_gates, input_new = inputs.split_with_sizes(sizes, dim=-1)
            hidden_gates, hidden_new = self.from_hidden(hidden).split_with_sizes(sizes, dim=-1)
            reset, keep = (input_gates + hidden_gates).sigmoid().chunk(2, dim=-1)
            hidden = input_new.addcmul(reset, hidden_new).tanh().lerp(hidden, keep)
        return self.head(hidden).mT


class MLPExpert(NeuralExpert):
    """`NeuralExpert` on a multilayer perceptron; it takes that class's options too.

    With `inputs`, one network sees all the axes together.

    Args:
        width: number of units in a hidden layer.
        layers: number of linear layers.
        members: size of the bank, each with other initial weights. By default, one for each learning rate.
    """

    def __init__(
        self,
        *,
        width: int = 32,
        layers: int = 2,
        members: int | None = None,
        history: int = 6,
        learning_rate: float | Sequence[float] = 0.15,
        **options: Any,
    ) -> None:
        check_count(MAX_FEATURES, width=width)
        check_count(MAX_LAYERS, layers=layers)
        check_count(MAX_HISTORY, history=history)

        def make(shape: Predictor, generator: torch.Generator) -> nn.Module:
            if options.get("inputs") is None:
                return MLP(history, width, layers, shape.horizon, generator)
            size = Inputs(options["inputs"], history + 1, shape.dim).size
            return MLP(size, width, layers, shape.horizon * shape.dim, generator).layers

        networks = _bank(
            make,
            members,
            learning_rate,
            options,
            size=width * (history + max(0, layers - 2) * width),
        )
        super().__init__(networks, history=history, learning_rate=learning_rate, **options)


class GRUExpert(NeuralExpert):
    """`NeuralExpert` on a GRU that reads the history afresh each tick; it takes that class's options too.

    Args:
        width: number of hidden units.
        members: size of the bank, each with other initial weights. By default, one for each learning rate.
    """

    def __init__(
        self,
        *,
        width: int = 16,
        members: int | None = None,
        history: int = 4,
        learning_rate: float | Sequence[float] = 0.3,
        **options: Any,
    ) -> None:
        check_count(MAX_FEATURES, width=width)
        if options.get("inputs") is not None:
            raise SalocError("A GRU reads a sequence of velocities, and takes no other `inputs`.")
        if history == 1:
            raise SalocError("A GRU needs a history of at least 2 velocities.")
        networks = _bank(
            lambda shape, generator: GRU(width, shape.horizon, generator),
            members,
            learning_rate,
            options,
            size=3 * width**2,
        )
        super().__init__(networks, history=history, learning_rate=learning_rate, **options)


def _bank(
    make: Callable[[Predictor, torch.Generator], nn.Module],
    members: int | None,
    learning_rate: float | Sequence[float],
    options: Mapping[str, Any],
    size: int,
) -> list[nn.Module]:
    if members is None:
        members = len(learning_rate) if isinstance(learning_rate, list | tuple) else 1
    check_count(MAX_EXPERTS, members=members)
    check_size(members * size, "width, layers or members")
    # A bare predictor checks the common options and fills in their defaults.
    shape = Predictor(**{key: options[key] for key in Common.__annotations__ if key in options})
    generator = shape.generator()
    return [make(shape, generator) for _ in range(members)]
