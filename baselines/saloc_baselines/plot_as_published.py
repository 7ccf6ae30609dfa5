"""PLOT as the paper that this project implements states it, with none of the cures of `plot.py`."""

from typing import Unpack

import torch
from torch import Tensor

from saloc_torch.errors import MAX_HISTORY, check_count, check_positive, check_size, check_within
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.history import filled, pushed


class PublishedPLOT(Predictor):
    """y(t + j) = Cⱼ · y(t − τ : t), on absolute positions, by textbook recursive least squares.

    As in Tsiamis et al., a lead of k ticks has k learners that take turns, so that each has its label before
    it is asked again. Nothing bounds their covariances, so with forgetting they may wind up and diverge.

    Args:
        forgetting: γ, applied at each of a learner's turns.
        history: τ, the number of positions, one step apart.
        weight_radius: the largest singular value that a Cⱼ may have.
    """

    path: Tensor  # (streams, ticks, dim)
    ahead: Tensor

    def __init__(
        self,
        *,
        forgetting: float = 0.9,
        history: int = 10,
        weight_radius: float = 10.0,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        check_positive(forgetting=forgetting, weight_radius=weight_radius)
        check_within(0, 1, forgetting=forgetting)
        check_count(MAX_HISTORY, history=history)
        self.forgetting, self.history, self.weight_radius = forgetting, history, weight_radius
        self._leads = range(self.horizon * self.stride, 0, -self.stride)
        check_size(2 * sum(self._leads) * (history * self.dim) ** 2, "history or horizon")  # in float64

    def start(self, position: Tensor) -> None:
        # A learner is [P, C'], in float64 so that it fails by its method and not by rounding. At first P = I,
        # and C says that the target stays where it is.
        identity = torch.eye(self.history * self.dim, dtype=torch.float64, device=position.device)
        learner = torch.cat((identity, identity[:, -self.dim :]), dim=1).repeat(len(position), 1, 1)
        self.keep(
            path=filled(position, (self.history + self.horizon - 1) * self.stride + 1),
            ahead=filled(position, self.horizon),
            **{f"learner_{lead}_{turn}": learner for lead in self._leads for turn in range(lead)},
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        path, names = (
            pushed(self.path, position),
            [f"learner_{lead}_{self.ticks % lead}" for lead in self._leads],
        )
        histories = path[:, :: self.stride].double().unfold(1, self.history, 1).mT.flatten(2).unsqueeze(2)
        inputs, newest = histories.split((self.horizon, 1), dim=1)
        learners = torch.stack([getattr(self, name) for name in names], dim=1).double()
        covariance, weights = learners.split((inputs.shape[-1], self.dim), dim=-1)

        spread = inputs @ covariance
        variance = self.forgetting + spread @ inputs.mT
        weights = self._projected(
            weights + spread.mT / variance * (position[:, None, None] - inputs @ weights)
        )
        covariance = (covariance - spread.mT * spread / variance) / self.forgetting
        learners = torch.cat((covariance, weights), dim=-1)
        self.keep(
            path=path,
            ahead=(newest @ weights).squeeze(2).flip(1).to(position.dtype),
            **{name: learner.clone() for name, learner in zip(names, learners.unbind(1), strict=True)},
        )

    def forecast(self) -> Tensor:
        return self.ahead

    def _projected(self, weights: Tensor) -> Tensor:
        """The nearest weights whose singular values are within the radius. NaN stays NaN."""
        squares, directions = torch.linalg.eigh((weights.mT @ weights).nan_to_num(0, 0, 0))
        shares = self.weight_radius * squares.clamp(min=self.weight_radius**2).rsqrt()
        return weights @ (directions * shares.unsqueeze(-2)) @ directions.mT
