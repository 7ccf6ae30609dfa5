"""Values that follow from each stream's own clock.

Such a value is one number while all streams agree on it, and otherwise a NumPy array (streams,). Either way
it is on the host, so deciding by it never waits for a GPU.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

PerStream = Any


class Sampling(NamedTuple):
    """How a tick's reading came from a sensor that may be slower than the ticks."""

    span: PerStream = 1
    """Ticks since the last one that had a sample, if this has one. 0 if it only lies between two samples."""
    older_span: PerStream = 1
    last_span: PerStream = 1
    """Those of the two samples before."""
    interval: PerStream = 1.0
    """The usual number of ticks from one sample to the next."""
    phase: PerStream = 0
    """Added to a stream's ticks to say when work that is done every so many is due. Bodies that came at
    different times then do it together, which costs far less."""

    @property
    def earlier_spans(self) -> tuple[PerStream, PerStream]:
        return self.older_span, self.last_span


def differs(value: PerStream) -> bool:
    return isinstance(value, np.ndarray)


def agreed(values: PerStream, rows: Any = ...) -> PerStream:
    """The values of these rows, as one number if they are all the same."""
    if not differs(values):
        return values
    values = values[rows]
    return values[0].item() if len(values) and (values == values[0]).all() else values


def some(holds: PerStream) -> bool:
    return bool(holds.any() if type(holds) is np.ndarray else holds)


def clipped(value: PerStream, low: PerStream = -np.inf, high: PerStream = np.inf) -> PerStream:
    if np.ndarray in (type(value), type(low), type(high)):
        return np.minimum(np.maximum(value, low), high)
    return min(max(value, low), high)


def spread(value: PerStream, like: Tensor) -> Any:
    """The value in a form that broadcasts against `like`, whose first dimension is the streams."""
    if not differs(value):
        return value
    tensor = torch.from_numpy(value).view(-1, *[1] * (like.ndim - 1))
    return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None, non_blocking=True)


def chosen(holds: PerStream, then: Tensor, otherwise: Tensor) -> Tensor:
    """`then` in the streams where it `holds`."""
    return then.where(spread(holds, then), otherwise) if differs(holds) else then if holds else otherwise


def cohorts(*keys: PerStream, among: PerStream = True) -> Sequence[PerStream]:
    """Masks that part the streams, or those `among` them, into groups that agree on all `keys`."""
    if not some(among):
        return ()
    if not (varied := [key for key in keys if differs(key)]):
        return (among,)
    left, groups = np.broadcast_to(among, varied[0].shape), []
    while left.any():
        first = left.argmax()
        groups.append(np.logical_and.reduce([left, *(key == key[first] for key in varied)]))
        left = left & ~groups[-1]
    return groups
