"""The one gate that keeps missing readings and outliers away from the learners."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from saloc_torch.predictors.clocks import PerStream, chosen, clipped, some, spread
from saloc_torch.predictors.history import filled, running_share
from saloc_torch.predictors.kernels.kernel import Kernel
from saloc_torch.predictors.online import OnlineModule

USUAL_FACTOR = 8.0  # a step is doubted if it is this many times the usual one...
PEAK_FACTOR = 4.0  # ...and this many times the longest of late
PEAK_MEMORY = 5.0  # seconds
SMOOTHING = 0.1
STRAIGHT = 0.95  # the chord of two steps over their lengths, from which they go the same way
PATIENCE = 0.1  # seconds of doubted readings after which the target has truly jumped
COAST_TIME = 1.0  # seconds in which a stand-in's speed decays
TRUSTED_SPEED = 2.5  # m/s; never doubted for a predictor whose own constants are in metres
WILD_START = 1e4  # a first reading beyond this may be an outlier, and goes into the offset
ANY_STEP = 1e4  # as a limit on a step, none
OPENING = 3  # the ticks that are each judged in a way of their own
PRECISION_TICKS = 16  # between two checks
LEAST_PRECISION = 20  # roundings in the longest step
KERNEL = Kernel(globals())


class OutlierGate(OnlineModule):
    """Passes clean readings unchanged, and stands in for the others by coasting.

    A step far longer than the stream's own is doubted, and the readings after it tell what it was. If they
    come back, it was an outlier. If they go on the same way, the target has dashed off. If they stay, it has
    jumped: that goes into `offset`, so that learners see an unbroken path, and the target is at
    `position + offset`.
    """

    is_screened = False
    """Whether the readings have been judged already, so that they need only be followed."""
    position: Tensor
    offset: Tensor
    velocity: Tensor  # per tick, as are the steps
    usual_step: Tensor
    peak_step: Tensor
    doubted: Tensor  # the last reading that was
    opening: Tensor  # the first two readings
    doubts: Tensor  # ticks since the first of them

    def __init__(self, dim: int, dt: float, scale_free: bool = False) -> None:
        super().__init__(dim)
        self.dt, self.scale_free = dt, scale_free
        self.patience = max(1, round(PATIENCE / dt))
        self._longest_step, self._warned = 0.0, False

    def start(self, position: Tensor) -> None:
        unseen = (~position.isfinite().all(-1, keepdim=True)).to(position.dtype)
        opening, position = filled(position, 2), position.nan_to_num(0, 0, 0)
        # Learners that began at a wild first reading would stay out there, where float32 is too coarse.
        offset = position * (position.abs() > WILD_START)
        self._longest_step = 0.0
        self.keep(
            position=position - offset,
            offset=offset,
            velocity=torch.zeros_like(position),
            usual_step=(1 - unseen) * (not self.scale_free),
            peak_step=torch.zeros_like(unseen),
            doubted=torch.zeros_like(position),
            opening=opening,
            doubts=self.patience * unseen,  # a stream that starts unseen jumps to its first reading
        )

    def forward(self, reading: Tensor, elapsed: PerStream = 1.0, first_step: PerStream = ANY_STEP) -> Tensor:
        """The position (streams, dim) that learners may see for a reading `elapsed` ticks after the last."""
        if self.is_screened:
            return self._pass(reading)
        allowance, share = TRUSTED_SPEED * self.dt, SMOOTHING
        if self.scale_free:
            # A first step has nothing to be compared with, until `false_start` looks back at it.
            allowance, share = (
                first_step * (self.ticks == 1),
                running_share(SMOOTHING, clipped(self.ticks - 1, 0)),
            )
            if some(second := self.ticks == 1):
                opening = torch.stack((self.opening[:, 0], reading), dim=1)
                self.keep(opening=chosen(second, opening, self.opening))
        span = clipped(elapsed, 1.0)  # over less than a tick, a step is mostly noise
        share, fading = 1 - (1 - share) ** span, math.e ** (-elapsed * self.dt / PEAK_MEMORY)
        self._count_tick()
        if not KERNEL.took_tick(
            self, reading=reading, allowance=allowance, share=share, span=span, fading=fading
        ):
            self._step_in_torch(
                reading, *(spread(x, reading) for x in (allowance, share, span, fading, elapsed))
            )
        return self.position

    def false_start(self, reading: Tensor) -> Tensor | None:
        """Before a third `reading`: which streams (streams, 1) it shows to have opened with an outlier.

        None if there are none, or at any other tick. Learners that have seen one must start again.
        """
        if not self.scale_free or self.is_screened or not some(self.ticks == 2):
            return None
        first, second = self.opening.unbind(1)
        wild = _length(second - first) > USUAL_FACTOR * _length(reading - first).minimum(
            _length(reading - second)
        )
        wild = wild & spread(self.ticks == 2, wild)
        return None if is_readable(wild) and not wild.any() else wild

    def check_precision(self, label: str) -> None:
        """Warn, once, if the dtype rounds the readings by a good part of the target's steps."""
        if (
            torch.compiler.is_compiling()
            or self._warned
            or (ticks := self.ticks.max() if self._ticks_differ else self.ticks) % PRECISION_TICKS
            or not self.position.numel()
        ):
            return
        # Reading from a GPU waits for it, so there it is done once.
        if not (is_readable(self.position) or (self.position.is_cuda and ticks == 4 * PRECISION_TICKS)):
            return
        self._longest_step = max(self._longest_step, self.peak_step.max().item())
        dtype, reach = self.position.dtype, (self.position + self.offset).abs().max().item()
        if 0 < self._longest_step < LEAST_PRECISION * (rounding := torch.finfo(dtype).eps * reach):
            self._warned = True
            warnings.warn(
                f"{label} works in {str(dtype).removeprefix('torch.')}, which rounds a coordinate of "
                f"{reach:.3g} by up to {rounding / 2:.2g}: too coarse for this motion. Use float64 "
                "(.double() on the predictor, and float64 readings), or subtract an origin near the target.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _pass(self, reading: Tensor) -> Tensor:
        position = reading - self.offset
        self.keep(position=position, velocity=position - self.position)
        self._count_tick()
        if some(due := self.ticks % PRECISION_TICKS == 0):
            size = chosen(due, _length(self.velocity), self.usual_step)
            self.keep(usual_step=size, peak_step=size)
        return position

    def _step_in_torch(
        self, reading: Tensor, allowance: Any, share: Any, span: Any, fading: Any, elapsed: Any
    ) -> None:
        position = reading - self.offset
        step = (position - self.position) / span
        size, usual, peak = _length(step), self.usual_step, self.peak_step * fading
        limit = torch.maximum(USUAL_FACTOR * usual + allowance, PEAK_FACTOR * peak)
        trusted = size <= limit
        passed = {
            "position": position,
            "velocity": self.velocity.lerp(step, SMOOTHING),
            "usual_step": usual.lerp(size, share),
            "peak_step": peak.maximum(size),
            "doubts": torch.zeros_like(size),
        }
        # Asking costs nothing on a CPU. On a GPU it would synchronise, so all readings take the long way.
        if is_readable(trusted) and trusted.all():
            self.keep(**passed)
            return

        seen, doubting = reading.isfinite().all(-1, keepdim=True), self.doubts > 0
        out, on = _length(self.doubted - self.position) / span, _length(position - self.doubted) / span
        # Where nothing has moved yet, the shortest of the three steps is the only scale there is.
        credible = doubting & ((size >= STRAIGHT * (out + on)) | (limit == 0))
        trusted = seen & (trusted | (credible & (size <= USUAL_FACTOR * out.minimum(on))))
        doubts = self.doubts + seen * torch.where(doubting, elapsed, 1.0).to(size.dtype)
        jumped = ~trusted & (doubts > self.patience)
        coasted = self.position + span * self.velocity
        refused = {
            "position": coasted,
            "velocity": self.velocity * math.e ** (-elapsed * self.dt / COAST_TIME),
            "usual_step": usual.lerp(size.minimum(limit), SMOOTHING).where(seen, usual),
            # A sensor that jumps and then repeats itself exactly is a coarse or a slow one, and will again.
            "peak_step": size.where(jumped & (on == 0), peak),
            "doubts": doubts * ~jumped,
        }
        self.keep(
            **{name: passed[name].where(trusted, refused[name]) for name in passed},
            doubted=position.detach().where(seen & ~trusted, self.doubted),
            offset=(reading - coasted).where(jumped, self.offset),
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (excess := state_dict.pop(prefix + "excess", None)) is not None:  # format 1
            state_dict[prefix + "doubts"] = state_dict[prefix + "doubts"] * (excess > TRUSTED_SPEED * self.dt)
            state_dict[prefix + "peak_step"] = state_dict[prefix + "usual_step"]
            state_dict[prefix + "doubted"] = state_dict[prefix + "position"]
            state_dict[prefix + "opening"] = filled(state_dict[prefix + "position"], 2)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _length(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors.detach(), dim=-1, keepdim=True)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can read the tensor's values without waiting for a device or breaking a graph."""
    return type(tensor) is Tensor and tensor.is_cpu and not torch.compiler.is_compiling()
