"""Batches of small convex quadratic programs with bounds."""

import torch
from torch import Tensor
from torch.nn.functional import pad

BLOCK_ROUNDS = 12  # exchanging all wrong bounds at once is quick but can cycle; one at a time cannot
SINGLE_ROUNDS = 5  # per variable


def restricted(hessian: Tensor, free: Tensor) -> Tensor:
    """The matrices (B, n, n), with the identity's rows and columns where `free` (B, n) is false."""
    identity = torch.eye(free.shape[1], dtype=hessian.dtype, device=hessian.device)
    return torch.where(free.unsqueeze(1) & free.unsqueeze(2), hessian, identity)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """The products (..., m) of matrices (..., m, n) and vectors (..., n)."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def solve_box_qp(
    hessian: Tensor, gradient: Tensor, low: Tensor, high: Tensor, side: Tensor, rounds: int | None = None
) -> tuple[Tensor, Tensor]:
    """Minimise ½x'Hx + g'x over low ≤ x ≤ high, for a positive definite H, by principal pivoting.

    `side` (B, n) guesses where each variable ends: −1 at its lower bound, 1 at its upper, 0 between.
    Returns x and the true sides. A row that cannot be solved is NaN.
    With `rounds`, it pivots that many times and reads no tensor; x is then within bounds, if not the best.
    """
    x, better = _pivot(hessian, gradient, low, high, side)
    if rounds:
        for _ in range(rounds - 1):
            x, better = _pivot(hessian, gradient, low, high, better)
        return x, better
    if torch.equal(better, side):
        return x, side
    for _ in range(BLOCK_ROUNDS):
        (rows,) = (better != side).any(1).nonzero(as_tuple=True)
        if not len(rows):
            return x, side
        side = better.clone()
        x[rows], better[rows] = _pivot(hessian[rows], gradient[rows], low[rows], high[rows], side[rows])
    rows = (better != side).any(1)
    x[rows], better[rows] = _descend(hessian[rows], gradient[rows], low[rows], high[rows], x[rows])
    return x, better


def _pivot(
    hessian: Tensor, gradient: Tensor, low: Tensor, high: Tensor, side: Tensor
) -> tuple[Tensor, Tensor]:
    """The minimum with variables held at `side`, and the sides that it calls for."""
    x = _minimum(hessian, gradient, low, high, side)
    within = x.clamp(low, high)
    # The slack keeps rounding from flipping a variable that only just touches its bound.
    outside = torch.nn.functional.hardshrink(x - within, 100 * torch.finfo(x.dtype).eps).sign()
    released = side * (gradient + times(hessian, x)) > 0
    return within, torch.where(side == 0, outside, side.masked_fill(released, 0))


def _descend(
    hessian: Tensor, gradient: Tensor, low: Tensor, high: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """The primal active-set method from a feasible x. Each round holds or releases one variable."""
    side = (x >= high).to(x.dtype) - (x <= low).to(x.dtype)
    units, done = hessian.diagonal(dim1=1, dim2=2).sqrt(), x.new_zeros(len(x), 1, dtype=torch.bool)
    rounding = 1000 * torch.finfo(x.dtype).eps * (gradient / units).norm(dim=1, keepdim=True)
    for _ in range(SINGLE_ROUNDS * x.shape[1]):
        if done.all():
            break
        step = _minimum(hessian, gradient, low, high, side) - x
        room = ((torch.where(step < 0, low, high) - x) / step).masked_fill(
            (side != 0) | (step == 0), torch.inf
        )
        length, first = room.min(1, keepdim=True)
        x = (x + length.clamp(max=1) * step).clamp(low, high)
        pull, worst = (side * (gradient + times(hessian, x)) / units).max(1, keepdim=True)
        done = ~(length < 1) & ~(pull > rounding)
        held = side.scatter(1, first, step.gather(1, first).sign())
        side = torch.where(done, side, torch.where(length < 1, held, side.scatter(1, worst, 0)))
    return x.masked_fill(~done, torch.nan), side


def _minimum(hessian: Tensor, gradient: Tensor, low: Tensor, high: Tensor, side: Tensor) -> Tensor:
    free = side == 0
    held = torch.where(side < 0, low, high).masked_fill(free, 0)
    factor, failed = torch.linalg.cholesky_ex(restricted(hessian, free))
    pull = torch.where(free, -gradient - times(hessian, held), held)
    x = torch.cholesky_solve(pull.unsqueeze(2), factor).squeeze(2)
    return x.masked_fill(failed.bool().unsqueeze(1), torch.nan)


def solve_soft_qp(
    hessian: Tensor,
    gradient: Tensor,
    low: Tensor,
    high: Tensor,
    side: Tensor,
    rows: Tensor,
    spare: Tensor,
    rounds: int | None = None,
) -> tuple[Tensor, Tensor]:
    """As `solve_box_qp`, with ½|min(0, spare + rows·x)|² added, for rows (B, k, n) and spare (B, k).

    That term is the least of ½|spare + rows·x − s|² over s ≥ 0, so this is a box QP in x and s.
    """
    size, identity = gradient.shape[1], torch.ones_like(spare).diag_embed()
    both = torch.cat((rows, -identity), dim=2)
    x, side = solve_box_qp(
        pad(hessian, (0, spare.shape[1]) * 2) + both.mT @ both,
        pad(gradient, (0, spare.shape[1])) + times(both.mT, spare),
        torch.cat((low, torch.zeros_like(spare)), dim=1),
        torch.cat((high, torch.full_like(spare, torch.inf)), dim=1),
        torch.cat((side, spare.sign().clamp(max=0)), dim=1),
        rounds,
    )
    return x[:, :size], side[:, :size]
