"""What the regressions see: vectors that move and scale with the target."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from saloc_torch.predictors.clocks import spread
from saloc_torch.predictors.filters.kalman import constant
from saloc_torch.predictors.filters.velocities import filtered, spaced_lags, velocity_filters
from saloc_torch.predictors.history import filled, pushed, running_share
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.online import TINY, OnlineModule

SHAPE_LAGS = (0.0, 0.08, 0.2, 0.4, 0.7)  # seconds
# From the velocities between those lags: the newest, two changes, and the other three.
SHAPE_VECTORS = np.array([[1, 0, 0, 0], [2, -1, -1, 0], [0, 1, 0, -1], *np.eye(4)[1:]])
SHAPE = len(SHAPE_VECTORS)
SHAPE_FEATURES, SHAPE_SIGMA = 12, 2.0
AXIS_FEATURES = 32
AXIS_SIGMAS = (0.5, 0.5, 0.25, 2.5)  # for the way to the centre, the velocity, the forecast move, the change
SLOW = 0.1  # of the usual speed; below it, a heading means little
LEAST_SPREAD = 0.05  # of the usual speed
BRAKING_GAIN = 3.0
SPEED_MEMORY, CENTRE_MEMORY = 20.0, 40.0  # seconds
KERNEL = Kernel(globals())


class MotionFeatures(OnlineModule):
    """Features (streams, dim, inputs), of which a correction to a forecast is a weighted sum.

    `groups` gives the columns of each kind:

    - velocities: over the last `history` seconds, newest first.
    - displacement: the kinematic forecast at three leads, so that a regression can undo it in heavy noise.
    - disagreement: the spectral forecast less the kinematic one, at the same leads.
    - braking: the forecast move, the velocity and its change, each times how hard the target speeds up.
    - shape-rff: the velocity and two changes of it, each times random Fourier features of the lengths of
      and angles between recent velocities. These turn with the target.
    - axis-rff: odd random Fourier features of one axis' own state, its distance from its centre included.
    """

    drawn = ("shape_frequencies", "axis_frequencies", "phases")
    past: Tensor  # (streams, ticks, dim)
    usual_speed: Tensor
    centre: Tensor
    squares: Tensor  # (streams, dim, 3): mean squares of the way to the centre, the velocity and the move
    features: Tensor
    filters: Tensor
    leads: Tensor

    def __init__(
        self, dim: int, dt: float, horizon: int, history: float, least_window: int, generator: torch.Generator
    ) -> None:
        super().__init__(dim)
        lags = spaced_lags(history, dt)
        shape_lags = [max(index, round(lag / dt)) for index, lag in enumerate(SHAPE_LAGS)]
        window = max(lags[-1] + 1, shape_lags[-1] + 1, least_window)
        filters = (
            velocity_filters(lags, window, dt),
            SHAPE_VECTORS @ velocity_filters(shape_lags, window, dt),
        )
        self.register_buffer("filters", constant(np.vstack(filters).T).contiguous(), persistent=False)
        self.register_buffer("leads", torch.linspace(0, horizon - 1, 3).long(), persistent=False)
        self.dt, self.ages = dt, [lag * dt for lag in lags[:-1]]
        sizes = {"velocities": len(self.ages), "displacement": 3, "disagreement": 3, "braking": 3}
        sizes |= {"shape-rff": 3 * SHAPE_FEATURES, "axis-rff": AXIS_FEATURES}
        ends = itertools.accumulate(sizes.values())
        self.groups = {
            name: range(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        self.inputs = sum(sizes.values())

        shape = (
            torch.randn(2 * SHAPE, SHAPE_FEATURES, generator=generator) * SHAPE_SIGMA / math.sqrt(2 * SHAPE)
        )
        axis = torch.randn(4, AXIS_FEATURES, generator=generator) * torch.tensor(AXIS_SIGMAS).unsqueeze(1)
        self.shape_frequencies = nn.Parameter(shape, requires_grad=False)
        self.axis_frequencies = nn.Parameter(axis, requires_grad=False)
        self.phases = nn.Parameter(
            math.tau * torch.rand(SHAPE_FEATURES, generator=generator), requires_grad=False
        )

    def start(self, position: Tensor) -> None:
        self.keep(
            past=filled(position, len(self.filters)),
            usual_speed=position.new_zeros(len(position), 1, 1),
            centre=position,
            squares=position.new_zeros(len(position), self.dim, 3),
            features=position.new_zeros(len(position), self.dim, self.inputs),
        )

    def forward(self, position: Tensor, kinematic: Tensor, spectral: Tensor) -> Tensor:
        """Take a tick, given two forecasts (streams, horizon, dim)."""
        self._start_if_new(position)
        quick, slow = (
            running_share(self.dt / memory, self.ticks) for memory in (SPEED_MEMORY, CENTRE_MEMORY)
        )
        if not KERNEL.took_tick(
            self, position=position, kinematic=kinematic, spectral=spectral, quick=quick, slow=slow
        ):
            self._step_in_torch(position, kinematic, spectral, quick, slow)
        self._count_tick()
        return self.features

    def _step_in_torch(
        self, position: Tensor, kinematic: Tensor, spectral: Tensor, quick: Any, slow: Any
    ) -> None:
        quick, slow = spread(quick, self.squares), spread(slow, position)
        past, here = pushed(self.past, position), position.unsqueeze(-1)
        history, vectors = filtered(past, self.filters).split((len(self.ages), SHAPE), dim=2)
        lengths = torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
        # The older velocity has less noise, but at a start only the newest is there.
        usual_speed = self.usual_speed.lerp(lengths[..., 3:4].maximum(SLOW * lengths[..., :1]) + TINY, quick)
        heading = vectors[..., :1] / (lengths[..., :1] + SLOW * usual_speed)
        shape = torch.cat((lengths, heading.mT.bmm(vectors)), dim=2) / usual_speed
        gates = (shape @ self.shape_frequencies + self.phases.unsqueeze(-2)).cos()

        displacement, moves = (each.index_select(1, self.leads).mT - here for each in (kinematic, spectral))
        velocity, change, move = vectors[..., :1], vectors[..., 1:2], moves[..., 2:]
        braking = (
            torch.cat((move, velocity, change), dim=2) * (BRAKING_GAIN * shape[..., SHAPE + 1, None]).tanh()
        )

        centre = self.centre.lerp(position, slow)
        state = torch.cat((centre.unsqueeze(-1) - here, velocity, move), dim=2)
        squares = self.squares.lerp(state.square(), quick)
        spreads = (squares + (LEAST_SPREAD * usual_speed).square()).sqrt()
        relative = torch.cat((state / spreads, change / spreads[..., 1:2]), dim=2)
        waves = (relative @ self.axis_frequencies).sin() * spreads[..., 2:]

        turning = (vectors[..., :3, None] * gates.unsqueeze(1)).flatten(2)
        features = torch.cat((history, displacement, moves - displacement, braking, turning, waves), dim=2)
        self.keep(past=past, usual_speed=usual_speed, centre=centre, squares=squares, features=features)
