"""A radius around each forecast position, calibrated online."""

import numpy as np
import torch
from torch import Tensor

from saloc_torch.core.arrays import Array
from saloc_torch.errors import check_within
from saloc_torch.predictors.clocks import PerStream, chosen, clipped, differs, some, spread
from saloc_torch.predictors.history import aged, filled, pushed
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.online import TINY, OnlineModule

ERROR_MEMORY = 4.0  # seconds over which the usual error is averaged
NOISE_MEMORY = 5.0
CALIBRATION_RATE = 0.8  # per second
SMOOTHING_REACH = 0.2  # seconds each way
LEAST_SHARE = 0.1  # of the squared radius, that is left when the noise is taken out
NOISE_WEIGHT = 1.5  # noise widens a high quantile by more than its mean square
FIRST_LOG_FACTOR, LOG_FACTOR_RANGE = 0.7, 4.0
FIRST_ERROR = 0.5  # of the way that the target goes, until a forecast has been checked
KERNEL = Kernel(globals())


class ConformalRadius(OnlineModule):
    """Adaptive conformal prediction: bound = usual error · exp(θ), with θ ← θ + rate·(missed − allowed).

    While θ stays inside its range, the share of misses over T seconds is within 2·range/(rate·T) of the
    allowed share, whatever the target does. Each horizon step has its own θ.

    A good forecast is closer to the target than a reading is. So forecasts are checked against a parabola
    through the readings on either side, and the noise that is left in that is taken out of the radius.
    """

    learned = ("log_factor",)
    readings: Tensor
    issued: Tensor  # (streams, ticks, horizon, dim)
    bounds: Tensor  # (streams, ticks, horizon)
    radius: Tensor  # (streams, horizon), for the newest forecast
    log_usual_error: Tensor
    log_factor: Tensor
    scatter: Tensor  # the mean squared distance of the readings from their parabola
    smoother: Tensor
    steps: Tensor
    due: Tensor

    def __init__(self, coverage: float, dim: int, dt: float, stride: int, horizon: int) -> None:
        check_within(0.5, 0.999, coverage=coverage)
        super().__init__(dim)
        self.allowed, self.dt, self.stride, self.horizon = 1 - coverage, dt, stride, horizon
        self.reach = max(2, round(SMOOTHING_REACH / dt))
        self.delay = horizon * stride + self.reach
        smoother = _smoother(self.reach)
        # By the sensor's interval in ticks. Beyond these, too few samples lie under the parabola to tell.
        self.noise_ratios = np.array([_noise_per_scatter(smoother, 1 + index) for index in range(self.reach)])
        steps = torch.arange(horizon)
        self.register_buffer("smoother", torch.tensor(smoother.tolist()).unsqueeze(1), persistent=False)
        self.register_buffer("steps", steps, persistent=False)
        self.register_buffer("due", (horizon - 1 - steps) * stride, persistent=False)

    def start(self, position: Tensor) -> None:
        self.keep(
            readings=filled(position, len(self.smoother)),
            issued=position.new_zeros(len(position), self.delay, self.horizon, self.dim),
            bounds=position.new_zeros(len(position), self.delay, self.horizon),
            radius=position.new_zeros(len(position), self.horizon),
            log_usual_error=position.new_zeros(len(position), self.horizon),
            log_factor=position.new_full((len(position), self.horizon), FIRST_LOG_FACTOR),
            scatter=position.new_zeros(len(position), 1),
        )

    def update(self, position: Tensor, forecast: Tensor) -> None:
        """Check the forecasts that have fallen due, and file the new `forecast`."""
        self._start_if_new(position)
        # An interpolated tick has seen the next sample. The last sample's forecast and bound are in use.
        if some(stale := (self.ticks > 0) & (self.sampling.span == 0)):
            forecast = chosen(stale, aged(self.issued[:, -1], self.stride), forecast)
        interval = clipped(self.sampling.interval, 1, self.reach)
        interval = np.rint(interval).astype(int) if differs(interval) else round(interval)
        noise_per_scatter = NOISE_WEIGHT * self.noise_ratios[interval - 1]
        # Conformal prediction's n / (n + 1) for few checks: forecasts that overlap count as one.
        allowed = self.allowed * self.ticks / (self.ticks + self.delay)
        if not KERNEL.took_tick(
            self, position=position, forecast=forecast, allowed=allowed, noise_per_scatter=noise_per_scatter
        ):
            self._update_in_torch(position.detach(), forecast.detach(), allowed, noise_per_scatter)
        if some(stale):
            bound = chosen(stale, aged(self.bounds[:, -2], self.stride), self.bounds[:, -1])
            self.keep(bounds=torch.cat((self.bounds[:, :-1], bound.unsqueeze(1)), dim=1))
        self._count_tick()

    def _update_in_torch(
        self, position: Tensor, forecast: Tensor, allowed: PerStream, noise_per_scatter: PerStream
    ) -> None:
        readings = pushed(self.readings, position)
        middle = readings[:, self.reach : self.reach + 1]
        off_middle = ((readings - middle) * self.smoother).sum(1, keepdim=True)
        due, bound = self.issued[:, self.due, self.steps], self.bounds[:, self.due, self.steps]
        error = torch.linalg.vector_norm(due - middle - off_middle, dim=-1).nan_to_num(0, 0, 0)
        missed = (error > bound).to(error.dtype)
        log_factor = self.log_factor.add(missed - spread(allowed, missed), alpha=CALIBRATION_RATE * self.dt)
        log_usual_error = self.log_usual_error.exp().lerp(error + TINY, min(1, self.dt / ERROR_MEMORY)).log()
        way = torch.linalg.vector_norm(position - readings[:, 0], dim=-1, keepdim=True)
        ways = way * (self.steps + 1) * spread(self.stride / clipped(self.ticks, 1, 2 * self.reach), way)
        # The errors of a perfectly still target are only rounding.
        checked = (self.due >= self.delay - spread(self.ticks, way)) & (way > 0)
        log_factor = log_factor.where(checked, self.log_factor)
        log_usual_error = log_usual_error.where(checked, (FIRST_ERROR * ways + TINY).log())
        log_factor = log_factor.clamp(-LOG_FACTOR_RANGE, LOG_FACTOR_RANGE)
        bound = (log_usual_error + log_factor).exp()
        scatter = self.scatter.lerp((off_middle * off_middle).sum(-1), min(1, self.dt / NOISE_MEMORY))
        squared = bound.square()
        self.keep(
            readings=readings,
            issued=pushed(self.issued, forecast),
            bounds=pushed(self.bounds, bound),
            log_usual_error=log_usual_error,
            log_factor=log_factor,
            scatter=scatter,
            radius=(squared - spread(noise_per_scatter, scatter) * scatter)
            .maximum(LEAST_SHARE * squared)
            .sqrt(),
        )


def _smoother(reach: int) -> Array:
    """The weights that give the middle of a parabola through 2 · reach + 1 readings."""
    return np.linalg.pinv(np.vander(np.linspace(-1, 1, 2 * reach + 1), 3))[-1]


def _noise_per_scatter(smoother: Array, interval: int) -> float:
    """The variance that noise leaves in the parabola, over that by which it takes a reading off it."""
    triangle = np.convolve(np.ones(interval), np.ones(interval))  # a sample's part in the interpolated ticks
    off = smoother - np.eye(len(smoother))[len(smoother) // 2]
    return float(
        np.square(np.convolve(smoother, triangle)).sum() / np.square(np.convolve(off, triangle)).sum()
    )
