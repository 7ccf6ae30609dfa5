"""An IMM that need not be told the sensor's noise or the motion's size."""

from typing import Unpack

import torch
from torch import Tensor

from saloc_torch.predictors.base import Common
from saloc_torch.predictors.clocks import PerStream, clipped, some, spread
from saloc_torch.predictors.filters.imm import IMM
from saloc_torch.predictors.history import filled, pushed, running_share
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.online import TINY

MEMORY = 5.0  # seconds
TUNED_SPEED = 0.7  # the speed, in the modes' own unit of length a second, of the motion that they suit
LEAST_NOISE = 5e-4  # in that unit; with less, float32 cannot hold the covariance
SURPRISE_RATE = 10.0  # per second; turns a miss of the filter into a speed that it may have overlooked
PRESENT_SHARE = 0.3  # of the present squared speed, that counts at once when it is far above the usual
LEAP = 2.0  # growth of the squared speed in a tick, beyond which the state becomes that much less certain
LEAP_SPREAD = 100.0
KERNEL = Kernel(globals())


class ScaledIMM(IMM):
    """Takes R from the noise that the readings show, and Q from the square of the target's usual speed.

    So it has no unit. The noise comes from third differences, in which smooth motion all but vanishes.
    It starts certain that the target rests, and its first step, like any dash, makes it doubt that.
    """

    scale_free = True
    last_four: Tensor
    noise_variance: Tensor
    squared_speed: Tensor

    def __init__(self, *, gain: float = 1.0, native: bool = True, **common: Unpack[Common]) -> None:
        super().__init__(gain=gain, samples_only=True, **common)
        self._use_kernels(native)

    def start(self, position: Tensor) -> None:
        super().start(position)
        zeros = position.new_zeros(len(position), 1, 1, 1)
        self.keep(
            covariance=torch.zeros_like(self.covariance),
            last_four=filled(position, 4),
            noise_variance=zeros,
            squared_speed=zeros.clone(),
        )

    def learn(self, position: Tensor, context: Tensor | None) -> None:
        if not self.started:
            return
        span, (oldest, older, newer) = self.sampling.span, self._weights()
        if KERNEL.took_tick(
            self, position=position, span=span, share=self._share(), oldest=oldest, older=older, newer=newer
        ):
            return
        # Seen from the reading, so that rounding cannot pass for the motion of a target at rest.
        origin = torch.nn.functional.pad(position[..., None, None], (0, 2))
        self.keep(
            state=self.state - origin,
            last_four=pushed(self.last_four, position) if some(span) else self.last_four,
        )
        super().learn(torch.zeros_like(position), context)
        self.keep(
            state=self.state + origin,
            ahead=self.ahead + position.unsqueeze(1),
            # The lopsided part of a leap's rounding would never fade.
            covariance=self.covariance.lerp(self.covariance.mT, 0.5),
        )

    def _noises(self, position: Tensor) -> tuple[Tensor, Tensor]:
        span, share = self.sampling.span, spread(self._share(), self.squared_speed)
        back = self.last_four - self.last_four[:, 3:]
        oldest, older, newer = (spread(weight, back) for weight in self._weights())
        rough = oldest * back[:, :1] + older * back[:, 1:2] + newer * back[:, 2:3]
        place, velocity, _ = (self.state * self.probabilities.unsqueeze(-1)).sum(2).mT.split(1, dim=1)
        miss = position.unsqueeze(1) - place - self.dt * velocity
        surprise_rate = spread(SURPRISE_RATE / span, self.squared_speed) if some(span) else 0
        present = _squared(velocity) + surprise_rate**2 * _squared(miss)
        noise_variance = self.noise_variance.lerp(_squared(rough) / self.dim, share)
        squared_speed = self.squared_speed.lerp(present, share)
        leap = LEAP_SPREAD * (squared_speed - LEAP * self.squared_speed).clamp(min=0)
        self.keep(noise_variance=noise_variance, squared_speed=squared_speed)
        size = squared_speed.maximum(PRESENT_SHARE * present) / TUNED_SPEED**2
        reading_variance = noise_variance.maximum(LEAST_NOISE**2 * size) + TINY**2
        doubt = torch.cat((self.dt**2 * leap, leap, leap), dim=-1).diag_embed()
        return self.process_covariance * size.unsqueeze(-1) + doubt, reading_variance

    def _share(self) -> PerStream:
        """This tick's share in the running means."""
        return clipped(self.sampling.span * running_share(self.dt / MEMORY, self.ticks - 1), high=1)

    def _weights(self) -> tuple[PerStream, ...]:
        return _third_difference(*self.sampling.earlier_spans, clipped(self.sampling.span, 1))


def _third_difference(first: PerStream, second: PerStream, third: PerStream) -> tuple[PerStream, ...]:
    """The first three of four weights, of unit length, that cancel a parabola at samples so far apart."""
    a, b, c = first + second, second + third, first + second + third
    weights = (-1 / (first * a * c), 1 / (first * second * b), -1 / (a * second * third), 1 / (c * b * third))
    length = sum(weight * weight for weight in weights) ** 0.5
    return weights[0] / length, weights[1] / length, weights[2] / length


def _squared(vector: Tensor) -> Tensor:
    return torch.bmm(vector, vector.mT).unsqueeze(-1)
