"""The interacting multiple model filter."""

from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from saloc_torch.errors import SalocError, check_positive
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import PerStream, some
from saloc_torch.predictors.filters.kalman import (
    acceleration_drift,
    constant,
    discretised,
    first_estimate,
    lookahead,
)
from saloc_torch.predictors.history import filled


class Mode(NamedTuple):
    """One way to move: `KalmanCA`'s model, and the seconds for which a target usually keeps to it."""

    process_noise: float
    damping: float
    frequency: float
    duration: float


MODES = (
    Mode(process_noise=0.01, damping=3.0, frequency=0.1, duration=13.0),  # straight, or still
    Mode(process_noise=0.02, damping=0.04, frequency=0.5, duration=11.0),  # a slow curve
    Mode(process_noise=0.016, damping=0.01, frequency=1.0, duration=14.0),  # a faster curve
    Mode(process_noise=0.8, damping=0.7, frequency=1.3, duration=1.7),  # a manoeuvre
    Mode(process_noise=1.05, damping=1.8, frequency=2.7, duration=3.4),  # a sharp one
)


class IMM(Predictor):
    """Kalman filters of several modes, mixed before each reading and weighted by how well they foresaw it.

    Each axis has its own mode probabilities, so a level flight's height stays quiet through a turn.

    Args:
        modes: two or more of (process_noise, damping, frequency, duration); see `Mode`.
        noise: the standard deviation of a reading, in m.
        gain: a factor on every mode's process noise.
        samples_only: skip the ticks that were interpolated between a slow sensor's samples.
    """

    switching: Tensor  # (modes, modes): the chance, in a tick, to go from the column's mode to the row's
    transition: Tensor
    process_covariance: Tensor
    lookahead: Tensor
    state: Tensor  # (streams, dim, modes, 3)
    covariance: Tensor  # (streams, dim, modes, 3, 3)
    probabilities: Tensor  # (streams, dim, modes)
    ahead: Tensor

    def __init__(
        self,
        *,
        modes: Sequence[Sequence[float]] = MODES,
        noise: float = 0.002,
        gain: float = 1.0,
        samples_only: bool = False,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        check_positive(noise=noise, gain=gain)
        self.noise, self.samples_only, self.modes = noise, samples_only, _checked(modes)
        count = len(self.modes)
        drifts = [acceleration_drift(mode.damping, mode.frequency) for mode in self.modes]
        steps = [
            discretised(a, gain * m.process_noise, self.dt) for a, m in zip(drifts, self.modes, strict=True)
        ]
        # A mode is left at the rate 1/duration, for any other alike.
        rates = (1 - count * np.eye(count)) / (count - 1) / [mode.duration for mode in self.modes]
        for name, values in {
            "switching": expm(rates * self.dt),
            "transition": np.stack([transition for transition, _ in steps]),
            "process_covariance": np.stack([covariance for _, covariance in steps]),
            "lookahead": np.hstack([lookahead(drift, self.step, self.horizon) for drift in drifts]),
        }.items():
            self.register_buffer(name, constant(values), persistent=False)

    def start(self, position: Tensor) -> None:
        each = position.unsqueeze(-1).repeat(1, 1, len(self.modes))
        state, covariance = first_estimate(each, 3, self.noise)
        self.keep(
            state=state,
            covariance=covariance.repeat(*each.shape, 1, 1),
            probabilities=torch.full_like(each, 1 / len(self.modes)),
            ahead=filled(position, self.horizon),
        )

    def branches(self) -> tuple[PerStream, ...]:
        return (self.samples_only and self.sampling.span == 0,)

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        if not self.started:
            return  # `start` has used this reading
        state, covariance, probabilities = self._mixed()
        process_covariance, reading_variance = self._noises(position)
        transition = self.transition
        state = (transition * state.unsqueeze(-2)).sum(-1)
        covariance = transition @ covariance @ transition.mT + process_covariance
        if some(self.sampling.span) or not self.samples_only:
            cross = covariance[..., 0]
            variance = cross[..., :1] + reading_variance
            gain = cross / variance
            innovation = position[..., None, None] - state[..., :1]
            surprise = variance.log().addcdiv(innovation.square(), variance).squeeze(-1)
            state = state.addcmul(gain, innovation)
            covariance = covariance.addcmul(gain.unsqueeze(-1), cross.unsqueeze(-2), value=-1)
            probabilities = probabilities.log().sub(surprise, alpha=0.5).softmax(-1)
        self.keep(
            state=state,
            covariance=covariance,
            probabilities=probabilities,
            ahead=self.lookahead @ (state * probabilities.unsqueeze(-1)).flatten(2).mT,
        )

    def forecast(self) -> Tensor:
        return self.ahead

    def _noises(self, position: Tensor) -> tuple[Tensor, Tensor | float]:
        """This tick's Q and R."""
        return self.process_covariance, self.noise**2

    def _mixed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The state, covariance and probability of each mode, given that the target is in it next."""
        joint = self.switching * self.probabilities.unsqueeze(-2)
        prior = joint.sum(-1, keepdim=True)
        shares = joint / prior
        state = shares @ self.state
        apart = self.state.unsqueeze(-3) - state.unsqueeze(-2)
        spread = self.covariance.unsqueeze(-4).addcmul(apart.unsqueeze(-1), apart.unsqueeze(-2))
        return state, (spread * shares[..., None, None]).sum(-3), prior.squeeze(-1)


def _checked(modes: Sequence[Sequence[float]]) -> list[Mode]:
    rows = modes if isinstance(modes, list | tuple) else ()
    if len(rows) < 2 or not all(isinstance(row, list | tuple) and len(row) == 4 for row in rows):
        raise SalocError(f"modes must be two or more lists of [{', '.join(Mode._fields)}], not {modes!r}.")
    for row in rows:
        check_positive(duration=row[3])
    return [Mode(*row) for row in rows]
