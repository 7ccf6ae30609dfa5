"""Kalman filters on kinematic models. Each axis has the same model and is filtered by itself."""

from typing import Unpack

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from saloc_torch.core.arrays import Array
from saloc_torch.errors import check_positive, check_within
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.clocks import PerStream, some

FIRST_SPREAD = 1.0  # of the velocity in m/s, and of the acceleration in m/s², before either is seen
FASTEST_RATE = 100.0  # per second


def velocity_drift(damping: float) -> Array:
    """The matrix A of ẋ = Ax for x = (p, v), with v̇ = −damping·v."""
    check_within(0, FASTEST_RATE, damping=damping)
    return np.array([[0.0, 1.0], [0.0, -damping]])


def acceleration_drift(damping: float, frequency: float) -> Array:
    """The matrix A of ẋ = Ax for x = (p, v, a), with ȧ = −damping·a − frequency²·v."""
    check_within(0, FASTEST_RATE, damping=damping, frequency=frequency)
    return np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, -(frequency**2), -damping]])


def discretised(drift: Array, process_noise: float, dt: float) -> tuple[Array, Array]:
    """F and Q over `dt`, for white noise of density process_noise² on the last state (Van Loan's method)."""
    check_positive(process_noise=process_noise)
    order = len(drift)
    density = np.diag([0.0] * (order - 1) + [1.0])
    blocks = expm(np.block([[-drift, density], [np.zeros_like(drift), drift.T]]) * dt)
    transition = blocks[order:, order:].T
    return transition, process_noise**2 * transition @ blocks[:order, order:]


def lookahead(drift: Array, step: float, horizon: int) -> Array:
    """The map (horizon, order) from a state to the positions that follow it."""
    return np.stack([expm(drift * step * (k + 1))[0] for k in range(horizon)])


def first_estimate(position: Tensor, order: int, noise: float) -> tuple[Tensor, Tensor]:
    """A state (..., order) at rest at `position` (...), and its covariance (order, order)."""
    variances = position.new_tensor([noise**2] + [FIRST_SPREAD**2] * (order - 1))
    return torch.nn.functional.pad(position.unsqueeze(-1), (0, order - 1)), variances.diag()


def constant(values: Array) -> Tensor:
    """A model's matrix as a tensor of torch's default type."""
    return torch.tensor(values, dtype=torch.get_default_dtype())


class Kalman(Predictor):
    """A Kalman filter for ẋ = drift·x + white noise, of which the first entry is measured.

    Args:
        drift: the matrix (order, order) of one axis.
        process_noise: the square root of the density of the noise that drives the last state.
        noise: the standard deviation of a reading, in m.
        samples_only: skip the ticks that were interpolated between a slow sensor's samples.
    """

    transition: Tensor
    process_covariance: Tensor
    lookahead: Tensor
    state: Tensor  # (streams, order, dim)
    covariance: Tensor  # (streams, order, order); no reading enters it, so the axes share it

    def __init__(
        self,
        drift: Array,
        process_noise: float,
        noise: float,
        samples_only: bool = False,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(**common)
        check_positive(noise=noise)
        self.noise, self.samples_only = noise, samples_only
        transition, process_covariance = discretised(drift, process_noise, self.dt)
        self.register_buffer("transition", constant(transition), persistent=False)
        self.register_buffer("process_covariance", constant(process_covariance), persistent=False)
        self.register_buffer("lookahead", constant(lookahead(drift, self.step, self.horizon)), False)

    def start(self, position: Tensor) -> None:
        state, covariance = first_estimate(position, len(self.transition), self.noise)
        self.keep(state=state.mT, covariance=covariance.repeat(len(position), 1, 1))

    def branches(self) -> tuple[PerStream, ...]:
        return (self.samples_only and self.sampling.span == 0,)

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        if not self.started:
            return  # `start` has used this reading
        transition = self.transition.expand_as(self.covariance)
        state = transition.bmm(self.state)
        covariance = self.process_covariance.baddbmm(transition.bmm(self.covariance), transition.mT)
        if self.samples_only and not some(self.sampling.span):
            self.keep(state=state, covariance=covariance)
            return
        cross = covariance[:, :, :1]
        gain = cross / (cross[:, :1] + self.noise**2)
        self.keep(
            state=state.addcmul(gain, position.unsqueeze(1) - state[:, :1]),
            covariance=covariance.addcmul(gain, cross.mT, value=-1),
        )

    def forecast(self) -> Tensor:
        return self.lookahead.expand(len(self.state), -1, -1).bmm(self.state)


class KalmanCV(Kalman):
    """Nearly constant velocity: v̇ = −damping·v + white noise.

    Args:
        process_noise: how far the velocity wanders in a second, in m/s.
        damping: the rate at which the velocity fades, per second.
        noise: the standard deviation of a reading, in m.
        samples_only: skip the ticks that were interpolated between a slow sensor's samples.
    """

    def __init__(
        self,
        *,
        process_noise: float = 0.27,
        damping: float = 0.25,
        noise: float = 0.002,
        samples_only: bool = False,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(velocity_drift(damping), process_noise, noise, samples_only, **common)


class KalmanCA(Kalman):
    """Damped constant acceleration: ȧ = −damping·a − frequency²·v + white noise.

    With `frequency` 0 this is Singer's model, and with `damping` 0 too the textbook one.

    Args:
        process_noise: how far the acceleration wanders in a second, in m/s².
        damping: the rate at which the acceleration fades, per second.
        frequency: how fast the velocity swings back, in rad/s.
        noise: the standard deviation of a reading, in m.
        samples_only: skip the ticks that were interpolated between a slow sensor's samples.
    """

    def __init__(
        self,
        *,
        process_noise: float = 0.46,
        damping: float = 1.3,
        frequency: float = 1.0,
        noise: float = 0.002,
        samples_only: bool = False,
        **common: Unpack[Common],
    ) -> None:
        super().__init__(acceleration_drift(damping, frequency), process_noise, noise, samples_only, **common)
