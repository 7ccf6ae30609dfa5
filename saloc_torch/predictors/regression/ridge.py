"""One discounted ridge regression, solved exactly."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from saloc_torch.predictors.clocks import spread
from saloc_torch.predictors.history import running_share
from saloc_torch.predictors.online import TINY, OnlineModule

WARM_UP = 6.0  # seconds over which corrections are let in; the first fits rest on very little
SURPRISE = 10.0  # a residual this many times the usual one, as when a still target sets off, starts it again
RESIDUAL_MEMORY = 10.0  # seconds
OUTLIER_SHARE = 0.3
USUAL_TICK = 0.02  # seconds; a ridge counts samples of this length
LEAST_RESIDUAL = 2e-4  # seconds; times the speed, so that no spell without noise outweighs all others
RELATIVE_RIDGE = 1e-7  # of the mean diagonal; keeps the solve sound on data without noise


class Regression(OnlineModule):
    """From some of the features to the residuals of a forecast.

    A sample is divided by the usual residual, which frees the fit of any unit, plus a share of its own, so
    that one sharp turn does not spoil it.

    Args:
        ridges: the columns that it uses, each with its ridge.
        memory: seconds after which a sample's weight has fallen by e.
        per_axis: whether each axis has a model of its own. Otherwise all teach one, which learns sooner.
    """

    learned = ("moments", "usual_residual", "warmth")
    moments: Tensor  # (streams, models, columns, columns + horizon): Σ x·[x, y]', in float64
    usual_residual: Tensor
    warmth: Tensor  # seconds since the start, or the last surprise
    columns: Tensor
    ridges: Tensor

    def __init__(
        self,
        ridges: Mapping[int, float],
        memory: float,
        per_axis: bool,
        dim: int,
        dt: float,
        step: float,
        horizon: int,
    ) -> None:
        super().__init__(dim)
        self.dt, self.step, self.horizon, self.models = dt, step, horizon, dim if per_axis else 1
        self.log_memory = nn.Parameter(torch.tensor(math.log(memory)), requires_grad=False)
        self.log_ridge = nn.Parameter(torch.tensor(0.0), requires_grad=False)
        self.register_buffer("columns", torch.tensor(list(ridges)), persistent=False)
        self.register_buffer(
            "ridges", torch.tensor([float(each) for each in ridges.values()]), persistent=False
        )

    def start(self, position: Tensor) -> None:
        streams, size = len(position), len(self.columns)
        self.keep(
            moments=position.new_zeros(streams, self.models, size, size + self.horizon, dtype=torch.float64),
            usual_residual=position.new_zeros(streams, 1, 1, 1),
            warmth=position.new_zeros(streams, 1, 1, 1),
        )

    def forward(self, features: Tensor, residuals: Tensor) -> Tensor:
        """Learn some ticks' `features` (streams, dim, ticks, inputs) and `residuals` (…, horizon).

        The first feature is the velocity.
        Gives weights (streams, dim, inputs, horizon), which are zero for the features that it does not use.
        """
        streams, _, ticks, inputs = features.shape
        self._start_if_new(features)
        used, interval = len(self.columns), ticks * self.dt
        speed = torch.linalg.vector_norm(features[..., :1], dim=1, keepdim=True)
        size = torch.linalg.vector_norm(residuals, dim=(1, 3), keepdim=True) / self.horizon**0.5
        size = size.add(speed, alpha=LEAST_RESIDUAL) + TINY
        mean_size = size.mean(2, keepdim=True)
        share = spread(running_share(interval / RESIDUAL_MEMORY, self.ticks), size)
        usual = self.usual_residual.lerp(mean_size, share)
        worth = spread((self.sampling.interval * self.dt / USUAL_TICK) ** 0.5, size)
        importance = worth / usual.add(size, alpha=OUTLIER_SHARE)
        samples = torch.cat((features.index_select(3, self.columns), residuals), dim=3) * importance
        samples = samples.double().reshape(streams, self.models, -1, used + self.horizon)
        decay = torch.exp(-interval / self.log_memory.double().exp())
        moments = torch.addcmul(samples[..., :used].mT @ samples, decay, self.moments.double())

        gram, cross = moments.split((used, self.horizon), dim=-1)
        floor = RELATIVE_RIDGE * gram.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        weights, _ = torch.linalg.solve_ex(
            gram + (self.ridges * self.log_ridge.exp() + floor).diag_embed(), cross
        )
        calm = mean_size <= SURPRISE * self.usual_residual
        warmth = (self.warmth.where(calm, self.horizon * self.step) + interval).clamp(max=WARM_UP)
        self.keep(moments=moments, usual_residual=usual, warmth=warmth)
        self._count_tick()
        weights = ((warmth / WARM_UP) ** 2 * weights.to(usual.dtype)).expand(-1, self.dim, -1, -1)
        return weights.new_zeros(streams, self.dim, inputs, self.horizon).index_copy(2, self.columns, weights)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # A regression that has gained columns since it was stored takes them to have been zero until now.
        if (stored := state_dict.get(prefix + "moments")) is not None and (
            new := len(self.columns) - stored.shape[2]
        ) > 0:
            gram, cross = nn.functional.pad(stored, (0, 0, 0, new)).tensor_split([stored.shape[2]], dim=3)
            state_dict[prefix + "moments"] = torch.cat((nn.functional.pad(gram, (0, new)), cross), dim=3)
        super()._load_from_state_dict(state_dict, prefix, *args)
