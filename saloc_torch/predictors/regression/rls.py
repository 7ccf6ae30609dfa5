"""Recursive least squares that cannot wind up."""

import torch
from torch import Tensor


def rls_step(
    weights: Tensor, gram: Tensor, inputs: Tensor, labels: Tensor, forgetting: float | Tensor, ridge: float
) -> tuple[Tensor, Tensor]:
    """The weights W (..., n, m) and Gram matrix G (..., n, n) after inputs x (..., n) with labels y (..., m).

    From W = 0 and G = 0, W minimises Σₖ forgetting^(age of k)·‖yₖ − W'xₖ‖² + ridge·‖W‖² after every step.
    The ridge is never forgotten, so the covariance (G + ridge·I)⁻¹ stays bounded on unvarying inputs.
    `forgetting` is one number, or (..., 1, 1).
    """
    column, row = inputs.unsqueeze(-1), inputs.unsqueeze(-2)
    gram = (forgetting * gram).addcmul(column, row)
    pull = (weights * ((forgetting - 1) * ridge)).addcmul(column, labels.unsqueeze(-2) - row @ weights)
    # A ridge below G's rounding error would be lost, and leave a matrix that is not positive definite.
    rounding = gram.diagonal(dim1=-2, dim2=-1).detach() * (8 * gram.shape[-1] * torch.finfo(gram.dtype).eps)
    change, _ = torch.linalg.solve_ex(gram + (rounding + ridge).diag_embed(), pull)
    return weights + change, gram
