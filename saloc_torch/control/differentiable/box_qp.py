"""Batches of small convex quadratic programs with bounds."""

import torch
from torch import Tensor

BLOCK_ROUNDS = 12  # exchanging all wrong bounds at once is quick but can cycle; one at a time cannot
SINGLE_ROUNDS = 10  # per variable


def restricted(hessian: Tensor, free: Tensor) -> Tensor:
    """The matrices (B, n, n), with the identity's rows and columns where `free` (B, n) is false."""
    identity = torch.eye(free.shape[1], dtype=hessian.dtype, device=hessian.device)
    return torch.where(free.unsqueeze(1) & free.unsqueeze(2), hessian, identity)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """The products (..., m) of matrices (..., m, n) and vectors (..., n)."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def solve_box_qp(
    hessian: Tensor, gradient: Tensor, low: Tensor, high: Tensor, side: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise ½x'Hx + g'x over low ≤ x ≤ high, for a positive definite H, by principal pivoting.

    `side` (B, n) guesses where each variable ends: −1 at its lower bound, 1 at its upper, 0 between.
    Returns x and the true sides. A row that cannot be solved is NaN.
    """
    x, better = _pivot(hessian, gradient, low, high, side)
    if torch.equal(better, side):
        return x, side
    side = side.clone()
    for rounds in range(BLOCK_ROUNDS + SINGLE_ROUNDS * side.shape[1]):
        wrong = better != side
        (rows,) = wrong.any(1).nonzero(as_tuple=True)
        if not len(rows):
            break
        if rounds >= BLOCK_ROUNDS:
            wrong &= wrong.cumsum(1) == 1
        side = torch.where(wrong, better, side)
        x[rows], better[rows] = _pivot(hessian[rows], gradient[rows], low[rows], high[rows], side[rows])
    return x.masked_fill((better != side).any(1, keepdim=True), torch.nan), side


def _pivot(
    hessian: Tensor, gradient: Tensor, low: Tensor, high: Tensor, side: Tensor
) -> tuple[Tensor, Tensor]:
    """The minimum with variables held at `side`, and the sides that it calls for."""
    free = side == 0
    held = torch.where(side < 0, low, high).masked_fill(free, 0)
    factor, failed = torch.linalg.cholesky_ex(restricted(hessian, free))
    pull = torch.where(free, -gradient - times(hessian, held), held)
    x = torch.cholesky_solve(pull.unsqueeze(2), factor).squeeze(2)
    x = x.masked_fill(failed.bool().unsqueeze(1), torch.nan)
    within = x.clamp(low, high)
    # The slack keeps rounding from flipping a variable that only just touches its bound.
    outside = torch.nn.functional.hardshrink(x - within, 100 * torch.finfo(x.dtype).eps).sign()
    released = side * (gradient + times(hessian, x)) > 0
    return within, torch.where(free, outside, side.masked_fill(released, 0))
