"""RFF-MPC's predictor (Zhou and Tzoumas 2025), as the paper that this project implements adapts it."""

import math
from typing import Unpack

import torch
from torch import Tensor

from saloc_torch.errors import MAX_FEATURES, MAX_HISTORY, check_count, check_positive
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.rff.projection import shortened


class RecursiveRFF(Predictor):
    """One learner of the next step's mean velocity, applied to its own forecasts to fill the horizon.

    v = Σᵢ αᵢ·cos(wᵢ·z + bᵢ)/√M, for z the last positions. Each tick, αᵢ ← Π(αᵢ − η·∇‖error‖²).

    Args:
        sigma: σ, the standard deviation of w.
        learning_rate: η.
        features: M.
        history: number of positions in z, one step apart.
        weight_radius: Π moves each αᵢ to within this distance of zero.
    """

    learned = ("weights",)
    frequencies: Tensor  # (history·dim, features)
    phases: Tensor
    path: Tensor  # (streams, ticks, dim)
    weights: Tensor  # (streams, features, dim)

    def __init__(
        self,
        *,
        sigma: float = 0.1,
        learning_rate: float = 0.8,
        features: int = 50,
        history: int = 10,
        weight_radius: float = 10.0,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        check_positive(sigma=sigma, learning_rate=learning_rate, weight_radius=weight_radius)
        check_count(MAX_FEATURES, features=features)
        check_count(MAX_HISTORY, history=history)
        self.learning_rate, self.history, self.weight_radius = learning_rate, history, weight_radius
        self.scale = 1 / math.sqrt(features)
        generator = self.generator()
        frequencies = sigma * torch.randn(history * self.dim, features, generator=generator)
        self.register_buffer("frequencies", frequencies)
        self.register_buffer("phases", math.tau * torch.rand(features, generator=generator))

    def start(self, position: Tensor) -> None:
        self.keep(
            path=filled(position, self.history * self.stride + 1),
            weights=position.new_zeros(len(position), len(self.phases), self.dim),
        )

    def branches(self) -> tuple[()]:
        return ()

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        path = pushed(self.path, position)
        points = path[:, :: self.stride]
        features = self.phases.addmm(points[:, :-1].flatten(1), self.frequencies).cos().unsqueeze(1)
        velocity = points[:, -2:].diff(dim=1) / self.step
        error = velocity.baddbmm(features, self.weights, alpha=-self.scale)
        weights = self.weights.addcmul(features.mT, error, value=2 * self.learning_rate * self.scale)
        self.keep(path=path, weights=shortened(weights, self.weight_radius))

    def forecast(self) -> Tensor:
        # Looked up once: a module's attributes are slow to reach.
        phases, frequencies, weights = self.phases, self.frequencies, self.weights
        points = list(self.path[:, self.stride :: self.stride].split(1, dim=1))
        for _ in range(self.horizon):
            inputs = torch.cat(points[-self.history :], dim=2)
            features = torch.nn.functional.linear(inputs, frequencies.T, phases).cos()
            points.append(points[-1].baddbmm(features, weights, alpha=self.step * self.scale))
        return torch.cat(points[self.history :], dim=1)
