"""A Hedge with no unit in it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Unpack

import torch
from torch import Tensor, nn

from saloc_torch.errors import check_positive
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import chosen, clipped, some, spread
from saloc_torch.predictors.history import aged, running_share
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.mixers.mixer import Mixer, Seats
from saloc_torch.predictors.online import TINY

UNIT_MEMORY = 0.6  # seconds
MOST_BEHIND = 1.35  # times the least error; bounded, so that an expert that was hopeless can soon lead
LEAD_POWER = 1.5
WARM_UP = 1.5  # seconds over which the power grows; the first errors say little
HEAD_START_TIME = 0.4  # seconds in which the logarithm of a head start falls by e
KERNEL = Kernel(globals())


class RelativeHedge(Mixer):
    """Weights in proportion to prior · L^−power, where L is an expert's discounted error, as issued.

    Errors count in units of the least recent one. So one setting serves slow and fast targets, and the large
    errors of a wild spell do not drown out what tells the experts apart in the calm that follows. Long
    forecasts count less, since their errors are large, and are old news when they come.

    Args:
        memory: seconds after which an error counts e times less.
        power: at 26, an expert with 5% more error than another has about a quarter of its weight.
        prior: by expert's name; 1 for those that are not named.
        head_start: a further factor on the prior, by name, that fades within a second.
    """

    scale_free = True
    diverged_reach = 1 / TINY  # any lesser distance is a fair one in some unit
    _shared_out: ClassVar[tuple[str, ...]] = ("weights", "probabilities")
    losses: Tensor
    unit: Tensor
    probabilities: Tensor
    emphasis: Tensor
    log_prior: Tensor
    log_head_start: Tensor

    def __init__(
        self,
        experts: Sequence[Predictor],
        *,
        memory: float = 2.2,
        power: float = 26.0,
        prior: Mapping[str, float] | None = None,
        head_start: Mapping[str, float] | None = None,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(experts, **common)
        check_positive(memory=memory, power=power)
        self.log_power = nn.Parameter(torch.tensor([math.log(power)]), requires_grad=False)
        self.log_memory = nn.Parameter(torch.tensor([math.log(memory)]), requires_grad=False)
        self._priors = {"log_prior": prior or {}, "log_head_start": head_start or {}}
        self._note_priors()
        per_lead = torch.arange(1, self.horizon + 1).unsqueeze(1) ** -LEAD_POWER
        self.register_buffer("emphasis", per_lead / per_lead.sum(), persistent=False)

    def _note_priors(self) -> None:
        for name, factors in self._priors.items():
            logs = self._anchor.new_tensor([[math.log(factors.get(expert, 1))] for expert in self._names])
            self.register_buffer(name, logs, persistent=False)

    def _seat(self, seats: Seats) -> None:
        super()._seat(seats)
        if "_priors" in self.__dict__:
            self._note_priors()

    def start(self, position: Tensor) -> None:
        super().start(position)
        losses = position.new_zeros(len(position), len(self._names), 1)
        self.keep(
            losses=losses, unit=position.new_zeros(len(position), 1, 1), probabilities=losses.softmax(1)
        )

    def weigh(self, errors: Tensor) -> Tensor:
        if some((telling := self.ticks // (2 * self.stride)) < self.horizon):
            # A forecast that looked further ahead than it had seen behind says little of its expert.
            errors = errors * (self.steps < spread(clipped(telling, 1), errors))
        share = running_share(self.dt / UNIT_MEMORY, self.ticks)
        trust = clipped(self.ticks * self.dt / WARM_UP, high=1)
        youth = math.e ** (-self.ticks * self.dt / HEAD_START_TIME)
        if not KERNEL.took_tick(self, errors=errors, share=share, trust=trust, youth=youth):
            self._weigh_in_torch(errors, *(spread(each, errors) for each in (share, trust, youth)))
        return self.probabilities

    def _score(self, here: Tensor, forecasts: Tensor) -> Tensor:
        return super()._score(here, self._in_use(forecasts))

    def _in_use(self, forecasts: Tensor) -> Tensor:
        """An interpolated tick has seen the next sample; the forecasts in use are the last sample's."""
        if some(stale := self.sampling.span == 0):
            return chosen(stale, aged(self.issued[:, -1], self.stride).transpose(1, 2), forecasts)
        return forecasts

    def _weigh_in_torch(self, errors: Tensor, share: Any, trust: Any, youth: Any) -> None:
        decay = torch.exp(-self.dt * torch.exp(-self.log_memory))
        error = errors @ self.emphasis + TINY
        least = error.amin(1, keepdim=True)
        unit = self.unit.lerp(least, share)
        losses = torch.lerp(error.minimum(MOST_BEHIND * least.maximum(unit)) / unit, self.losses, decay)
        logits = self.log_prior + youth * self.log_head_start - trust * self.log_power.exp() * losses.log()
        self.keep(losses=losses, unit=unit, probabilities=logits.softmax(1))
