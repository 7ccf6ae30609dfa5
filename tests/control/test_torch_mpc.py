import subprocess
import sys

import numpy as np
import pytest
import torch
from single_mpc import make_solver

from saloc_torch.control.differentiable.mpc import DifferentiableMPC
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import DroneModel, hover_command, rk4
from saloc_torch.errors import SalocError

WINDY = MPCProblem(
    DroneModel(0.035, 0.1, 0.3, (0.4, -0.2, 0.5)), horizon=4, state_weights=(9, 20, 30, 5, 4, 25, 1, 2, 3)
)


def problems(count, distance=0.5, horizon=10, seed=0):
    noise = torch.randn(count, 15, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    state = noise[:, :9] * torch.tensor([1.0, 0.5, 0.1]).repeat_interleave(3)
    offset, velocity = distance * noise[:, None, 9:12], 0.5 * noise[:, None, 12:]
    positions = state[:, None, :3] + offset + 0.1 * velocity * torch.arange(horizon + 1).unsqueeze(1)
    return state, torch.cat((positions, velocity.expand_as(positions)), dim=-1)


def saturated(problem, commands):
    return np.isclose(commands, problem.bounds[0]) | np.isclose(commands, problem.bounds[1])


def settled(solver, state, reference):
    command = solver.command(state, reference)
    for _ in range(500):
        last, command = command, solver.command(state, reference)
        if np.abs(command - last).max() < 1e-9:
            break
    return command


def test_command_is_that_of_converged_acados_on_200_random_problems():
    from saloc_torch.control.acados.mpc import AcadosMPC

    state, reference = problems(200)
    solver = AcadosMPC(MPCProblem())
    expected = np.array(
        [settled(solver, *pair) for pair in zip(state.numpy(), reference.numpy(), strict=True)]
    )

    assert 50 < saturated(MPCProblem(), expected).any(1).sum() < 190
    np.testing.assert_allclose(DifferentiableMPC()(state, reference), expected, rtol=0, atol=1e-4)
    np.testing.assert_allclose(DifferentiableMPC()(state.float(), reference.float()), expected, atol=1e-4)


@pytest.mark.parametrize("distance", [0.0, 0.5, 3.0, 100.0])
def test_plan_obeys_the_model_and_is_stationary_for_the_plain_cost(distance):
    state, reference = problems(32, distance, WINDY.horizon, seed=1)
    plan = DifferentiableMPC(WINDY).double().solve(state, reference)
    commands = plan.commands.clone().requires_grad_()
    x, cost = state.unbind(1), 0
    for k in range(WINDY.horizon):
        u = commands[:, k].unbind(1)
        cost += WINDY.step * WINDY.cost(x, reference[:, k].unbind(1), u)
        x = rk4(x, u, WINDY.model.parameters, WINDY.step, torch)
    cost += WINDY.cost(x, reference[:, -1].unbind(1), hover_command(WINDY.model.parameters))
    (slope,) = torch.autograd.grad(cost.sum(), commands)

    assert plan.converged.all()
    torch.testing.assert_close(plan.states[:, -1], torch.stack(x, 1), rtol=0, atol=1e-6)
    descended = (commands - 1e-2 * slope).clamp(*map(torch.tensor, WINDY.bounds))
    torch.testing.assert_close(descended, commands, rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("distance", [0.05, 3.0])
def test_gradcheck_to_state_reference_weights_and_model(distance):
    mpc = DifferentiableMPC(WINDY).double()
    state, reference = problems(2, distance, WINDY.horizon, seed=2)
    state[:, 3:6] = reference[:, 0, 3:]
    parameters = dict(mpc.named_parameters())
    on_bounds = saturated(WINDY, mpc(state, reference))
    assert on_bounds.any() == (distance > 1)
    assert not on_bounds.all()

    def command(state, reference, *values):
        return torch.func.functional_call(mpc, dict(zip(parameters, values, strict=True)), (state, reference))

    inputs = [each.clone().requires_grad_() for each in (state, reference, *parameters.values())]
    assert torch.autograd.gradcheck(command, inputs, atol=1e-6, rtol=1e-4)


def test_gradcheck_of_the_whole_plan_with_weights_for_each_row():
    mpc = DifferentiableMPC(WINDY).double()
    del mpc.state_weights
    weights = torch.linspace(1, 30, 18).double().view(2, 9)

    def plan(state, reference, weights):
        mpc.state_weights = weights
        return mpc.solve(state, reference)[:2]

    inputs = [each.requires_grad_() for each in (*problems(2, 1.0, WINDY.horizon), weights)]
    assert torch.autograd.gradcheck(plan, inputs, fast_mode=True)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e200])
def test_a_bad_row_spoils_neither_the_others_nor_shared_gradients(poison):
    def solved(state, reference):
        mpc, state = DifferentiableMPC().requires_grad_(), state.clone().requires_grad_()
        command = mpc(state, reference)
        command.square().sum().backward()
        return command, state.grad, [each.grad for each in mpc.parameters()]

    state, reference = problems(4)
    state[0, 1] = reference[1, 5, 2] = poison
    with pytest.warns(RuntimeWarning, match="2 of 4"):
        command, by_state, by_parameters = solved(state, reference)

    assert command[:2].isnan().all()
    assert not by_state[:2].any()
    torch.testing.assert_close((command[2:], by_state[2:], by_parameters), solved(state[2:], reference[2:]))


def test_running_out_of_iterations_is_reported_and_gives_no_gradient():
    state, reference = problems(3)
    with pytest.warns(RuntimeWarning, match="3 of 3"):
        command = DifferentiableMPC(max_iterations=1)(state.requires_grad_(), reference)
    command.sum().backward()
    assert command.isfinite().all()
    assert not state.grad.any()


def test_a_guess_at_the_solution_is_confirmed_in_one_iteration():
    state, reference = problems(8)
    plan = DifferentiableMPC().solve(state, reference)
    again = DifferentiableMPC(max_iterations=1).solve(state, reference, plan.commands)
    torch.testing.assert_close(again, plan)


@pytest.mark.parametrize("lead", [(), (0,), (2, 3)])
def test_any_leading_shape_hovers_on_a_still_target_far_from_the_origin(lead):
    state, reference = torch.zeros(*lead, 9), torch.zeros(*lead, 11, 6)
    state[..., :3] = reference[..., :3] = 1e6
    command = DifferentiableMPC()(state, reference)
    torch.testing.assert_close(command, torch.tensor([0, 0, 0, 0.028 * 9.81]).expand(*lead, 4))
    assert not command.requires_grad


def test_works_in_inference_mode_then_with_gradients_and_ignores_the_default_device_and_autocast():
    mpc = DifferentiableMPC(MPCProblem(DroneModel(mass=0.031)))
    state, reference = (each.float() for each in problems(3))
    with torch.inference_mode():
        expected = mpc(state, reference)
    with torch.device("meta"), torch.autocast("cpu"):
        command = mpc.requires_grad_()(state, reference)
    command.sum().backward()
    torch.testing.assert_close(command, expected)
    assert mpc.mass.grad != 0


@pytest.mark.parametrize(
    ("state", "reference", "message"),
    [
        (torch.zeros(2, 6), torch.zeros(2, 11, 6), r"state must have shape \(2, 9\)"),
        (torch.zeros(2, 9), torch.zeros(2, 10, 6), r"reference must have shape \(2, 11, 6\)"),
        (torch.zeros(2, 9), torch.zeros(2, 11, 6).double(), "all float32 or all float64"),
        (torch.zeros(2, 9).half(), torch.zeros(2, 11, 6).half(), "all float32 or all float64"),
    ],
)
def test_bad_input_is_refused(state, reference, message):
    with pytest.raises(SalocError, match=message):
        DifferentiableMPC()(state, reference)


def test_a_weight_trained_below_zero_is_refused():
    mpc = DifferentiableMPC()
    mpc.command_weights[0] = -1
    with pytest.raises(SalocError, match="above 0"):
        mpc(*problems(1))


@pytest.mark.slow
def test_both_torch_solvers_import_without_casadi():
    code = "import sys; sys.modules['casadi'] = None; import saloc_torch.control.differentiable.mpc, "
    assert (
        subprocess.run([sys.executable, "-c", code + "saloc_torch.control.differentiable.solver"]).returncode
        == 0
    )


def test_real_time_solver_settles_on_the_solution_for_the_model_it_was_given():
    weights = {"state_weights": WINDY.state_weights, "command_weights": WINDY.command_weights}
    solver = make_solver("torch", MPCProblem(horizon=WINDY.horizon, **weights))
    solver.set_model(WINDY.model)
    state, reference = problems(10, 1.0, WINDY.horizon)
    plan = DifferentiableMPC(WINDY).solve(state, reference)
    for row in range(10):
        command = settled(solver, state[row].numpy(), reference[row].numpy())
        np.testing.assert_allclose(command, plan.commands[row, 0], atol=1e-6)
        np.testing.assert_allclose(solver.plan(), plan.states[row], atol=1e-5)
    assert solver.failures == 0


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_real_time_solver_hovers_after_a_failure_and_then_starts_afresh(poison):
    state, reference = (each[0].numpy() for each in problems(1))
    solver = make_solver("torch", MPCProblem())
    first = solver.command(state, reference)
    assert solver.command(state, reference + poison).tolist() == hover_command(DroneModel().parameters)
    np.testing.assert_array_equal(solver.command(state, reference), first)
    assert solver.failures == 1
