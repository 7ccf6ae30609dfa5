"""From what is seen of the target to the MPC's reference."""

import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch

from saloc_torch.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.forecasting.resampler import Resampler
from saloc_torch.forecasting.screen import Screen
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.clocks import Sampling
from saloc_torch.predictors.mixers.mixer import Mixer
from saloc_torch.predictors.neural.expert import NeuralExpert
from saloc_torch.sightings import LONGEST_OVERRUN, Forecast, Pool, Sample, Status, standing

POOL_INTERVAL = 0.2  # seconds between two reports on a mixer's experts


class Forecaster(Protocol):
    def forecast(self, time: float, samples: Sequence[Sample], pursuer: Array | None) -> Forecast:
        """Takes the samples that have arrived, oldest first, and the pursuer's state if it is known."""


class PlanReader:
    """The method `optimal`. The loop that has the target sets `plan` at each tick."""

    plan: Array | None = None

    def forecast(self, time: float, samples: Sequence[Sample], pursuer: Array | None) -> Forecast:
        if self.plan is None:
            raise SalocError("The method `optimal` needs a target whose plan is known.")
        return Forecast(self.plan)


class OnlineForecaster:
    """Runs a predictor on the target's samples, and moves its forecast on by their age.

    With positions and pursuers that have a leading dimension of streams, so has each part of the forecast.
    """

    def __init__(self, predictor: Predictor, longest_bridge: float | None = None) -> None:
        self.predictor = predictor
        self._screen = Screen(predictor.dt, predictor.scale_free)
        self._new_resampler = functools.partial(Resampler, predictor.dt, longest_bridge)
        self._resampler = self._new_resampler()
        self._next_pool, self._began_afresh = -math.inf, not predictor.guard.ticks
        self._parts: dict[str, Array] = {}
        # Inference mode saves a quarter of a tick, but bars an expert from training by autograd.
        self._without_graph = torch.no_grad if _may_train_by_autograd(predictor) else torch.inference_mode

    def forecast(self, time: float, samples: Sequence[Sample], pursuer: Array | None) -> Forecast:
        predictor, with_pool = self.predictor, isinstance(self.predictor, Mixer) and time >= self._next_pool
        with self._without_graph():
            samples = self._screen.passed(samples)
            if self._screen.restarted and self._began_afresh:
                self._resampler = self._new_resampler()
                predictor.reset()
            positions = self._resampler.positions(samples)
            offset, age = self._screen.offset, max(0.0, time - self._resampler.time)
            if math.isinf(age):
                here = np.full(3, np.nan) if pursuer is None else pursuer[..., :3]
                unknown = np.full((*here.shape[:-1], predictor.horizon), np.nan)
                radius = None if predictor.calibration is None else unknown
                return Forecast(standing(here, predictor.horizon), radius, status="waiting")
            for position, sampling in zip(positions, self._resampler.samplings, strict=True):
                predictor._note_sampling(sampling)
                predictor.update(torch.from_numpy(position), _context(pursuer, offset))
            predictor._note_sampling(Sampling())
            if positions or with_pool:
                self._parts = self._fetch(with_pool)
        parts, pool = self._parts, None

        def from_position(ahead: Array) -> Array:
            path = np.empty((*ahead.shape[:-2], predictor.horizon + 1, 3))
            shape = (*offset.shape[:-1], *[1] * (ahead.ndim - offset.ndim), 3)
            path[..., :1, :], path[..., 1:, :] = parts["position"].reshape(shape), ahead
            return path + offset.reshape(shape)

        if with_pool and isinstance(predictor, Mixer):
            pool = Pool(predictor.expert_names, parts["weights"], from_position(parts["experts"]))
            self._next_pool = time + POOL_INTERVAL - 1e-6
        forecast = Forecast.along(
            from_position(parts["forecast"]), predictor.step, parts.get("radius"), pool, age
        )
        return forecast._replace(status=self._status(age)) if age > predictor.dt else forecast

    def _status(self, age: float) -> Status:
        if age <= self._resampler.longest_bridge:
            return "tracking"
        reach = (self.predictor.horizon + LONGEST_OVERRUN) * self.predictor.step
        return "coasting" if age < reach else "holding"

    def _fetch(self, with_pool: bool) -> dict[str, Array]:
        """All that this tick needs of the predictor, in one transfer from its device."""
        predictor = self.predictor
        tensors = {"position": predictor.position(), "forecast": predictor.predict()}
        if predictor.calibration is not None:
            tensors["radius"] = predictor.radius()
        if with_pool and isinstance(predictor, Mixer):
            tensors |= {"weights": predictor.expert_weights(), "experts": predictor.expert_forecasts()}
        if tensors["position"].is_cpu:
            return {name: tensor.numpy(force=True).astype(float) for name, tensor in tensors.items()}
        flat = torch.cat([tensor.flatten() for tensor in tensors.values()]).cpu().numpy().astype(float)
        parts, start = {}, 0
        for name, tensor in tensors.items():
            parts[name] = flat[start : (start := start + tensor.numel())].reshape(tensor.shape)
        return parts


def _context(pursuer: Array | None, offset: Array) -> torch.Tensor | None:
    if pursuer is None:
        return None
    context = pursuer.copy()
    context[..., :3] -= offset
    return torch.from_numpy(context)


def _may_train_by_autograd(predictor: Predictor) -> bool:
    return any(
        isinstance(module, NeuralExpert) or not type(module).__module__.startswith(("saloc_torch.", "torch."))
        for module in predictor.modules()
    )
