"""The gate that keeps missing and wild readings away from the learners."""

import math

import torch
from torch import Tensor

from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.online import OnlineModule

WILD_FACTOR = 8.0  # a step this many times the usual one is doubted...
PLAUSIBLE_SPEED = 2.5  # ...unless it is slower than this, in m/s
PATIENCE = 0.1  # seconds of doubted readings after which the target has truly jumped
FAR = 1e4  # metres
SMOOTHING = 0.1
COAST_TIME = 1.0  # seconds in which a stand-in's speed decays
KERNEL = Kernel(globals())


class Guard(OnlineModule):
    """Passes clean readings unchanged, and stands in for the others by coasting.

    A lasting jump goes into `offset`, so that learners see an unbroken path: the target is at
    `position + offset`.
    """

    position: Tensor
    offset: Tensor
    velocity: Tensor  # per tick
    usual_step: Tensor
    excess: Tensor  # by how much the last step was longer than WILD_FACTOR usual ones
    doubts: Tensor

    def __init__(self, dim: int, dt: float) -> None:
        super().__init__(dim)
        self.plausible_step = PLAUSIBLE_SPEED * dt
        self.patience = max(1, round(PATIENCE / dt))
        self.coasting = math.exp(-dt / COAST_TIME)

    def start(self, position: Tensor) -> None:
        unseen = (~position.isfinite().all(-1, keepdim=True)).to(position.dtype)
        position = position.nan_to_num(0, 0, 0)
        # Learners that began at a wild first reading would stay out there, where float32 is too coarse.
        offset = position * (position.abs() > FAR)
        self.keep(
            position=position - offset,
            offset=offset,
            velocity=torch.zeros_like(position),
            # Wide until the usual step is known. A stream that starts unseen jumps to its first reading.
            usual_step=1 - unseen,
            excess=2 * self.plausible_step * unseen,
            doubts=self.patience * unseen,
        )

    def forward(self, reading: Tensor) -> Tensor:
        """The position (streams, dim) that learners may see for this reading."""
        self._count_tick()
        if not KERNEL.took_tick(self, reading=reading):
            self._step_in_torch(reading)
        return self.position

    def _step_in_torch(self, reading: Tensor) -> None:
        position = reading - self.offset
        step = position - self.position
        size, usual_step = torch.linalg.vector_norm(step.detach(), dim=-1, keepdim=True), self.usual_step
        excess = size.sub(usual_step, alpha=WILD_FACTOR)
        # Asking costs nothing on a CPU. On a GPU it would synchronise, so all readings take the long way.
        if is_readable(excess) and excess.max().item() <= self.plausible_step:
            velocity = self.velocity.lerp(step, SMOOTHING)
            self.keep(
                position=position,
                velocity=velocity,
                usual_step=usual_step.lerp(size, SMOOTHING),
                excess=excess,
            )
        else:
            self._screen(reading, size, excess)

    def _screen(self, reading: Tensor, size: Tensor, excess: Tensor) -> None:
        seen, trusted = reading.isfinite().all(-1, keepdim=True), excess <= self.plausible_step
        coasted = self.position + self.velocity
        position = torch.where(trusted, reading - self.offset, coasted)
        followed = self.velocity.lerp(position - self.position, SMOOTHING)
        doubts = torch.where(self.excess <= self.plausible_step, 0, self.doubts) + (seen & ~trusted)
        jumped = doubts > self.patience
        believable = size.minimum(WILD_FACTOR * self.usual_step + self.plausible_step)
        self.keep(
            position=position,
            offset=torch.where(jumped, reading - coasted, self.offset),
            velocity=torch.where(trusted, followed, self.velocity * self.coasting),
            usual_step=torch.where(seen, self.usual_step.lerp(believable, SMOOTHING), self.usual_step),
            excess=torch.where(trusted, excess, 2 * self.plausible_step),
            doubts=torch.where(jumped, 0, doubts),
        )


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can read the tensor's values without waiting for a device."""
    return type(tensor) is Tensor and tensor.is_cpu
