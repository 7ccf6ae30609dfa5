"""A mixer that follows switches, and has a bound on its regret. docs/regret.md has the proof."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from saloc_torch.predictors.history import filled, pushed
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.mixers.relative_hedge import RelativeHedge
from saloc_torch.predictors.online import TINY

MARGIN = 1.5  # times √(delay · Σr²): a lead that is less may be luck, and earns an expert no weight
FAVOURITE_MARGIN = 0.1
FAVOURITE_STAKE = 0.25  # times delay · the least recent error; so the favourite is back when errors leap
KERNEL = Kernel(globals())


class NoRegret(RelativeHedge):
    """`RelativeHedge`'s mixture, the *favourite*, until an expert has clearly done better.

    The favourite caps and forgets losses, so it is quick to follow a switch, but never learns that an expert
    blunders. Regret matching stands over it and the experts: each is weighted by the mixer's regret against
    it, less a margin. Over any stretch up to tick T, the regret against any expert is at most of order √T,
    whatever the losses; `regret_bound()` gives the figure. The arguments are those of `RelativeHedge`.

    >>> import torch
    >>> from saloc_torch import make_predictor
    >>> pool = make_predictor("no-regret", experts=["hold", "kalman-cv"])
    >>> for tick in range(100):
    ...     pool.update(torch.full((3,), 0.01 * tick))
    >>> pool.expert_names[pool.expert_weights().argmax()]
    'kalman-cv'
    """

    learned: ClassVar[tuple[str, ...]] = ("active", "regrets", "squares")
    _shared_out = ("weights", "probabilities", "played")
    _afresh = ("active", "regrets", "squares")
    errors: Tensor
    readings: Tensor  # (streams, delay, dim)
    played: Tensor  # (streams, delay, 2, experts): the weights of the mixer and of the favourite
    regrets: Tensor  # (streams, 1 + experts, 1): over the worst stretch that ends now; the favourite first
    squares: Tensor  # the sums of each tick's regret squared
    bound: Tensor  # (streams, 1)
    favour: Tensor  # (streams, 1, 1): the favourite's share
    leaning: Tensor  # (streams, experts, 1): the experts' own shares

    def start(self, position: Tensor) -> None:
        super().start(position)
        streams, size, delay = len(position), len(self._names), self.horizon * self.stride
        self.keep(
            errors=position.new_zeros(streams, size, self.horizon),
            readings=filled(position, delay),
            played=position.new_zeros(streams, delay, 2, size),
            regrets=position.new_zeros(streams, 1 + size, 1),
            squares=position.new_full((streams, 1 + size, 1), TINY**2),
            bound=position.new_zeros(streams, 1),
            favour=position.new_ones(streams, 1, 1),
            leaning=position.new_zeros(streams, size, 1),
        )

    def weigh(self, errors: Tensor) -> Tensor:
        return torch.addcmul(self.leaning, self.favour, super().weigh(errors))

    def regret_bound(self) -> Tensor:
        """The most (...,) that the summed error of its forecasts so far can exceed its best expert's."""
        self._check_started()
        return self._per_stream(self.bound[:, 0])

    def _standing(self) -> dict[str, Tensor]:
        return {"bound": self.bound}

    def _score(self, here: Tensor, forecasts: Tensor) -> Tensor:
        if not KERNEL.took_tick(self, here=here, in_use=self._in_use(forecasts)):
            self._match_regrets(here)
            self.keep(errors=super()._score(here, forecasts))
        return self.errors

    def _match_regrets(self, here: Tensor) -> None:
        """Score the forecasts of a horizon ago, now that all of their positions have been seen."""
        readings = pushed(self.readings, here.flatten(1))
        played = pushed(self.played, torch.stack((self.weights[..., 0], self.probabilities[..., 0]), dim=1))
        misses = self.issued[:, 0] - readings[:, self.stride - 1 :: self.stride, None]
        misses = torch.cat((played[:, :1] @ misses, misses), dim=2)
        losses = torch.linalg.vector_norm(misses, dim=(1, 3)).unsqueeze(-1) / math.sqrt(self.horizon)
        was_played = played[:, 0, :1].amax(-1, keepdim=True) > 0
        regret = (losses[:, :1] - losses[:, 1:]) * was_played

        regrets = (self.regrets + regret).clamp(min=0)
        squares = self.squares + regret.square()
        squares = torch.cat((squares[:, :1] + self.unit.square(), squares[:, 1:]), dim=1)
        delay = readings.shape[1]
        luck = (delay * squares).sqrt()
        favour = (regrets[:, :1] - FAVOURITE_MARGIN * luck[:, :1]).clamp(min=0)
        favour = favour + FAVOURITE_STAKE * delay * self.unit + TINY
        leaning = (regrets[:, 1:] - MARGIN * luck[:, 1:]).clamp(min=0)
        total = favour + leaning.sum(1, keepdim=True)
        self.keep(readings=readings, played=played, regrets=regrets, squares=squares)
        bound = MARGIN * luck[:, 1:].amax(1) + (2 * (1 + MARGIN) * delay * squares.sum(1)).sqrt()
        self.keep(bound=bound.detach(), favour=favour / total, leaning=leaning / total)

    def _set_aside_diverged(self, reach: Tensor) -> None:
        super()._set_aside_diverged(reach)
        in_play = torch.cat((torch.ones_like(self.active[:, :1]), self.active), dim=1)
        favourite = (self.probabilities + TINY) * self.active
        self.keep(
            regrets=self.regrets * in_play,
            probabilities=favourite / favourite.sum(1, keepdim=True).clamp(min=TINY),
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (issued := state_dict.get(prefix + "issued")) is not None and prefix + "played" not in state_dict:
            # Stored by a RelativeHedge. Regret counts from here.
            self.start(issued.new_zeros(len(issued), self.dim))
            own = ("errors", "readings", "played", "regrets", "squares", "bound", "favour", "leaning")
            state_dict.update({prefix + name: getattr(self, name) for name in own})
        super()._load_from_state_dict(state_dict, prefix, *args)
