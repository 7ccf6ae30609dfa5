"""Predictive linear online tracking (Tsiamis et al. 2024, arXiv 2402.10036)."""

from typing import Unpack

import torch
from torch import Tensor

from saloc_torch.errors import MAX_HISTORY, check_count, check_positive, check_size, check_within
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.neural.layers import with_changes
from saloc_torch.predictors.regression.rls import rls_step
from saloc_torch.predictors.rff.projection import shortened


class PLOT(Predictor):
    """One linear model of past positions for each horizon step, by projected recursive least squares.

    Model j forecasts p + j·step·(v + Wⱼ'x), where v is the newest mean velocity and x holds v and the changes
    between the history's velocities. So W = 0, to which the ridge pulls, is constant velocity.

    Args:
        forgetting: γ, the factor by which a sample's weight in model j falls every j steps. In the source
            too, a model of j steps ahead forgets once for every j steps.
        history: number of past velocities, one step apart.
        ridge: the penalty on ‖Wⱼ‖², in (m/s)². It bounds the covariance.
        change_gain: scales the changes in x; their coefficients feel a ridge that is smaller by its square.
        weight_radius: each Wⱼ is projected onto the ball of this Frobenius norm.
    """

    learned = ("weights", "gram")
    path: Tensor  # (streams, ticks, dim)
    weights: Tensor  # (streams, horizon, history·dim, dim), the longest lead first
    gram: Tensor
    leads: Tensor  # (horizon, 1) seconds, the longest first
    forgetting: Tensor  # (horizon, 1, 1), per tick

    def __init__(
        self,
        *,
        forgetting: float = 0.97,
        history: int = 6,
        ridge: float = 7.0,
        change_gain: float = 8.0,
        weight_radius: float = 10.0,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        check_within(0, 1, forgetting=forgetting)
        check_count(MAX_HISTORY, history=history)
        check_positive(ridge=ridge, change_gain=change_gain, weight_radius=weight_radius)
        check_size(self.horizon * (history * self.dim) ** 2, "history or horizon")
        self.history, self.ridge = history, ridge
        self.change_gain, self.weight_radius = change_gain, weight_radius
        leads = torch.arange(self.horizon, 0, -1).unsqueeze(-1) * self.step
        self.register_buffer("leads", leads, persistent=False)
        self.register_buffer("forgetting", forgetting ** (self.dt / leads.unsqueeze(-1)), persistent=False)

    def start(self, position: Tensor) -> None:
        shape = (len(position), self.horizon, self.history * self.dim)
        self.keep(
            path=filled(position, (self.history + self.horizon) * self.stride + 1),
            weights=position.new_zeros(*shape, self.dim),
            gram=position.new_zeros(*shape, shape[-1]),
        )

    def branches(self) -> tuple[()]:
        return ()

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        path = pushed(self.path, position)
        points = path[:, :: self.stride]
        velocities = points[:, :-1].diff(dim=1) / self.step
        inputs = with_changes(velocities.unfold(1, self.history, 1).mT, self.change_gain)
        labels = (position.unsqueeze(1) - points[:, self.history : -1]) / self.leads - inputs[:, :, -1]
        weights, gram = rls_step(
            self.weights, self.gram, inputs.flatten(2), labels, self.forgetting, self.ridge
        )
        self.keep(
            path=path, weights=shortened(weights.flatten(2), self.weight_radius).view_as(weights), gram=gram
        )

    def forecast(self) -> Tensor:
        velocities = self.path[:, self.horizon * self.stride :: self.stride].diff(dim=1) / self.step
        inputs = with_changes(velocities, self.change_gain).flatten(1)
        mean_velocities = (inputs[:, None, None] @ self.weights).squeeze(2) + velocities[:, -1:]
        return self.path[:, -1:].addcmul(mean_velocities, self.leads).flip(1)
