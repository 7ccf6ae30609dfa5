"""Time DifferentiableMPC, forward and backward, beside another way to get the same gradient.

The other way is locuslab's mpc.pytorch if it is installed, and else finite differences over acados.
It pins an old NumPy that it does not need, so install it with `pip install --no-deps mpc`.
"""

import argparse
import contextlib
import functools
import importlib.util
import io
import json
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from saloc_torch.control.differentiable.mpc import DifferentiableMPC
from saloc_torch.control.differentiable.shooting import node_weights
from saloc_torch.control.differentiable.step_map import step_map
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import hover_command

PROBLEM = MPCProblem()
TOLERANCE = 1e-4  # on the commands' last change, for every solver
NUDGE = 1e-2  # large, for the difference to stand out from that tolerance

Method = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From states and references to the commands, and the gradient of their sum in the states."""


def random_problems(batch: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Moving, tilted drones, each some 0.8 m from a target that flies straight."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(batch, 15, generator=generator, dtype=torch.float64)
    state = noise[:, :9] * torch.tensor([1.0, 0.5, 0.1]).repeat_interleave(3)
    offset, velocity = (0.5 * noise[:, None, 9:]).chunk(2, dim=-1)
    positions = state[:, None, :3] + offset + velocity * PROBLEM.step * torch.arange(11).unsqueeze(1)
    return state, torch.cat((positions, velocity.expand_as(positions)), dim=-1)


def ours(state: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    state = state.clone().requires_grad_()
    command = DifferentiableMPC(PROBLEM, tolerance=TOLERANCE)(state, reference)
    return command.detach(), torch.autograd.grad(command.sum(), state)[0]


class Dynamics(nn.Module):
    """Our closed-form step and Jacobian, which put mpc.pytorch in its fastest mode."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        model = PROBLEM.model
        self.step = step_map(model.equations[0], model.parameters, PROBLEM.step, like.dtype, like.device)

    def forward(self, state: Tensor, command: Tensor) -> Tensor:
        return self.step(torch.cat((state, command), dim=-1))

    def grad_input(self, state: Tensor, command: Tensor) -> tuple[Tensor, ...]:
        return self.step.jacobian(torch.cat((state, command), dim=-1).detach()).split((9, 4), dim=-1)


def mpc_pytorch(state: Tensor, reference: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    from mpc import mpc

    state, shape = state.clone().requires_grad_(), (PROBLEM.horizon + 1, len(state), -1)
    hover = state.new_tensor(hover_command(PROBLEM.model.parameters))
    q, r = state.new_tensor(PROBLEM.state_weights), state.new_tensor(PROBLEM.command_weights)
    weights = node_weights(q, r, PROBLEM.horizon, PROBLEM.step)
    weights[-1, 9:] = 1  # it also plans a last command, which moves nothing but needs a cost
    wanted = (pad(reference, (0, 7)) + pad(hover, (9, 0))).transpose(0, 1)
    low, high = (state.new_tensor(bound).expand(shape) for bound in PROBLEM.bounds)
    solver = mpc.MPC(
        *(9, 4, PROBLEM.horizon + 1, low, high),
        u_init=hover.expand(shape).clone(),
        lqr_iter=iterations,
        eps=TOLERANCE,
        n_batch=len(state),
        verbose=-1,
        exit_unconverged=False,
        detach_unconverged=False,
    )
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        cost = mpc.QuadCost(weights.diag_embed(), -weights.unsqueeze(1) * wanted)
        command = solver(state, cost, Dynamics(state))[1][0]
        return command.detach(), torch.autograd.grad(command.sum(), state)[0]


def acados_differences(state: Tensor, reference: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    from saloc_torch.control.acados.mpc import AcadosMPC

    solver = AcadosMPC(PROBLEM)

    def converged(x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        command = solver.command(x, wanted)
        for _ in range(iterations):
            last, command = command, solver.command(x, wanted)
            if np.abs(command - last).max() < TOLERANCE:
                break
        return command

    nudges = NUDGE * np.eye(10, 9, -1)
    pairs = zip(state.numpy(), reference.numpy(), strict=True)
    commands = torch.tensor(np.array([[converged(x + dx, wanted) for dx in nudges] for x, wanted in pairs]))
    return commands[:, 0], (commands[:, 1:] - commands[:, :1]).sum(-1) / NUDGE


def benchmark_mpc(batch: int = 256, repeats: int = 3, iterations: int = 10) -> dict[str, float | str]:
    """The best CPU time in s of each method in float64, their ratio, and how far their answers differ.

    Ours runs to convergence. The other stops after `iterations`, by default mpc.pytorch's own limit.
    """
    has_mpc = importlib.util.find_spec("mpc") is not None
    other = functools.partial(mpc_pytorch if has_mpc else acados_differences, iterations=iterations)
    problems = random_problems(batch)
    times: dict[Method, list[float]] = {ours: [], other: []}
    answers = {}
    for _ in range(repeats):
        for method, taken in times.items():
            start = time.process_time()
            answers[method] = method(*problems)
            taken.append(time.process_time() - start)
    (command, gradient), (other_command, other_gradient) = answers.values()
    return {
        "baseline": "mpc.pytorch" if has_mpc else "finite differences over acados",
        "batch": batch,
        "seconds": min(times[ours]),
        "baseline_seconds": min(times[other]),
        "speedup": min(times[other]) / min(times[ours]),
        "commands_within_tolerance": int(((command - other_command).abs().amax(1) < TOLERANCE).sum()),
        "median_gradient_difference": float(
            ((gradient - other_gradient).norm(dim=1) / gradient.norm(dim=1)).nanmedian()
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, default=10, help="the most that the other way may take")
    iterations = parser.parse_args().iterations
    torch.set_num_threads(1)
    print(json.dumps(benchmark_mpc(iterations=iterations), indent=2))
