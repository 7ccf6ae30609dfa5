"""The network of `pretrained`: from ten seconds of readings to the next second."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from saloc_torch.predictors.filters.kalman import constant
from saloc_torch.predictors.filters.velocities import spaced_lags, velocity_filters
from saloc_torch.predictors.online import TINY

TICK, STRIDE, HORIZON = 0.02, 5, 10  # its own timing; `PretrainedExpert` maps any other onto it
LAGS = spaced_lags(10.0, TICK, spacing=0.14, growth=0.6)
WINDOW, VELOCITIES = LAGS[-1] + 1, len(LAGS) - 1
CHANGES = 24  # of the newest velocities
SPEED_MEMORY, HEADING_MEMORY, RHYTHM_MEMORY = 2.5, 0.25, 5.0  # seconds
RHYTHM_SPACING, RHYTHM_LAGS = 10, 16  # ticks between the velocities that are correlated, and how many lags
ROUGHNESS_SPACINGS, ROUGHNESS_POINTS = (1, 3, 9), 40
CHARACTER = 3 * RHYTHM_LAGS + 2 * len(ROUGHNESS_SPACINGS) + 2
TAP_SETS = 2
WIDTH, BLOCKS = 160, 4


class MotionNetwork(nn.Module):
    """Gated residual layers on past velocities, seen along the target's heading and over its speed.

    So place, heading and scale drop out. It answers with moves, and with the taps of filters on those
    velocities, which let it be as exact as a linear filter where the motion is smooth.
    """

    filters: Tensor
    even_filters: Tensor
    ages: Tensor
    spans: Tensor
    speed_weights: Tensor
    heading_weights: Tensor
    rhythm_weights: Tensor
    invariants: Tensor
    turning: Tensor
    upright: Tensor

    def __init__(self) -> None:
        super().__init__()
        lags = TICK * torch.tensor(LAGS)
        ages, spans, even = lags[:-1], lags.diff(), list(range(0, WINDOW, RHYTHM_SPACING))
        for name, values in {
            "filters": constant(velocity_filters(LAGS, WINDOW, TICK).T),
            "even_filters": constant(velocity_filters(even, WINDOW, TICK).T),
            "ages": ages,
            "spans": spans,
            "speed_weights": spans * torch.exp(-ages / SPEED_MEMORY),
            "heading_weights": spans * torch.exp(-ages / HEADING_MEMORY),
            "rhythm_weights": torch.exp(-TICK * torch.tensor(even[:-1]) / RHYTHM_MEMORY),
            # Of the products of two vectors' coordinates: the level dot and cross products, and the heights'.
            "invariants": torch.eye(9)[:, [0, 1, 8]] + torch.eye(9)[:, [4, 3, 8]] * torch.tensor([1, -1, 0]),
            # The rotation by a heading (cos, sin) is heading @ turning + upright.
            "turning": torch.tensor([[1.0, 0, 0, 0, 1, 0, 0, 0, 0], [0, 1, 0, -1, 0, 0, 0, 0, 0]]),
            "upright": torch.eye(9)[8],
        }.items():
            self.register_buffer(name, values.contiguous(), persistent=False)
        self.entry = nn.Linear(3 * (VELOCITIES + CHANGES) + CHARACTER + 3, WIDTH)
        self.widen = nn.ModuleList(nn.Linear(WIDTH, 2 * WIDTH) for _ in range(BLOCKS))
        self.narrow = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(BLOCKS))
        self.exit = nn.Linear(WIDTH, 3 * HORIZON + 2 * VELOCITIES * TAP_SETS)
        leads = torch.arange(1, HORIZON + 1) / HORIZON
        self.tap_shapes = nn.Parameter(0.1 * torch.stack([leads ** (1 + power) for power in range(TAP_SETS)]))
        nn.init.zeros_(self.exit.weight)
        nn.init.zeros_(self.exit.bias)

    def character(self, past: Tensor) -> Tensor:
        """What changes slowly, (n, CHARACTER + 1): the motion's rhythm, the sensor's roughness, and a speed.

        `past` (n, 3, WINDOW) holds the readings, less the newest.
        """
        even = past @ self.even_filters
        shifted = functional.pad(even, (0, RHYTHM_LAGS)).unfold(2, even.shape[2], 1).flatten(1, 2)
        products = (shifted @ (even * self.rhythm_weights).mT).unflatten(1, (3, -1)).transpose(1, 2)
        correlations = products.flatten(2) @ self.invariants
        level, _, height = correlations[:, 0].unsqueeze(-1).unbind(1)
        energy = level + height + TINY**2
        powers = torch.cat((level, level, height), dim=1) + 1e-4 * energy
        bends = torch.stack(
            [past[..., -1 - gap * ROUGHNESS_POINTS :: gap] for gap in ROUGHNESS_SPACINGS], dim=1
        ).diff(2)
        roughness = (bends * bends).sum(3) @ self.invariants[::4, ::2]
        return torch.cat(
            (
                (2 * correlations[:, 1:] / powers.unsqueeze(1)).flatten(1),
                0.25 * (roughness.flatten(1) / energy + 1e-9).log() + 2,
                0.3 * (powers[:, 1:] / energy).log() + 0.5,
                energy.sqrt(),
            ),
            dim=1,
        )

    def forward(self, past: Tensor, age: Tensor, character: Tensor) -> Tensor:
        """The moves (n, 3, HORIZON) on from the newest reading, `age` (n, 1) seconds after the first."""
        velocities, seen = past @ self.filters, ((age - self.ages) / self.spans).clamp(0, 1)
        weights = seen * self.speed_weights
        squares = ((velocities * velocities).sum(1) * weights).sum(1, keepdim=True)
        speed = (squares / weights.sum(1, keepdim=True).clamp(min=TICK) + TINY**2).sqrt()
        velocities = velocities / speed.unsqueeze(1)
        heading = functional.normalize(velocities[:, :2] @ self.heading_weights, dim=1)
        rotation = torch.addmm(self.upright, heading, self.turning).view(-1, 3, 3)
        velocities = rotation @ velocities

        changes = (velocities[..., : CHANGES + 1].diff() * seen[:, None, 1 : CHANGES + 1]).flatten(1)
        agility = torch.linalg.vector_norm(changes, dim=1, keepdim=True) + 0.005
        sizes = torch.cat((agility, character[:, -1:] / speed, age.clamp(max=TICK * WINDOW) + 0.05), dim=1)
        inputs = (velocities.flatten(1).asinh(), 7 * changes / agility, character[:, :-1], 0.5 * sizes.log())
        hidden = self.entry.forward(torch.cat(inputs, dim=1))
        for widen, narrow in zip(self.widen, self.narrow, strict=True):
            gate, value = _of_normalised(widen, hidden).chunk(2, dim=1)
            hidden = hidden + narrow.forward(functional.silu(gate) * value)
        answer = _of_normalised(self.exit, hidden)

        taps = answer[:, 3 * HORIZON :].view(-1, 2, VELOCITIES, TAP_SETS)
        tapped = torch.cat((velocities[:, :2] @ taps[:, 0], velocities[:, 2:] @ taps[:, 1]), dim=1)
        moves = (tapped @ self.tap_shapes).add(answer[:, : 3 * HORIZON].view(-1, 3, HORIZON), alpha=0.3)
        return rotation.mT @ moves * speed.unsqueeze(1)


def _of_normalised(layer: Any, hidden: Tensor) -> Tensor:
    """`layer(rms_norm(hidden))` in half the calls, which cost a single stream more than its arithmetic."""
    unit = hidden / torch.linalg.vector_norm(hidden, dim=1, keepdim=True)
    return torch.addmm(layer.bias, unit, layer.weight.T, alpha=WIDTH**0.5)
