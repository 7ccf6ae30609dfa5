"""An IMM that need not be told the sensor's noise or the motion's size."""

import torch
from torch import Tensor

from saloc_torch.predictors.filters.imm import IMM
from saloc_torch.predictors.history import filled, pushed, running_share
from saloc_torch.predictors.kernels.kernel import Kernel

MEMORY = 5.0  # seconds
TUNED_SPEED = 0.7  # m/s; the modes suit motion up to about this fast
THIRD_DIFFERENCE_GAIN = 20  # 1² + 3² + 3² + 1²
KERNEL = Kernel(globals())


class ScaledIMM(IMM):
    """Raises R to the noise that the readings show, and Q with the square of the target's usual speed.

    The noise comes from third differences, in which smooth motion all but vanishes.
    """

    last_four: Tensor
    noise_variance: Tensor
    squared_speed: Tensor

    def start(self, position: Tensor) -> None:
        super().start(position)
        zeros = position.new_zeros(len(position), 1, 1, 1)
        self.keep(last_four=filled(position, 4), noise_variance=zeros, squared_speed=zeros.clone())

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        if self.ticks and not KERNEL.took_tick(self, position=position):
            super().learn(position, context)

    def _noises(self, position: Tensor) -> tuple[Tensor, Tensor]:
        last_four = pushed(self.last_four, position)
        rough = last_four.diff(3, dim=1)
        velocity = (self.state[..., 1] * self.probabilities).sum(2).unsqueeze(1)
        share = running_share(self.dt / MEMORY, self.ticks - 1)
        variance = _squared(rough) / (THIRD_DIFFERENCE_GAIN * self.dim)
        noise_variance = self.noise_variance.lerp(variance, share)
        squared_speed = self.squared_speed.lerp(_squared(velocity), share)
        self.keep(last_four=last_four, noise_variance=noise_variance, squared_speed=squared_speed)
        size = (squared_speed / TUNED_SPEED**2).clamp(min=1).unsqueeze(-1)
        return self.process_covariance * size, noise_variance.clamp(min=self.noise**2)


def _squared(vector: Tensor) -> Tensor:
    return torch.bmm(vector, vector.mT).unsqueeze(-1)
