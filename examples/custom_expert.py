"""Add an expert of your own: write it, check it, and mix it with others.

Run this file, or fly the expert with `saloc run --method examples/custom_expert.py:SmoothedVelocity`.
"""

from typing import Any

import torch
from torch import Tensor

import saloc_torch
from saloc_torch.testing import check_predictor


class SmoothedVelocity(saloc_torch.Predictor):
    """Carries on at the velocity of the last `memory` seconds."""

    last: Tensor
    velocity: Tensor

    def __init__(self, memory: float = 0.08, **common: Any) -> None:
        super().__init__(**common)  # dt, step, horizon, dim, seed, label
        self.share = min(1.0, self.dt / memory)

    def start(self, position: Tensor) -> None:
        # Tensors are (streams, dim). What `keep` holds is saved, moved and reset for you.
        self.keep(last=position, velocity=torch.zeros_like(position))

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        measured = (position - self.last) / self.dt
        self.keep(last=position, velocity=self.velocity.lerp(measured, self.share))

    def forecast(self) -> Tensor:
        strides = (self.velocity * self.step).unsqueeze(1).expand(-1, self.horizon, -1)
        return self.last.unsqueeze(1) + strides.cumsum(1)


def main() -> None:
    check_predictor(SmoothedVelocity)  # raises, and says why, if it breaks a rule
    print("SmoothedVelocity keeps the contract.")

    pool = saloc_torch.Hedge([SmoothedVelocity(), saloc_torch.make_predictor("hold")], rate=1.0)
    for time in torch.arange(0, 8, pool.dt):
        pool.update(torch.stack((torch.cos(0.5 * time), torch.sin(0.5 * time), torch.ones(()))))
    weights = dict(zip(pool.expert_names, pool.expert_weights().tolist(), strict=True))
    print(weights)  # prints {'SmoothedVelocity': 1.00, 'hold': 0.00}


if __name__ == "__main__":
    main()
