"""What one stream of a predictor has learned, in a form that a stream of another can carry on from."""

import copy
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.predictors.base import LOGGED, Predictor
from saloc_torch.predictors.clocks import agreed
from saloc_torch.predictors.neural.pretrained import PretrainedExpert
from saloc_torch.predictors.online import OnlineModule

RADIUS = "calibration"  # a part that comes and goes with a Tracker's settings, and so is not the method's


class Lesson(NamedTuple):
    time: float
    """Of the stream's last tick."""
    origin: Array
    """Of the predictor's frame, in the world."""
    ticks: dict[str, int]
    """Those of each part that has started, by its path."""
    arrays: dict[str, np.ndarray]
    """Those parts' state and the constants that they drew from their seed, by `path:name`."""

    @property
    def position(self) -> Array:
        return self.origin + self.arrays["guard:position"] + self.arrays["guard:offset"]

    @classmethod
    def of(cls, predictor: Predictor, row: int, time: float, origin: Array) -> "Lesson":
        ticks, tensors = {}, {}
        for path, part in _parts(predictor):
            if part._kept:
                ticks[path] = int(part.ticks[row] if np.ndim(part.ticks) else part.ticks)
                kept = {name: each[row] for name, each in part._kept_state().items() if LOGGED not in name}
                for name, value in (kept | part._drawn_of(row)).items():
                    tensors[f"{path}:{name}"] = value
        return cls(time, origin, ticks, {name: tensors[name].numpy(force=True) for name in sorted(tensors)})

    def put(self, predictor: Predictor, row: int, rows: int) -> None:
        """Make it the stream `row` of a predictor that has started. A part that it lacks starts again."""
        mask = np.arange(rows) == row
        for path, part in _parts(predictor):
            if path in self.ticks:
                if not part._kept:
                    part._start_blank(rows)
                for name, old in part._kept_state().items():
                    if LOGGED not in name:
                        part.keep(**{name: _with_row(old, row, self.arrays[f"{path}:{name}"])})
                for name, old in part._drawn_of(row).items():
                    part._redraw(name, old.new_tensor(self.arrays[f"{path}:{name}"]), row, rows)
            part.ticks = agreed(np.where(mask, self.ticks.get(path, 0), part.ticks))


class Examiner:
    """Tries each lesson on a copy of a predictor, so that a bad one cannot reach the predictor itself."""

    def __init__(self, predictor: Predictor) -> None:
        self._copy = copy.deepcopy(predictor)
        self._copy.select_streams([0])
        self._copy.calibrate(0.9)
        self._begin()
        self._whole = Lesson.of(self._copy, 0, 0.0, np.zeros(3))

    @torch.no_grad()
    def _begin(self) -> None:
        self._copy.reset()
        self._copy.update(torch.zeros(3))
        for _, part in _parts(self._copy):
            if not part._kept:
                part._start_blank(1)

    def check(self, lesson: Lesson) -> None:
        shapes = {name: each.shape for name, each in lesson.arrays.items()}
        wanted = {n: a.shape for n, a in self._whole.arrays.items() if n.partition(":")[0] in lesson.ticks}
        if shapes != wanted or not {"", "guard"} <= lesson.ticks.keys() <= self._whole.ticks.keys():
            raise SalocError("What this message has learned does not fit the predictor here.")
        try:
            with torch.no_grad():
                lesson.put(self._copy, 0, 1)
                self._copy.update(torch.from_numpy(lesson.position - lesson.origin))
                is_sound = bool(self._copy.predict().isfinite().all())
        except Exception:
            is_sound = False
        if not is_sound:
            self._begin()
            raise SalocError("What this message has learned gives no finite forecast.")


def is_teachable(predictor: Predictor) -> bool:
    """Whether its parts say what they learn and draw."""
    own = (part for _, part in _parts(predictor) if part._foreign)
    return not any(type(part).learned is None or (part.has_drawn and not type(part).drawn) for part in own)


def fingerprint(predictor: Predictor) -> int:
    """The same for predictors of one structure, timing and parameters, whatever their seeds and dtypes."""
    facts: list[object] = [predictor.dt, predictor.step, predictor.horizon]
    for path, part in _parts(predictor):
        if path != RADIUS:
            facts += [path, type(part).__name__, [each.shape for each in part._drawn_of(0).values()]]
            for name, value in (part._parameters | part._buffers).items():
                if value is None or name in part._kept or name in type(part).drawn or name.startswith("_"):
                    continue
                facts.append(value.shape)
                # A user's may be random. One that was worked out may differ in its last digits.
                if name in part._parameters and not part._foreign:
                    facts.append(_digest(value))
            if isinstance(part, PretrainedExpert):
                facts += map(_digest, part.network.parameters())
    return zlib.crc32(repr(facts).encode())


def _digest(tensor: Tensor) -> int:
    return zlib.crc32(tensor.detach().float().half().numpy(force=True).tobytes())


def _parts(predictor: Predictor) -> Iterator[tuple[str, OnlineModule]]:
    return ((path, each) for path, each in predictor.named_modules() if isinstance(each, OnlineModule))


def _with_row(tensor: Tensor, row: int, values: np.ndarray) -> Tensor:
    return torch.cat((tensor[:row], tensor.new_tensor(values[None]), tensor[row + 1 :]))
