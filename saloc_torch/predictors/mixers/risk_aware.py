"""A mixer that looks at the worst errors."""

import math
from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import check_positive, check_within
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.mixers.mixer import Mixer
from saloc_torch.predictors.online import TINY


class RiskAware(Mixer):
    """Weights in proportion to CVaR^−power, the mean of an expert's worst recent errors.

    An error is the RMS over the horizon of the forecasts for a tick, as they were issued.

    Args:
        level: errors above this quantile count. At 0 all do, and the CVaR is their mean.
        memory: seconds for which an error is remembered.
        power: at 10, an expert with 15% more risk than another has a quarter of its weight.

    >>> from saloc_torch import make_predictor
    >>> make_predictor("risk-aware", experts=["rff", "imm"], level=0.99).expert_names
    ['rff', 'imm']
    """

    scale_free = True
    diverged_reach = 1 / TINY
    learned = ("active", "recent")
    recent: Tensor  # (streams, experts, ticks)

    def __init__(
        self,
        experts: Sequence[Predictor],
        *,
        level: float = 0.95,
        memory: float = 10.0,
        power: float = 10.0,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(experts, **common)
        check_positive(power=power)
        check_within(0, 1, level=level)
        check_within(self.dt, 600, memory=memory)
        self._window = round(memory / self.dt)
        self._tail = max(1, round((1 - level) * self._window))
        self.log_power = nn.Parameter(torch.tensor(math.log(power)), requires_grad=False)

    def start(self, position: Tensor) -> None:
        super().start(position)
        self.keep(recent=position.new_zeros(len(position), len(self.expert_names), self._window))

    def weigh(self, errors: Tensor) -> Tensor:
        loss = torch.linalg.vector_norm(errors, dim=-1, keepdim=True) / math.sqrt(self.horizon)
        self.keep(recent=torch.cat((self.recent[..., 1:], loss), dim=-1))
        risk = self.recent.topk(self._tail, sorted=False).values.mean(-1, keepdim=True)
        return (-self.log_power.exp() * (risk + TINY).log()).softmax(1)
