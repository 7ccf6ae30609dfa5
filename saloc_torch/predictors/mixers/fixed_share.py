"""The textbook mixer for a best expert that changes."""

import math
from collections.abc import Sequence
from typing import Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import check_positive, check_within
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.mixers.mixer import Mixer


class FixedShare(Mixer):
    """Fixed Share. At each tick w ← w·exp(−η·error), normalised; then w ← (1 − α)·w + α / experts.

    The error is the RMS over the horizon of the forecasts for this tick, as they were issued.

    Args:
        rate: η, in 1/m.
        share: α, about the chance at each tick that the best expert changes. At 0 this is plain Hedge.

    >>> from saloc_torch import make_predictor
    >>> make_predictor("fixed-share", experts=["rff", "imm"], share=0.01).expert_names
    ['rff', 'imm']
    """

    learned = ("active", "log_weights")
    log_weights: Tensor

    def __init__(
        self,
        experts: Sequence[Predictor],
        *,
        rate: float = 2.0,
        share: float = 0.001,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(experts, **common)
        check_positive(rate=rate)
        check_within(0, 0.5, share=share)
        self.log_rate = nn.Parameter(torch.tensor(math.log(rate)), requires_grad=False)
        self.logit_share = nn.Parameter(torch.tensor(float(share)).logit(), requires_grad=False)

    def start(self, position: Tensor) -> None:
        super().start(position)
        self.keep(log_weights=position.new_zeros(len(position), len(self.expert_names), 1).log_softmax(1))

    def weigh(self, errors: Tensor) -> Tensor:
        loss = torch.linalg.vector_norm(errors, dim=-1, keepdim=True) / math.sqrt(self.horizon)
        # In logarithms, so that with no share an expert that is far behind can still come back.
        learned = (self.log_weights - self.log_rate.exp() * loss).log_softmax(1)
        kept, shared = nn.functional.logsigmoid(torch.stack((-self.logit_share, self.logit_share)))
        self.keep(log_weights=torch.logaddexp(kept + learned, shared - math.log(errors.shape[1])))
        return self.log_weights.exp()
