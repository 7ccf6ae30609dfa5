"""MODL as the paper that this project implements states it, with none of the cures of `modl.py`."""

from typing import Unpack

import torch
from torch import Tensor

from saloc_baselines.modl import Cascade
from saloc_torch.errors import MAX_HISTORY, check_count
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.neural.descent import NetworkLearner
from saloc_torch.predictors.regression.rls import rls_step

UNBOUNDED = 1e15
FIRST_COVARIANCE = 1.0


class PositionCascade(Cascade):
    """Its inputs are positions, and its output is the mean velocity over the next `step`."""

    step: float

    def following(self, inputs: Tensor, output: Tensor) -> Tensor:
        return torch.cat((inputs[:, self.dim :], inputs[:, -self.dim :].add(output, alpha=self.step)), dim=1)


class PublishedMODL(NetworkLearner):
    """`MODL`'s three learners, from absolute positions to the next step's velocity, applied recursively.

    Nothing is forgotten, clipped or projected, so a rollout may diverge.

    Args:
        history: number of positions, one step apart.
        learning_rate: of the networks' joint SGD step.
    """

    learned = ("moved", "linear", "gram")
    path: Tensor  # (streams, ticks, dim)
    linear: Tensor  # (streams, history·dim, dim), in float64 as is `gram`: positions are nearly collinear
    gram: Tensor

    def __init__(self, *, history: int = 10, learning_rate: float = 1e-6, **common: Unpack[Common]) -> None:
        check_count(MAX_HISTORY, history=history)
        shape = Predictor(**common)  # checks the common options and fills in their defaults
        cascade = PositionCascade(history, shape.dim, shape.generator())
        cascade.step = shape.step
        super().__init__(
            [cascade],
            learning_rate=learning_rate,
            weight_radius=UNBOUNDED,
            max_gradient=UNBOUNDED,
            optimizer=None,
            **common,
        )
        self.history = history

    def start(self, position: Tensor) -> None:
        super().start(position)
        shape = (len(position), self.history * self.dim)
        self.keep(
            path=filled(position, self.history * self.stride + 1),
            linear=position.new_zeros(*shape, self.dim, dtype=torch.float64),
            gram=position.new_zeros(*shape, shape[-1], dtype=torch.float64),
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        path = pushed(self.path, position)
        points = path[:, :: self.stride]
        inputs, label = points[:, :-1].flatten(1), (position - points[:, -2]) / self.step
        self.descend(inputs.unsqueeze(1), self.linear.to(position.dtype), label, first=not self.ticks)
        linear, gram = rls_step(
            self.linear.double(),
            self.gram.double(),
            inputs.double(),
            label.double(),
            1.0,
            1 / FIRST_COVARIANCE,
        )
        self.keep(path=path, linear=linear, gram=gram)

    def loss(self, weights: Tensor, *data: Tensor) -> Tensor:
        inputs, linear, label = data
        return (self.networks(weights, inputs, linear).flatten(1) - label).square().sum()

    def forecast(self) -> Tensor:
        inputs = self.path[:, self.stride :: self.stride].flatten(1).unsqueeze(1)
        velocities = self.networks(
            self.network_weights(), inputs, self.linear.to(inputs.dtype), steps=self.horizon
        )
        return self.path[:, -1:].add(velocities.squeeze(1).cumsum(1), alpha=self.step)
