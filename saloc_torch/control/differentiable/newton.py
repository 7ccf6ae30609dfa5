"""Newton's method on a batch of shooting problems."""

from dataclasses import replace

import torch
from torch import Tensor

from saloc_torch.control.differentiable.box_qp import restricted, solve_box_qp, solve_soft_qp
from saloc_torch.control.differentiable.shooting import Shooting
from saloc_torch.control.namespace import like

HALVINGS = 20
SUFFICIENT_DECREASE = 1e-4
LEAST_CURVATURE = 1e-6  # as a share of the largest
# Newton's method crawls along stiff constraints from afar, so a cold start first meets them at these scales.
SOFTER, SOFTER_TOLERANCE, SOFTER_ITERATIONS = (0.01, 0.04, 0.2), 1e-3, 10
# Where the work must be fixed: the pivots for each step, and the shares of it that are tried at once.
PIVOTS, LENGTHS = 4, (1.0, 0.5, 0.25, 0.06, 0.01)


def minimise(
    problem: Shooting, guess: Tensor | None, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """The best plans, and for each whether a Newton step fell below `tolerance`."""
    if problem.regions and guess is None:
        for share in SOFTER:
            softer = replace(
                problem, regions=[each._replace(scales=share * each.scales) for each in problem.regions]
            )
            guess = problem.commands(_iterate(softer, guess, SOFTER_TOLERANCE, SOFTER_ITERATIONS)[0])
    return _iterate(problem, guess, tolerance, max_iterations)


def improve(problem: Shooting, guess: Tensor | None, steps: int) -> tuple[Tensor, Tensor]:
    """The plans after so many Gauss-Newton steps, and which are finite. No tensor is read."""
    start = problem.commands(problem.wanted) if guess is None else guess
    commands, rows = start.clamp(problem.low, problem.high), torch.arange(len(start), device=start.device)
    nodes, lengths = problem.simulate(commands), like(start, LENGTHS).view(-1, 1, 1)
    copies = problem.rows(rows.repeat(len(LENGTHS)))
    for _ in range(steps):
        goal, _ = _newton_goal(problem, nodes, exact=False, rounds=PIVOTS)
        trials = copies.simulate(problem.commands(nodes).lerp(goal, lengths).flatten(0, 1))
        best = copies.cost(trials).view(len(LENGTHS), -1).argmin(0)
        nodes = trials[best * len(rows) + rows]
    return nodes, problem.cost(nodes).isfinite()


def _iterate(
    problem: Shooting, guess: Tensor | None, tolerance: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    start = problem.commands(problem.wanted) if guess is None else guess
    nodes = problem.simulate(start.clamp(problem.low, problem.high))
    plans, converged = nodes.clone(), nodes.new_zeros(len(nodes), dtype=torch.bool)
    rows = torch.arange(len(nodes), device=nodes.device)
    going = problem.cost(nodes).isfinite()
    for iteration in range(max_iterations):
        if not going.any():
            break
        if not going.all():
            problem, nodes, rows = problem.rows(going), nodes[going], rows[going]
        # Far from the solution, the model's curvature misleads more than it helps.
        goal, gradient = _newton_goal(problem, nodes, exact=iteration > 0 or guess is not None)
        arrived = (goal - problem.commands(nodes)).abs().amax(1) <= tolerance
        nodes, moved = _line_search(problem, nodes, goal, gradient, arrived)
        plans[rows], converged[rows] = nodes, arrived
        going = moved & ~arrived
    return plans, converged


def _newton_goal(
    problem: Shooting, nodes: Tensor, exact: bool, rounds: int | None = None
) -> tuple[Tensor, Tensor]:
    """The commands that minimise the cost's expansion, and its gradient."""
    commands, local = problem.commands(nodes), problem.expand(nodes, exact)
    free = problem.free(commands, local.gradient)
    hessian = restricted(local.hessian, free)
    hessian = hessian if rounds else _convex(hessian)
    low, high = problem.low - commands, problem.high - commands
    box = hessian, local.gradient * free, low, high, torch.zeros_like(low)
    if penalty := local.penalty:
        # Constraints that are pressed on are in the expansion already. The step must heed the others too.
        rows = penalty.rows @ local.sensitivities[:, :, : problem.state.shape[1]]
        rows = (rows * (penalty.spare >= 0).unsqueeze(-1)).flatten(1, 2) * free.unsqueeze(1)
        change, side = solve_soft_qp(*box, rows, penalty.spare.abs().flatten(1), rounds)
    else:
        change, side = solve_box_qp(*box, rounds)
    # A saturated command must equal its bound to the last bit, for `free` to see it.
    goal = torch.where(side == 0, commands + change, torch.where(side < 0, problem.low, problem.high))
    return goal.clamp(problem.low, problem.high), local.gradient


def _convex(hessian: Tensor) -> Tensor:
    """The matrices with negative eigenvalues flipped, so that a Newton step leads away from a saddle."""
    indefinite = torch.linalg.cholesky_ex(hessian).info.bool()
    if indefinite.any():
        indefinite &= hessian.isfinite().all((1, 2))
        values, vectors = torch.linalg.eigh(hessian[indefinite])
        sizes = values.abs()
        sizes = sizes.maximum(LEAST_CURVATURE * sizes.amax(1, keepdim=True))
        hessian[indefinite] = (vectors * sizes.unsqueeze(1)) @ vectors.mT
    return hessian


def _line_search(
    problem: Shooting, nodes: Tensor, goal: Tensor, gradient: Tensor, arrived: Tensor
) -> tuple[Tensor, Tensor]:
    """The plans after the longest step towards `goal` that lowers the cost, and where there was one."""
    commands = problem.commands(nodes)
    ceiling = problem.cost(nodes) * (1 + 50 * torch.finfo(nodes.dtype).eps)
    promised = SUFFICIENT_DECREASE * (gradient * (goal - commands)).sum(1)
    length = torch.ones_like(ceiling)
    for _ in range(HALVINGS):
        trial = problem.simulate(commands.lerp(goal, length.unsqueeze(1)))
        moved = arrived | (problem.cost(trial) <= ceiling + length * promised)
        if moved.all():
            return trial, moved
        length = torch.where(moved, length, length / 2)
    return torch.where(moved[:, None, None], trial, nodes), moved
