"""Projection onto a ball."""

import torch
from torch import Tensor


def shortened(vectors: Tensor, length: float, dim: int = -1) -> Tensor:
    """Each vector along `dim` moved to the nearest point within `length` of zero."""
    return vectors * (length / torch.linalg.vector_norm(vectors, dim=dim, keepdim=True).clamp(min=length))
