"""Multilearner online deep learning (Valkanas, Oreshkin and Coates 2025, arXiv 2405.18281)."""

from typing import Unpack

import torch
from torch import Tensor, nn

from saloc_baselines.modl_networks import Perceptron, SetLearner
from saloc_torch.errors import MAX_HISTORY, check_count, check_positive, check_within
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.neural.descent import NetworkLearner
from saloc_torch.predictors.neural.layers import with_changes
from saloc_torch.predictors.neural.optimizers import OptimizerSpec
from saloc_torch.predictors.regression.rls import rls_step

SET_SHARE = 0.25  # the set learner's factor in the sum, as in its authors' code
CHANGE_GAIN = 4.0
MAX_ACCELERATION = 20.0  # m/s² per axis; keeps the rollout of an unstable model finite


class Cascade(nn.Module):
    """The sum of the three learners, rolled out. Its output is CHANGE_GAIN times a change of velocity."""

    def __init__(self, history: int, dim: int, generator: torch.Generator) -> None:
        super().__init__()
        self.dim = dim
        self.perceptron = Perceptron(history * dim, dim, width=128, layers=4, generator=generator)
        self.set_learner = SetLearner(history * dim, dim, width=64, blocks=2, generator=generator)

    def forward(self, inputs: Tensor, linear: Tensor, steps: int = 1, limit: float | None = None) -> Tensor:
        """The outputs (steps, dim) that follow `inputs` (1, history·dim), with these `linear` weights."""
        perceptron, set_learner = self.perceptron.function(), self.set_learner.function()
        outputs = []
        while True:
            output = perceptron(inputs).add(set_learner(inputs), alpha=SET_SHARE).addmm(inputs, linear)
            outputs.append(output if limit is None else output.clamp(-limit, limit))
            if len(outputs) == steps:
                return torch.cat(outputs)
            inputs = self.following(inputs, outputs[-1])

    def following(self, inputs: Tensor, output: Tensor) -> Tensor:
        """The inputs one step later."""
        _, changes, velocity = inputs.tensor_split((self.dim, -self.dim), dim=1)
        return torch.cat((changes, output, velocity.add(output, alpha=1 / CHANGE_GAIN)), dim=1)


class MODL(NetworkLearner):
    """Linear regression + an MLP + a residual set learner, for one step, applied recursively.

    The sum gives the next change of the mean velocity, from the newest one and the changes before it. The
    linear part learns by recursive least squares; the networks take one joint step a tick on what it leaves.

    Args:
        history: number of past velocities, one step apart.
        forgetting: the factor by which a sample's weight in the linear part falls each step.
        ridge: the penalty on the linear part's squared weights.
        learning_rate, weight_radius, max_gradient, optimizer: the networks' step, as in `NeuralExpert`.
    """

    learned = ("moved", "linear", "gram")
    path: Tensor  # (streams, ticks, dim)
    linear: Tensor  # (streams, history·dim, dim)
    gram: Tensor

    def __init__(
        self,
        *,
        history: int = 6,
        forgetting: float = 0.998,
        ridge: float = 3.0,
        learning_rate: float = 0.0005,
        weight_radius: float = 30.0,
        max_gradient: float = 1.0,
        optimizer: OptimizerSpec | None = None,
        **common: Unpack[Common],
    ) -> None:
        check_count(MAX_HISTORY, history=history)
        check_within(2, MAX_HISTORY, history=history)
        check_within(0, 1, forgetting=forgetting)
        check_positive(ridge=ridge)
        shape = Predictor(**common)  # checks the common options and fills in their defaults
        super().__init__(
            [Cascade(history, shape.dim, shape.generator())],
            learning_rate=learning_rate,
            weight_radius=weight_radius,
            max_gradient=max_gradient,
            optimizer=optimizer,
            **common,
        )
        self.history, self.forgetting, self.ridge = history, forgetting ** (1 / self.stride), ridge

    def start(self, position: Tensor) -> None:
        super().start(position)
        shape = (len(position), self.history * self.dim)
        self.keep(
            path=filled(position, (self.history + 1) * self.stride + 1),
            linear=position.new_zeros(*shape, self.dim),
            gram=position.new_zeros(*shape, shape[-1]),
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        self.keep(path=pushed(self.path, position))
        # Until the history holds a whole step of true motion, its label would teach a start from rest.
        if self.ticks < 2 * self.stride:
            return
        velocities = self._velocities()
        inputs = with_changes(velocities[:, :-1], CHANGE_GAIN).flatten(1)
        label = (velocities[:, -1] - velocities[:, -2]) * CHANGE_GAIN
        self.descend(inputs.unsqueeze(1), self.linear, label, first=self.ticks == 2 * self.stride)
        linear, gram = rls_step(self.linear, self.gram, inputs, label, self.forgetting, self.ridge)
        self.keep(linear=linear, gram=gram)

    def loss(self, weights: Tensor, *data: Tensor) -> Tensor:
        inputs, linear, label = data
        return (self.networks(weights, inputs, linear).flatten(1) - label).square().sum()

    def forecast(self) -> Tensor:
        velocities = self._velocities()[:, 1:]
        inputs = with_changes(velocities, CHANGE_GAIN).flatten(1).unsqueeze(1)
        limit = MAX_ACCELERATION * self.step * CHANGE_GAIN
        outputs = self.networks(self.network_weights(), inputs, self.linear, steps=self.horizon, limit=limit)
        coming = velocities[:, -1:].add(outputs.squeeze(1).cumsum(1), alpha=1 / CHANGE_GAIN)
        return self.path[:, -1:].add(coming.cumsum(1), alpha=self.step)

    def _velocities(self) -> Tensor:
        return self.path[:, :: self.stride].diff(dim=1) / self.step
