"""Geometry is written once, for the NumPy arrays of the closed loop and the tensors that carry gradients."""

import math
import sys
from typing import Any

import numpy as np

Values = Any
"""An array or a tensor, with any leading dimensions."""


def namespace(values: Values) -> Any:
    """`numpy` or `torch`."""
    return sys.modules["torch"] if hasattr(values, "new_tensor") else np


def like(values: Values, constants: Any) -> Values:
    """The constants, as the same kind of thing as `values`. They go to a GPU without waiting for it."""
    if (xp := namespace(values)) is np:
        return constants
    return xp.tensor(constants, dtype=values.dtype, device="cpu").to(values.device, non_blocking=True)


def chosen(rows: Values, these: Values, others: Values) -> Values:
    """`these` (R, ...) where `rows` (R,) is true, and `others` elsewhere. With no `rows`, `these`."""
    if rows is None:
        return these
    if isinstance(rows, np.ndarray):
        rows = like(these, rows) != 0
    return namespace(these).where(rows.reshape(-1, *[1] * (these.ndim - 1)), these, others)


def length(vectors: Values) -> Values:
    """The norms along the last axis, with a slope even at zero."""
    return (namespace(vectors).linalg.vecdot(vectors, vectors) + 1e-18) ** 0.5


def wrapped(angles: Values) -> Values:
    """The same angles from −π to π."""
    return angles - math.tau * (angles / math.tau).round()


def direction(angles: Values) -> Values:
    """The unit vectors (..., 2) at these angles."""
    xp = namespace(angles)
    return xp.stack((xp.cos(angles), xp.sin(angles)), -1)


def bearing(vectors: Values) -> Values:
    """The angles of vectors (..., 2), with a slope even at zero."""
    return namespace(vectors).arctan2(vectors[..., 1], vectors[..., 0] + 1e-12)
