"""A vehicle is written once, and gets both solvers, gradients, simulation and reports."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from single_mpc import make_solver

import saloc_torch
from saloc_torch import DifferentiableMPC, MPCProblem, Obstacle, SalocError, Tracker, Unicycle, Vehicle
from saloc_torch.control.differentiable.step_map import AutogradStep, step_map
from saloc_torch.control.vehicles.registry import describe, make_vehicle

DOCS = (Path(__file__).parents[2] / "docs" / "vehicles.md").read_text("utf-8")
ROBOT = MPCProblem(vehicle="unicycle", obstacles=[])


@pytest.fixture
def car(tmp_path):
    """The file that the docs show."""
    (tmp_path / "car.py").write_text(re.findall(r"```python\n(.*?)```", DOCS, re.DOTALL)[0])
    return f"{tmp_path / 'car.py'}:Car"


@pytest.mark.parametrize("yaw", np.linspace(-math.pi, math.pi / 2, 4))
def test_the_unicycle_gets_there_from_any_heading(chase, straight, yaw):
    assert chase(ROBOT, straight((0, 1, 1)), (0, 0, yaw), 4).errors[-1] < 0.02
    assert chase(ROBOT, straight((0, 0, 1), (0.5, 0, 0)), (-0.3, 0, yaw), 3).errors[-1] < 0.02


@pytest.mark.parametrize(("start", "velocity"), [((1, 0, 0), (0.5, 0, 0)), ((3, 0, 0), (0, 0, 0))])
def test_the_unicycle_does_not_stand_before_a_pillar(chase, straight, start, velocity):
    pillar = Obstacle((1.5, 0), 0.3)
    run = chase(MPCProblem(vehicle="unicycle", obstacles=[pillar]), straight(start, velocity), (0.9, 0), 4)
    assert pillar.clearance(run.states).min() > 0
    assert run.errors[-1] < 0.03


def test_the_unicycle_backs_away_from_a_target_that_it_faces(chase, straight):
    problem = MPCProblem(vehicle=Unicycle, follow={"distance": 0.8, "keep_away": 0.6, "face": True})
    run = chase(problem, straight((0.8, 0, 1), (-0.5, 0, 0)), (0, 0), 3)
    assert run.states[-1, 2:] == pytest.approx((0, -0.5), abs=0.05)


def test_a_unicycle_that_must_not_reverse_turns_to_retreat_and_then_faces_again(chase, straight):
    problem = MPCProblem(vehicle=Unicycle(reverses=False), follow={"distance": 1, "face": True})
    run = chase(problem, straight((1.5, 0, 1), (-0.5, 0, 0), stop=3), (0, 0), 6)
    sight = run.targets[:, :2] - run.states[:, :2]
    assert run.states[:, 3].min() > -1e-6
    assert np.linalg.norm(sight, axis=1).min() > 0.7
    assert sight[-1] == pytest.approx((math.cos(run.states[-1, 2]), math.sin(run.states[-1, 2])), abs=0.1)


def test_a_velocity_follows_its_setpoint_with_a_first_order_lag():
    vehicle, state = MPCProblem(vehicle="velocity").pursuer, np.zeros(7)
    for _ in range(25):
        state = vehicle.step(state, (1, -2, 0.5, 0.4), 0.02)
    setpoint, lags = np.array([1, -2, 0.5]), np.array([0.5, 0.5, 0.25])
    velocity = setpoint * (1 - np.exp(-0.5 / lags))
    assert state == pytest.approx([*(0.5 * setpoint - lags * velocity), *velocity, 0.2], abs=1e-6)


@pytest.mark.parametrize("climbs", [True, False])
def test_the_vehicle_velocity_keeps_pace_and_faces_its_target(chase, straight, climbs):
    problem = MPCProblem(vehicle={"name": "velocity", "climbs": climbs}, follow={"distance": 1, "face": True})
    run = chase(problem, straight((0, 2, 1), (0, 1, 0.2)), (0, 0), 5)
    assert run.errors[-1] < 0.01
    assert run.commands[-1] == pytest.approx((0, 1, 0.2, 0) if climbs else (0, 1, 0), abs=0.02)
    assert run.states[-1, -1] == pytest.approx(math.pi / 2, abs=0.02)


@pytest.mark.parametrize(("name", "switch"), [("unicycle", "reverses"), ("velocity", "climbs")])
def test_a_switch_is_saved_with_its_vehicle_and_text_is_not_taken_for_true(name, switch):
    vehicle = make_vehicle({"name": name, switch: False})
    assert make_vehicle(describe(vehicle)) == vehicle != make_vehicle(name)
    assert make_vehicle({"name": name, switch: "no"}) == vehicle
    with pytest.raises(SalocError, match=switch):
        make_vehicle({"name": name, switch: "seldom"})


def test_a_tracker_compensates_a_robots_latency():
    tracker, state = Tracker("imm", ROBOT, latency=0.2), np.zeros(4)
    sent = [np.zeros(2)] * 10
    for time in 0.02 * np.arange(200):
        tracker.observe(time, (0.5 * time, 0.5))
        sent.append(tracker.command(time, state))
        state = np.array(tracker.model.step(state, sent.pop(0), 0.02))
    assert state[:2] == pytest.approx((2, 0.5), abs=0.01)


def test_a_simulation_steps_a_vehicle_by_its_own_step(tmp_path):
    class Governed(Unicycle):
        def step(self, state, command, dt):
            *pose, speed = super().step(state, command, dt)
            return [*pose, np.clip(speed, -0.2, 0.2)]

    run = saloc_torch.run(method="hold", vehicle=Governed(), scenario="star", duration=2, out=tmp_path)
    assert np.abs(run.tables["trace"]["pursuer_speed"]).max() == pytest.approx(0.2)


@pytest.mark.slow
def test_a_users_vehicle_runs_is_reported_and_repeats_from_its_settings(car, saloc, tmp_path):
    code, output, _ = saloc("run", "--vehicle", car, "--method", "imm", "--duration", 5, "--out", "first")
    assert code == 0
    assert "regret" in output
    run = saloc_torch.read_run("first")
    assert run.tables["trace"]["tracking_error"][-50:].max() < 0.1
    assert {"pursuer_yaw", "command_steering"} <= run.tables["trace"].keys()
    assert saloc("report", "first")[0] == 0
    again = saloc_torch.run(saloc_torch.RunSettings.load("first/settings.yaml"), out="again", duration=1)
    np.testing.assert_array_equal(again.tables["trace"]["cost"], run.tables["trace"]["cost"][:50])


@pytest.mark.slow
def test_a_comparison_takes_a_vehicle_to_its_workers_and_notices_a_change_in_it(car, tmp_path):
    settings = {
        "methods": ["hold"],
        "scenarios": ["star"],
        "seeds": 1,
        "duration": 0.2,
        "out": tmp_path / "study",
    }
    (row,) = saloc_torch.compare(vehicle=car, **settings).results
    assert row["status"] == "finished"
    assert saloc_torch.compare(vehicle=car, **settings).results == [row]
    with pytest.raises(SalocError, match="other settings"):
        saloc_torch.compare(vehicle={"name": car, "wheelbase": 0.4}, **settings)


def test_a_users_vehicle_has_three_solvers_that_agree_and_gradients(car, straight):
    problem = MPCProblem(vehicle=car)
    state, reference = np.array([0, 0, 0.1, 0.5]), straight((0.1, 0.05, 0), (0.5, 0.1, 0))(0)
    mpc, inputs = DifferentiableMPC(problem).double(), [torch.tensor(part) for part in (state, reference)]
    for name in ("acados", "torch"):
        solver = make_solver(name, problem)
        np.testing.assert_allclose(
            [solver.command(state, reference) for _ in range(20)][-1], mpc(*inputs), atol=1e-5
        )

    def command(state, reference, wheelbase):
        return torch.func.functional_call(mpc, {"wheelbase": wheelbase}, (state, reference))

    inputs = [each.clone().requires_grad_() for each in (*inputs, mpc.wheelbase)]
    assert torch.autograd.gradcheck(command, inputs, fast_mode=True)


def test_a_rollout_drives_a_robot_and_its_cost_has_a_gradient():
    truth = torch.tensor([[0.3 + 0.01 * tick, 0.1, 1, 0.5, 0, 0] for tick in range(10)]).unsqueeze(0)
    mpc = DifferentiableMPC(MPCProblem(vehicle="unicycle")).requires_grad_()
    pursuit = saloc_torch.Rollout(saloc_torch.make_predictor("kalman-cv"), mpc, torch.zeros(1, 4)).follow(
        truth[..., :3], truth
    )
    pursuit.costs.sum().backward()
    assert pursuit.states[0, -1, 3] > 0.3
    assert mpc.speed_lag.grad != 0


@dataclass(frozen=True)
class Everything(Vehicle):
    states, commands, command_bounds = ("x", "y", "a"), ("u",), ((-1, 1),)
    gains: tuple[float, float] = (0.5, 2.0)

    def dynamics(self, state, command):
        (x, y, a), (u,) = state, command
        turned = np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) @ (self.gains * state[:2])
        odd = np.arctan2(y, 2 + x**2) + np.maximum(0.1, u) - abs(a) / np.linalg.norm(state + 1) + 2**u
        return [*(np.tanh(turned) + np.clip(u, -0.5, 0.5)), odd]


def test_traced_dynamics_equal_numpys_and_their_derivatives_equal_autograds():
    vehicle, node = Everything(), torch.tensor([0.3, -0.2, 0.4, 0.7], dtype=torch.float64)
    step = step_map(vehicle.equations[0], vehicle.parameter_values, 0.1, node.dtype, node.device)
    costate = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
    assert isinstance(step, AutogradStep)
    np.testing.assert_allclose(
        step(node), vehicle.step(node[:3].tolist(), node[3:].tolist(), 0.1), atol=1e-14
    )
    torch.testing.assert_close(step.jacobian(node), torch.autograd.functional.jacobian(step, node))
    hessian = torch.autograd.functional.hessian(lambda z: costate @ step(z), node)
    torch.testing.assert_close(step.hessian(node, costate), hessian)


def vehicle_with(dynamics=lambda self, x, u: [*x[2:], *u], **changes):
    usual = {"states": ("x", "y", "vx", "vy"), "commands": ("a", "b"), "command_bounds": ((-1, 1), (-1, 1))}
    return type("Mine", (Vehicle,), usual | {"dynamics": dynamics} | changes)


@pytest.mark.parametrize(
    ("vehicle", "cause"),
    [
        (vehicle_with(lambda _, x, u: [math.sin(x[2]), x[3], *u]), "Mine.dynamics cannot be traced.*`math`"),
        (vehicle_with(lambda _, x, u: [x[2] if x[2] > 0 else 0, x[3], *u]), "branches on a variable"),
        (vehicle_with(lambda _, x, u: np.array([*x[2:], *u], dtype=float)), "turned into a float"),
        (vehicle_with(lambda _, x, u: [np.floor(x[2]), x[3], *u]), "np.floor is not among"),
        (vehicle_with(lambda _, x, u: [*x[2:], u[0]]), "gives 3 values for 4 states"),
        (vehicle_with(lambda _, x, u: [x[2:], u]), "ndarray where one number belongs"),
        (vehicle_with(lambda _, x, u: [*x[2:], u[0], u[2]]), "IndexError"),
        (vehicle_with(lambda _, x, u: [*x[2:], *(u - np.hypot(*x[2:]) * x[2:])]), "np.hypot of 0 at rest"),
        (vehicle_with(lambda _, x, u: [*x[2:], *(u / x[2])]), "not finite at rest"),
        (vehicle_with(lambda _, x, u: [*x[2:], *((u - x[2:]) / 0.01)]), "time constant of 0.01 s"),
        (vehicle_with(Vehicle.dynamics), "not defined"),
        (vehicle_with(states=("vx", "vy", "x", "y")), "must start with x, y"),
        (vehicle_with(commands="ab"), "tuple of names"),
        (vehicle_with(command_bounds=((-1, 1),)), "each of its 2 commands"),
        (vehicle_with(rest_command=lambda _: [0]), "gives 1 values for 2 commands"),
        (vehicle_with(rest_command=lambda _: [0, 2]), "b at 2, outside"),
        (vehicle_with(nonholonomic=True), "needs a state named yaw"),
        (dict, "not a saloc_torch.Vehicle"),
        ("unicycel", "Did you mean 'unicycle'"),
    ],
)
def test_a_mistake_in_a_vehicle_is_named(vehicle, cause):
    with pytest.raises(SalocError, match=cause) as raised:
        MPCProblem(vehicle=vehicle)
    assert "\n" not in str(raised.value)
