import contextlib

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import saloc_torch
from saloc_torch.control.differentiable.mpc import DifferentiableMPC
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import DroneModel, rk4
from saloc_torch.errors import SalocError
from saloc_torch.experiments.run import RunSettings, Simulation
from saloc_torch.predictors.filters.hold import Hold
from saloc_torch.simulation.rollout import Rollout

SHORT = {"dt": 0.05, "step": 0.1, "horizon": 2}
BANK = {"name": "rff", "eta": [0.3, 0.1], "sigma": [0.5, 2.0], "history": 2, "features": 3}
METHODS = {
    "chained": BANK,
    "unchained and projected": BANK | {"chained": False, "weight_radius": 0.05},
    "hedge as issued": {"name": "hedge", "experts": [BANK, "kalman-cv"], "period": 0.1, "rate": 2.0},
    "hedge by refit": {"name": "hedge", "experts": [BANK], "period": 0.1, "rate": 2.0, "score": "refit"},
    "neural": {"name": "gru", "width": 2, "history": 2, "replay": 0},
}


def weave(ticks, dt, streams=2):
    """Positions and velocities (streams, ticks, 6)."""
    rates = torch.linspace(1.0, 3.0, 3 * streams, dtype=torch.float64).view(streams, 1, 3)
    angles = rates * dt * torch.arange(ticks).unsqueeze(1) + 0.3
    return 0.3 * torch.cat((angles.sin(), rates * angles.cos()), dim=-1)


def assert_gradcheck(run, observed, *modules):
    """Finite differences in the observations and in each parameter, which gradcheck nudges in place."""
    parameters = [parameter for module in modules for parameter in module.requires_grad_().parameters()]
    inputs = (observed.clone().requires_grad_(), *parameters)
    gradients = torch.autograd.grad(run(inputs[0]).square().sum(), inputs)
    assert all(gradient.any() for gradient in gradients)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(
            lambda seen, *_: run(seen), inputs, eps=1e-5, atol=1e-8, rtol=1e-4, fast_mode=True
        )


@pytest.mark.parametrize("method", METHODS)
def test_gradcheck_through_updates_and_mixer(method):
    model = saloc_torch.make_predictor(METHODS[method], **SHORT).double()

    def forecast(observed):
        model.reset()
        for position in observed.unbind(1):
            model.update(position)
        return model.predict()

    assert_gradcheck(forecast, weave(10, 0.05)[..., :3], model)


def test_gradcheck_through_a_short_closed_loop_that_saturates():
    model = saloc_torch.make_predictor(METHODS["hedge by refit"], **SHORT).double()
    mpc = DifferentiableMPC(
        MPCProblem(horizon=2, state_weights=(200, 200, 20, 5, 5, 25, 1, 1, 1), max_tilt=0.25)
    )
    truth, pursuits = weave(5, 0.05), []
    start = torch.zeros(2, 9, dtype=torch.float64)
    start[0, 0] = -0.7

    def costs(observed):
        model.reset()
        pursuits.append(Rollout(model, mpc, start).follow(observed, truth))
        return pursuits[-1].costs

    assert_gradcheck(costs, truth[..., :3], model, mpc.double())
    assert 0 < (pursuits[0].commands[..., :2].abs() == 0.25).double().mean() < 1


@pytest.mark.slow
def test_chases_scenarios_and_counts_regret_as_runs_do(tmp_path):
    rows = np.column_stack((0.02 * np.arange(120), weave(120, 0.02)[0, :, :3]))
    scenarios, flags = (
        ["adversarial", "star", rows, "lemniscate-adversarial"],
        {"latency": 0.04, "compensate": True},
    )
    model, mpc = saloc_torch.make_predictor("kalman-ca").double(), DifferentiableMPC().double()
    rollout = Rollout.on(scenarios, model, mpc, latency=[0.04] * 4, compensate=0.04, device="cpu")
    with torch.no_grad():
        states = torch.cat([rollout.chase(0.7).states for _ in range(2)], dim=1)
    for seed, scenario in enumerate(scenarios):
        settings = {"method": "kalman-ca", "duration": 1.4, "dtype": "float64", "out": tmp_path / str(seed)}
        run = Simulation(RunSettings(scenario=scenario, seed=seed, **settings, **flags)).run(draw=False)
        trace = run.tables["trace"]
        # A run takes one step of the solver a tick, where the rollout converges.
        np.testing.assert_allclose(states[seed, :, :3].T, [trace[f"pursuer_{x}"] for x in "xyz"], atol=5e-3)
        np.testing.assert_allclose(rollout.truth[seed, :, 0], trace["target_x"][35:], atol=5e-3)
        assert rollout.regret[seed].item() == pytest.approx(
            run.tables["scores"]["regret"][19], rel=0.02, abs=0.05
        )


def test_gradients_pass_through_a_target_that_flees():
    def target_x(shift):
        rollout = Rollout.on(["adversarial"], Hold().double(), DifferentiableMPC().double(), regret=False)
        rollout.state = rollout.state + shift * torch.eye(9)[1]
        rollout.chase(0.08)
        return rollout.truth[0, -1, 3]

    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(target_x(shift), shift)
    assert abs(slope) > 1e-3
    assert slope.item() == pytest.approx((target_x(1e-4) - target_x(-1e-4)).item() / 2e-4, rel=1e-3)


def test_detach_cuts_the_graph_and_changes_no_value():
    def rollout():
        model = saloc_torch.make_predictor(BANK).double()
        return Rollout(model, DifferentiableMPC(), torch.zeros(2, 9, dtype=torch.float64))

    truth, cut = weave(6, 0.02), rollout()
    early, late = (part[..., :3].clone().requires_grad_() for part in truth.chunk(2, dim=1))
    cut.follow(early, truth[:, :3])
    cut.detach()
    costs = cut.follow(late, truth[:, 3:]).costs
    costs.sum().backward()
    whole = rollout().follow(truth[..., :3], truth).costs

    torch.testing.assert_close(costs, whole[:, 3:])
    assert early.grad is None
    assert late.grad.any()
    assert not whole.requires_grad


def test_the_plant_may_differ_from_the_model_and_an_unsolved_pursuer_hovers():
    heavy, start, truth = DroneModel(mass=0.04, drag=0.3), torch.full((2, 9), 0.1).double(), weave(2, 0.02)
    rollout = Rollout(saloc_torch.make_predictor("hold"), DifferentiableMPC(max_iterations=1), start, heavy)
    with pytest.warns(RuntimeWarning, match="hovered"):
        states = rollout.follow(truth[..., :3], truth).states
    assert states[0, 1].tolist() == pytest.approx(
        rk4(start[0].tolist(), [0, 0, 0, 0.028 * 9.81], heavy.parameters, 0.02)
    )


def test_parts_that_do_not_fit_are_refused():
    with pytest.raises(SalocError, match="horizon=5, but the MPC needs 10"):
        Rollout(saloc_torch.make_predictor("hold", horizon=5), DifferentiableMPC(), torch.zeros(1, 9))
    with pytest.raises(SalocError, match=r"ends, or has a gap, at 0\.5 s"):
        Rollout.on([[[0, 0, 0], [0.25, 0.1, 0], [0.5, 0.2, 0]]], Hold(), DifferentiableMPC()).chase(1)
    with pytest.raises(SalocError, match="observed must be"):
        Rollout(saloc_torch.make_predictor("hold"), DifferentiableMPC(), torch.zeros(1, 9)).follow(
            torch.zeros(1, 4, 3), torch.zeros(1, 5, 6)
        )


def test_a_motor_lag_is_a_first_order_filter_on_the_thrust_alone():
    state, above = torch.zeros(2, 9).double(), torch.tensor([0, 0, 0.1, 0, 0, 0]).double().expand(2, 4, 6)
    mpc = DifferentiableMPC().double()
    rollout = Rollout(Hold().double(), mpc, state, motor_lag=[0, 0.05])
    states, commands, *_ = rollout.follow(above[..., :3], above)
    climbs, kept = commands[..., 3].numpy(force=True) / 0.028 - 9.81, np.exp(-0.02 / 0.05)
    expected = np.stack((climbs[0], lfilter([1 - kept], [1, -kept], climbs[1])))
    np.testing.assert_allclose(states[..., 5].diff().numpy(force=True) / 0.02, expected[:, :-1], atol=1e-5)


CONSTRAINED = MPCProblem(
    preset="agile",
    follow={"distance": 0.8, "keep_away": 0.6, "face": True},
    obstacles=[{"at": [0.4, 0.3], "radius": 0.2}],
    max_speed=1.0,
)


@pytest.mark.parametrize("problem", [MPCProblem(), CONSTRAINED], ids=["paper", "constrained"])
def test_a_few_fixed_steps_fly_and_differentiate_as_the_converged_mpc_does(problem):
    found = []
    for steps in (None, 3):
        model = saloc_torch.make_predictor(BANK).double().requires_grad_()
        mpc = DifferentiableMPC(problem, steps=steps).double().requires_grad_()
        rollout = Rollout.on(["star", "adversarial"], model, mpc, regret=False)
        pursuit = rollout.chase(0.3)
        gaps = pursuit.states[..., :3] - rollout.truth[..., :3]
        assert gaps.norm(dim=-1).max() < 1 and gaps[..., 2].abs().max() < 0.1
        gradients = torch.autograd.grad(pursuit.costs.mean(), (model.log_eta, mpc.command_weights, mpc.mass))
        found.append((pursuit.states[..., :3].detach(), gradients))
    (converged, exact), (stepped, near) = found
    assert (stepped - converged).abs().max() < 1e-3
    assert all((b - a).norm() < 0.01 * a.norm() for a, b in zip(exact, near, strict=True))


class WaitingCopies(torch.overrides.TorchFunctionMode):
    """Lists the calls that would copy from the host to a GPU, and wait for that."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.__name__
        is_copy = name in ("tensor", "new_tensor", "as_tensor") or (name == "to" and args[0].is_cpu)
        if is_copy and result.is_meta and not (kwargs or {}).get("non_blocking"):
            # The test's MPC stays on the host, where its parameters can be read.
            self.calls += [] if name == "to" and args[0].requires_grad else [name]
        return result


@pytest.mark.parametrize("problem", [MPCProblem(), CONSTRAINED], ids=["paper", "constrained"])
def test_with_fixed_steps_a_tick_and_its_gradient_wait_for_no_device(problem, monkeypatch):
    """On the meta device, to read a tensor raises."""
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: contextlib.nullcontext())  # which it lacks
    model = saloc_torch.make_predictor(BANK, coverage=0.9).to("meta").requires_grad_()
    mpc, seen = DifferentiableMPC(problem, steps=1).requires_grad_(), torch.zeros(2, 6, device="meta")
    rollout = Rollout(model, mpc, torch.zeros(2, 9, device="meta"), latency=[0, 0.02], compensate=0.02)
    with mpc._unchanging():
        rollout._tick(lambda *_: (seen[:, :3], seen), 0)
        with WaitingCopies() as copies:
            command = rollout._tick(lambda *_: (seen[:, :3], seen), 1)[1]
            (gradient,) = torch.autograd.grad(command.sum(), model.log_eta)
    assert gradient.is_meta
    assert copies.calls == []
