"""From what is seen of the target to the MPC's reference."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch

from saloc_torch.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.forecasting.resampler import Observer
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.mixers.mixer import Mixer
from saloc_torch.predictors.neural.expert import NeuralExpert
from saloc_torch.sightings import LONGEST_BRIDGE
from saloc_torch.simulation.interfaces import Sighting

POOL_REPORT_TICKS = 10
FAR = 1000.0  # metres; map coordinates are too coarse in float32, so a target out there gets a nearer origin
SETTLING_TICKS = 50  # in which the origin may still move, in case the first sample was wild
LONGEST_OVERRUN = 2.0  # steps for which an aged forecast is carried on past its end, before it stands still


class Pool(NamedTuple):
    """A mixer's experts at one tick."""

    names: Sequence[str]
    weights: Array
    forecasts: Array


class Forecast(NamedTuple):
    reference: Array
    """Positions and velocities (horizon + 1, 6), from now on."""
    radius: Array | None = None
    """The uncertainty (horizon,) of the positions after the first."""
    pool: Pool | None = None


class Forecaster(Protocol):
    def forecast(self, time: float, sighting: Sighting, pursuer: Array | None) -> Forecast:
        """Called once a tick, with the pursuer's state (9,) if there is a pursuer."""


class PlanReader:
    """The method `optimal`: it reads the target's own plan."""

    def forecast(self, time: float, sighting: Sighting, pursuer: Array | None) -> Forecast:
        if sighting.plan is None:
            raise SalocError("The method `optimal` needs a target whose plan is known.")
        return Forecast(sighting.plan)


class Learner:
    """Runs a predictor on the target's samples, and moves its forecast on by their age."""

    def __init__(self, predictor: Predictor, longest_bridge: float = LONGEST_BRIDGE) -> None:
        self.predictor = predictor
        self._observer = Observer(predictor.dt, longest_bridge)
        self._calls, self._origin = 0, np.zeros(9)
        # Inference mode saves a quarter of a tick, but bars an expert from training by autograd.
        self._without_graph = torch.no_grad if _may_train_by_autograd(predictor) else torch.inference_mode

    def forecast(self, time: float, sighting: Sighting, pursuer: Array | None) -> Forecast:
        predictor = self.predictor
        with self._without_graph():
            for position in self._observer.positions(sighting.samples):
                if self._calls < SETTLING_TICKS and np.abs(position - self._origin[:3]).max() > FAR:
                    self._origin[:3] = position
                    predictor.reset()
                context = None if pursuer is None else torch.from_numpy(pursuer - self._origin)
                predictor.update(torch.from_numpy(position - self._origin[:3]), context)
            age = max(0.0, time - self._observer.time) / predictor.step
            if math.isinf(age):
                here = np.full(3, np.nan) if pursuer is None else pursuer[:3]
                radius = None if predictor.calibration is None else np.full(predictor.horizon, np.nan)
                return Forecast(
                    with_velocities(np.tile(here, (predictor.horizon + 1, 1)), predictor.step), radius
                )
            parts = self._fetch()
        self._calls += 1

        def from_now(ahead: Array) -> Array:
            path = np.empty((*ahead.shape[:-2], predictor.horizon + 1, 3))
            path[..., 0, :], path[..., 1:, :] = parts["position"], ahead
            return _advanced(path, age) + self._origin[:3]

        radius, pool = parts.get("radius"), None
        if radius is not None:
            radius = _advanced(np.append(0, radius)[:, None], age)[1:, 0]
        if isinstance(predictor, Mixer) and "weights" in parts:
            pool = Pool(predictor.expert_names, parts["weights"], from_now(parts["experts"])[:, 1:])
        return Forecast(with_velocities(from_now(parts["forecast"]), predictor.step), radius, pool)

    def _fetch(self) -> dict[str, Array]:
        """All that this tick needs of the predictor, in one transfer from its device."""
        predictor = self.predictor
        tensors = {"position": predictor.position(), "forecast": predictor.predict()}
        if predictor.calibration is not None:
            tensors["radius"] = predictor.radius()
        if isinstance(predictor, Mixer) and self._calls % POOL_REPORT_TICKS == 0:
            tensors |= {"weights": predictor.expert_weights(), "experts": predictor.expert_forecasts()}
        flat = torch.cat([tensor.flatten() for tensor in tensors.values()]).cpu().numpy().astype(float)
        parts, start = {}, 0
        for name, tensor in tensors.items():
            parts[name] = flat[start : (start := start + tensor.numel())].reshape(tensor.shape)
        return parts


def _may_train_by_autograd(predictor: Predictor) -> bool:
    return any(
        isinstance(module, NeuralExpert) or not type(module).__module__.startswith(("saloc_torch.", "torch."))
        for module in predictor.modules()
    )


def with_velocities(positions: Array, step: float) -> Array:
    """A reference (n, 6) from positions (n, 3): each velocity is the difference to the next position.

    The last has no next, and is extrapolated. Repeating the one before would put a lag where it counts most,
    in the terminal cost.
    """
    reference = np.empty((len(positions), 6))
    reference[:, :3] = positions
    reference[:-1, 3:] = (positions[1:] - positions[:-1]) / step
    reference[-1, 3:] = 2 * reference[-2, 3:] - reference[max(0, len(positions) - 3), 3:]
    return reference


def _advanced(path: Array, steps: float) -> Array:
    """The path (..., n, dim) read a fractional number of `steps` later."""
    if steps < 1e-6:
        return path
    last = path.shape[-2] - 1
    at = np.minimum(np.arange(last + 1) + steps, last + LONGEST_OVERRUN)
    before = np.minimum(at.astype(int), last - 1)
    return path[..., before, :] + (at - before)[:, None] * (path[..., before + 1, :] - path[..., before, :])
