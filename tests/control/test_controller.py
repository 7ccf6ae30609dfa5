"""The batched controller: its rows, its copies, loops that are slow or fast, and its gradients."""

import copy
import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch

from saloc_torch import DifferentiableMPC, DroneModel, Follow, MPCProblem, SalocError, Tracker, Unicycle
from saloc_torch.control.controller import Controller
from saloc_torch.control.obstacles import Bodies

BUSY = MPCProblem(
    preset="agile",
    follow={"distance": 0.5, "keep_away": 0.3, "face": True},
    obstacles=[{"at": [0.3, 0.4], "radius": 0.2}],
    avoid={"distance": 0.3},
)
LEADS = 0.1 * np.arange(11)


def circling(times, rate=0.8):
    """The paths (R, 11, 6) at these times (R,) of targets on a circle of 1 m."""
    angles = rate * (np.asarray(times)[:, None] + LEADS)
    cos, sin = np.cos(angles), np.sin(angles)
    return np.stack((sin, 1 - cos, 1 + 0.2 * sin, rate * cos, rate * sin, 0.2 * rate * cos), -1)


def flown(controller, phases, ticks, states=None, spoil=lambda tick, states, target: None):
    """The commands (ticks, R, 4) and last states of heavy drones, each after its own target."""
    phases, commands, plant = np.array(phases), [], DroneModel(mass=0.032, drag=0.2)
    states = np.pad(circling(phases)[:, 0, :3] - (0.5, 0, 0), ((0, 0), (0, 6))) if states is None else states
    for tick in ticks:
        times = phases + 0.02 * tick
        given, target = states.copy(), circling(times)
        spoil(tick, given, target)
        controller.observe(times, target[:, 0, :3] + 0.01 * np.sin(1e3 * times)[:, None])
        bodies = Bodies(circling(times + 1.5, -0.8)[:, None, :, :3]) if controller.problem.avoid else None
        commands.append(controller.command(times, given, target, bodies=bodies))
        states = plant.step_batch(states, commands[-1], 0.02)
    return np.array(commands), states


@pytest.mark.parametrize(("solver", "ticks"), [("acados", 40), ("torch", 7)])
@pytest.mark.parametrize("problem", [MPCProblem(), BUSY])
def test_each_row_gives_what_it_would_alone_whatever_befalls_the_others(problem, solver, ticks):
    def spoil(tick, states, target):
        states[1, 0] = {2: np.inf, 3: 1e150}.get(tick, states[1, 0])
        target[1, 3, 1] = np.nan if tick == 4 else target[1, 3, 1]

    batch, settings = [0.0, 1.0, 2.5], (solver, 0.05, True)
    controller = Controller(problem, 3, *settings)
    together = flown(controller, batch, range(ticks), spoil=spoil)[0]
    assert controller.failures[[0, 2]].tolist() == [0, 0]
    assert controller.failures[1] >= 2
    assert np.isfinite(together).all()
    for row in (0, 2):
        alone = flown(Controller(problem, 1, *settings), [batch[row]], range(ticks))[0]
        np.testing.assert_allclose(together[:, row], alone[:, 0], atol=1e-7)


def test_a_row_that_fails_is_told_why_and_an_inactive_one_is_left_alone():
    controller, states, target = Controller(MPCProblem(), 5), np.zeros((5, 9)), circling(np.zeros(5))
    states[1, 0], states[2, 3], target[3, 0, 0] = np.nan, 1e150, np.inf
    commands = controller.command(0.0, states, target, active=np.arange(5) < 4)
    assert controller.causes == {
        1: "The state is not finite.",
        2: "The solver failed.",
        3: "The forecast is not finite.",
    }
    assert controller.failures.tolist() == [0, 1, 1, 1, 0]
    np.testing.assert_allclose(commands[1:], np.tile([0, 0, 0, 0.028 * 9.81], (4, 1)))
    again = controller.command(0.02, np.zeros((5, 9)), circling(np.zeros(5)))
    np.testing.assert_array_equal(again[1:], commands[[0] * 4])


def test_a_row_that_is_reset_is_as_new_and_the_others_carry_on():
    used, unbroken, new = (Controller(BUSY, 2, latency=0.05, learn_model=True) for _ in range(3))
    for controller in (used, unbroken):
        flown(controller, [0, 1], range(20))
    used.reset([False, True])
    after = [flown(each, [0.4, 0], range(15))[0] for each in (used, unbroken, new)]
    np.testing.assert_allclose(after[0][:, 0], after[1][:, 0], atol=1e-12)
    np.testing.assert_allclose(after[0][:, 1], after[2][:, 1], atol=1e-12)


@pytest.mark.parametrize("solver", ["acados", "torch"])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_carries_on_as_the_original_would(solver, copied):
    original = Controller(BUSY, 2, solver, latency=0.05, learn_model=True)
    states = flown(original, [0, 1], range(7))[1]
    twin = copied(original)
    first, second = (flown(each, [0, 1], range(7, 12), states)[0] for each in (original, twin))
    np.testing.assert_allclose(first, second, atol=1e-10)
    assert not twin.failures.any()


def errors_at(rate, problem, seconds=6.0, latency=0.0, plant=None):
    """How far a pursuer is from a circling target, each 0.02 s or less, in a loop of this rate."""
    controller, plant = Controller(problem, latency=latency), plant or problem.pursuer
    parts = int(np.ceil(50 / rate))
    dt, state, errors = 1 / rate / parts, plant.at_rest(np.array([-0.3, 0, 1.1]))[None], []
    sent, parameters = [controller.rest] * round(latency / dt), np.array(plant.parameter_values)
    for tick in range(round(seconds / dt)):
        target = circling([tick * dt])
        if tick % parts == 0:
            command = controller.command(tick * dt, state, target)
        errors.append(np.linalg.norm(state[0, : plant.dim] - target[0, 0, : plant.dim]))
        sent.append(command)
        state = plant.step_batch(state, sent.pop(0), dt, parameters)
    return np.array(errors)


@pytest.mark.parametrize(
    ("rate", "settings"),
    [(2, {}), (5, {}), (2, {"preset": "agile"}), (3, {"preset": "agile"}), (2, {"vehicle": "unicycle"})],
)
def test_a_slow_loop_plans_for_commands_that_are_held(rate, settings):
    assert errors_at(rate, MPCProblem(**settings), 8)[-100:].max() < 0.1


def test_a_loop_that_is_too_slow_is_told_once_what_rate_it_needs():
    with pytest.warns(RuntimeWarning, match=r"at 1 Hz, and below 1.4 Hz") as caught:
        errors_at(1, MPCProblem(), 9)
    assert len(caught) == 1


@pytest.mark.slow
def test_a_loop_of_a_kilohertz_compensates_a_long_delay_as_one_of_50_hz_does():
    fast, usual = (errors_at(rate, MPCProblem(), 1.2, latency=0.4) for rate in (1000, 50))
    np.testing.assert_allclose(fast[::20], usual, atol=0.02)


@pytest.mark.parametrize(
    ("vehicle", "push"),
    [
        ("velocity", (0, 0, 0, 0.4, -0.3, 0.2, 0)),
        ("velocity", (0.2, 0.1, 0, 0, 0, 0, 0)),
        ("unicycle", (0.1, -0.1, 0, -0.5)),
    ],
)
def test_any_vehicle_learns_a_steady_push(vehicle, push):
    def error(learn):
        problem = MPCProblem(vehicle=vehicle)
        controller, plant, errors = Controller(problem, learn_model=learn), problem.pursuer, []
        state = plant.at_rest(np.array([0, 0, 1.0]))[None]
        for time in np.arange(0, 8, 0.05):
            target = np.pad([[[0, 0, 1.0, 0.4, 0.2, 0]]], ((0, 0), (0, 10), (0, 0)), "edge")
            target[..., :2] = (time + LEADS)[:, None] * (0.4, 0.2)
            errors.append(np.linalg.norm(state[0, : plant.dim] - target[0, 0, : plant.dim]))
            state = plant.step_batch(
                state, controller.command(time, state, target), 0.05, push=np.array([push])
            )
        return errors[-1]

    assert error(True) < 0.004 < 0.02 < error(False)


@pytest.mark.parametrize("vehicle", [DroneModel(drag=0.3), Unicycle()])
@pytest.mark.parametrize("rows", [2, 40])
def test_a_batch_advances_as_each_vehicle_steps(vehicle, rows):
    random = np.random.default_rng(0)
    states, commands = (
        random.normal(size=(rows, len(names))) for names in (vehicle.states, vehicle.commands)
    )
    steps = random.uniform(0, 0.05, rows)
    expected = [vehicle.step(*each) for each in zip(states, commands, steps, strict=True)]
    np.testing.assert_allclose(vehicle.step_batch(states, commands, steps), expected, atol=1e-13)
    np.testing.assert_allclose(
        vehicle.step_batch(torch.tensor(states), torch.tensor(commands), steps), expected, atol=1e-13
    )
    states[0, -2:] = np.inf
    np.testing.assert_allclose(vehicle.step_batch(states, commands, steps)[1:], expected[1:], atol=1e-13)


@pytest.mark.parametrize("obstacles", [None, [{"at": [0, 0.25], "radius": 0.2}]])
def test_on_tensors_it_flies_as_on_arrays_and_has_the_gradient_of_finite_differences(obstacles):
    problem = MPCProblem(preset="agile", follow={"distance": 0.3}, obstacles=obstacles)

    def end(offset, solver, kind):
        controller, states = Controller(problem, 1, solver, latency=0.04), kind([[-0.3, 0, 1.0, *[0] * 6]])
        for time in 0.02 * np.arange(5):
            target = kind(circling([time], 0.1)) + offset * kind(np.eye(6)[1])
            states = problem.model.step_batch(states, controller.command(time, states, target), 0.02)
        return states[0, 6]

    def tensor(values):
        return torch.tensor(values, dtype=torch.float64)

    mpc, offset = DifferentiableMPC(problem).double(), tensor(0.05).requires_grad_()
    roll = end(offset, mpc, tensor)
    assert roll.item() == pytest.approx(end(0.05, "acados", np.array), rel=0.01)
    slope = (end(0.05 + 1e-6, mpc, tensor) - roll) / 1e-6
    assert torch.autograd.grad(roll, offset)[0].item() == pytest.approx(slope.item(), rel=1e-3)


def test_narrower_bounds_bind_the_whole_plan_for_that_call_alone():
    controller, state, below = (
        Controller(MPCProblem(preset="agile")),
        np.zeros((1, 9)),
        circling([0]) - np.eye(6)[2] * 3,
    )
    low = np.array([-np.inf, -np.inf, -np.inf, 0.2])
    assert controller.command(0, state, below, bounds=(low, np.inf))[0, 3] == pytest.approx(0.2, abs=1e-5)
    assert np.diff(controller.plan()[0, :, 5]).min() / 0.1 > 0.2 / 0.028 - 9.81 - 1e-3
    assert controller.command(0.02, state, below)[0, 3] < 0.01


def test_follow_can_be_assigned_at_any_tick():
    tracker, state = Tracker("hold", mpc={"preset": "agile"}, follow=None), np.array([-1, 0, 1, *[0] * 6])
    stages = Follow(distance=2), {"distance": 0.8, "height": 0.3, "face": True, "keep_away": 0.5}, None
    for stage, (follow, place) in enumerate(zip(stages, [(2, 1), (0.8, 1.3), (0, 1)], strict=True)):
        state[8] = 0.5
        for time in 4 * stage + np.arange(0, 4, 0.04):
            tracker.follow = follow if time < 4 * stage + 0.2 else tracker.follow
            tracker.observe(time, [0, 0, 1])
            state = np.array(tracker.model.step(state, tracker.command(time, state), 0.04))
        assert (np.hypot(*state[:2]), state[2]) == pytest.approx(place, abs=0.01)
        assert state[8] == pytest.approx(np.arctan2(-state[1], -state[0]) if stage == 1 else 0, abs=0.01)
    assert tracker.follow == Follow()


@pytest.mark.parametrize(
    "name", ["latency", "learn_model", "solver", "vehicle", "mpc", "max_speed", "method"]
)
def test_a_setting_that_cannot_change_is_refused(name):
    with pytest.raises(SalocError, match=f"{name} cannot be assigned"):
        setattr(Tracker("hold"), name, 1)


def test_what_was_not_given_is_told_from_none_and_survives_a_copy():
    assert MPCProblem(preset="agile", leash=None, soften_at=None).leash is None
    for copied in (copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))):
        assert replace(copied(MPCProblem()), preset="agile") == MPCProblem(preset="agile")
        assert replace(copied(MPCProblem(max_tilt=0.5, preset="agile")), preset="paper").max_tilt == 0.5
        assert replace(copied(MPCProblem(preset="agile", leash=None)), max_speed=1).leash is None
    assert replace(MPCProblem(preset="agile"), preset="paper", max_tilt=0.5).max_tilt == 0.5
    paper = MPCProblem()
    changed = replace(paper, preset="agile", leash=None, max_tilt=paper.max_tilt)
    assert (changed.leash, changed.max_tilt, changed.soften_at) == (None, paper.max_tilt, 0.015)
    assert asdict(changed)["soften_at"] == 0.015


def test_a_run_folder_and_the_radius_go_with_a_follow_that_is_assigned(tmp_path):
    tracker, state = (
        Tracker("kalman-cv", follow={"distance": 1}, out=tmp_path),
        np.array([-1, 0, 1, *[0] * 6]),
    )
    for time in np.arange(0, 6, 0.05):
        if time == 1:
            tracker.follow = {"distance": 1.5, "keep_away": 1.2}
        tracker.observe(time, [0, 0, 1])
        state = tracker.model.step(state, tracker.command(time, state), 0.05)
    assert tracker.radius is not None
    run = tracker.close()
    errors = run.tables["trace"]["tracking_error"], run.tables["scores"]["shadow_tracking_error"]
    for each in errors:
        assert each[[40, 52, 230]] == pytest.approx((0, 0.5, 0), abs=0.03)
