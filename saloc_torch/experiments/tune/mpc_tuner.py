"""Learning the MPC's weights, through closed loops whose drones and sensors differ from its model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor, nn
from torch.nn.utils.parametrize import register_parametrization

from saloc_torch.control.namespace import length
from saloc_torch.control.problem import MPCProblem
from saloc_torch.errors import SalocError
from saloc_torch.experiments.tune.data import Clip
from saloc_torch.experiments.tune.module import Tuner
from saloc_torch.experiments.tune.settings import Spread
from saloc_torch.simulation.rollout import Pursuit, Rollout

ALIKE = {"vy": "vx", "pitch": "roll"}  # these share a factor, so that no heading is favoured
FIXED = ("x", "y", "yaw")  # only ratios matter, and the loss does not see yaw
NOISE_SKEW = 4  # half of the clips get under a sixteenth of the most noise


class MPCTuner(Tuner):
    """Minimises the tracking error, plus `jitter_price` times the jitter. The method is left as it is."""

    def __init__(
        self,
        method: Any,
        problem: MPCProblem,
        seed: int,
        spread: Spread,
        jitter_price: float,
        **settings: Any,
    ) -> None:
        if not problem.change_weight:  # a weight of 0 has no logarithm to learn
            first = problem.command_weights[0] * problem.pursuer.command_units()[0] ** 2
            problem = replace(problem, change_weight=first)
        super().__init__(method, problem, seed, **settings)
        self._seed, self._spread, self._jitter_price = seed, spread, jitter_price

    def select_parameters(self) -> None:
        if self.settings.parameters:
            raise SalocError("The tracking loss learns the MPC's weights, and takes no --parameters.")
        self.predictor.requires_grad_(False)
        vehicle = self.mpc.problem.pursuer
        names = {
            "state_weights": vehicle.states,
            "command_weights": vehicle.commands,
            "change_weight": ["all"],
        }
        for weights, parts in names.items():
            register_parametrization(self.mpc, weights, _Scaled(parts))

    def problem(self) -> MPCProblem:
        """The problem with the weights as they now are, to three digits."""
        states, commands, (change,) = (
            tuple(float(f"{weight:.3g}") for weight in weights.flatten().tolist())
            for weights in (self.mpc.state_weights, self.mpc.command_weights, self.mpc.change_weight)
        )
        return replace(self.mpc.problem, state_weights=states, command_weights=commands, change_weight=change)

    def window_losses(self, batch: Clip) -> Iterator[Tensor]:
        # Validation always meets the same spread, and a resumed tuning the same as an unbroken one.
        random = np.random.default_rng((self._seed, self.global_step + 1 if self.training else 0))
        self._draws = qmc.LatinHypercube(5, seed=random).random(len(batch.observed))
        scales = self._spread.noise * self._draws[:, 3, None, None] ** NOISE_SKEW
        noise = batch.observed.new_tensor(scales * random.normal(size=batch.observed.shape))
        return super().window_losses(batch._replace(observed=batch.observed + noise))

    def rollout(self, batch: Clip) -> Rollout:
        problem, spread = self.mpc.problem, self._spread
        masses, lags, latencies, _, motors = self._draws.T
        drones = [
            replace(
                problem.model, mass=problem.model.mass * (1 + spread.mass * (2 * mass - 1)), attitude_lag=lag
            )
            for mass, lag in zip(masses, np.interp(lags, (0, 1), spread.lag), strict=True)
        ]
        plants = drones if problem.is_drone else None
        delays = list(spread.latency * latencies), list(spread.motor_lag * motors)
        return Rollout(self.predictor, self.mpc, self.starts(batch), plants, *delays)

    def pursuit_losses(self, clip: Clip, pursuit: Pursuit) -> Tensor:
        problem, (states, commands, *_) = self.mpc.problem, pursuit
        places = problem.follow.place(states, clip.truth[:, : states.shape[1], None]).squeeze(2)
        efforts = commands / commands.new_tensor(problem.pursuer.command_units())
        jitter = length(efforts.diff(dim=1, prepend=efforts[:, :1]))
        dim = problem.pursuer.dim
        return length(states[..., :dim] - places[..., :dim]) + self._jitter_price * jitter


class _Scaled(nn.Module):
    """Multiplies the weights of the named states or commands by factors that are learned."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.log_factor = nn.Parameter(torch.zeros(len(names)))
        self._shared = [names.index(ALIKE[name] if ALIKE.get(name) in names else name) for name in names]
        self._free = [float(name not in FIXED) for name in names]

    def forward(self, weights: Tensor) -> Tensor:
        factors = (self.log_factor[self._shared] * weights.new_tensor(self._free)).exp().view_as(weights)
        return weights * factors
