"""Obstacles, walls, the speed limit and keep_away, in both solvers."""

import casadi
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from saloc_torch import AcadosMPC, DifferentiableMPC, MPCProblem, Obstacle, SalocError, Tracker
from saloc_torch.control.constraints import MARGIN, OFF_CENTRE
from saloc_torch.control.vehicles.crazyflie import derivative, hover_command, runge_kutta

PILLAR = Obstacle((1.5, 0), 0.3)
ROOM = {"walls_low": (-1, -1, 0.5), "walls_high": (4, 2, 2)}
EVERYTHING = MPCProblem(
    obstacles=[Obstacle((0.7, 0), 0.3), Obstacle((0, 1, 1), 0.3)],
    follow={"distance": 0.8, "keep_away": 0.6, "face": True},
    max_speed=1.2,
    **ROOM,
)


@pytest.mark.parametrize("preset", ["paper", "agile"])
@pytest.mark.parametrize(
    ("obstacle", "speed", "stop"),
    [
        (PILLAR, 1, np.inf),
        (PILLAR, 1, 1.9),
        (Obstacle((3, 0), 0.03), 2.5, np.inf),
        (Obstacle((1.5, 0, 1), 0.4), 1, 3),
    ],
)
def test_it_goes_round_what_the_target_passes_straight_through(
    chase, straight, preset, obstacle, speed, stop
):
    problem = MPCProblem(preset=preset, obstacles=[obstacle])
    run = chase(problem, straight((0, 0, 1), (speed, 0, 0), stop), (-0.3, 0, 1), 5)
    between = np.linspace(run.states[:-1, :3], run.states[1:, :3], 5)
    assert 0 < obstacle.clearance(between).min() < 0.2
    assert run.errors[-1] < 0.03


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_no_obstacle_of_32_is_entered(seed):
    random = np.random.default_rng(seed)
    places = random.uniform((0.6, -1.5, 0.5), (5, 1.5, 1.5), (32, 3))
    obstacles = [Obstacle(at[: random.integers(2, 4)], random.uniform(0.05, 0.3)) for at in places]
    mpc, state = AcadosMPC(MPCProblem(preset="agile", obstacles=obstacles)), np.eye(9)[2]
    for tick in range(150):
        reference = np.array([(2 * (0.02 * tick + 0.1 * k), 0, 1, 2, 0, 0) for k in range(11)])
        state = np.array(mpc.problem.model.step(state, mpc.command(state, reference), 0.02))
        assert min(each.clearance(state[:3]) for each in obstacles) > -0.01


@pytest.mark.parametrize("preset", ["paper", "agile"])
def test_from_the_middle_of_a_pillar_it_leaves_calmly_and_says_so(chase, straight, preset):
    run = chase(MPCProblem(preset=preset, obstacles=[PILLAR]), straight((1.5, 0, 1)), (1.5, 0, 1), 3)
    assert run.violations[0] == pytest.approx(0.3, abs=0.002)
    assert PILLAR.clearance(run.states[-50:, :3]).min() > 0
    assert not run.violations[-50:].any()
    assert np.ptp(run.states[:, 2]) < 0.1
    assert np.abs(run.states[:, 8]).max() < 0.1


@pytest.mark.parametrize("preset", ["paper", "agile"])
def test_walls_stop_it_when_a_fast_target_leaves_the_room(chase, straight, preset):
    run = chase(MPCProblem(preset=preset, **ROOM), straight((0, 0, 1), (4, 1, -0.5)), (-0.3, 0, 1), 5)
    assert (run.states[:, :3] > ROOM["walls_low"]).all()
    assert (run.states[:, :3] < ROOM["walls_high"]).all()
    assert run.states[-1, :3] == pytest.approx((4, 2, 0.5), abs=0.05)


@pytest.mark.parametrize("preset", ["paper", "agile"])
def test_it_flies_steadily_at_the_speed_limit(chase, straight, preset):
    run = chase(MPCProblem(preset=preset, max_speed=1), straight((8, 3, 2)), (0, 0, 1), 3)
    speeds = np.linalg.norm(run.states[:, 3:6], axis=1)
    assert 0.95 < speeds[75:].min() <= speeds.max() < 1.01
    assert np.abs(np.diff(run.commands[75:], axis=0)).max() < 0.01


def test_with_no_feasible_plan_solid_things_come_first_and_the_violation_is_told(chase, straight):
    corridor = {"walls_low": (-1, -0.1, 0.9), "walls_high": (3, 0.1, 1.1)}
    problem = MPCProblem(follow={"distance": 0.8, "keep_away": 0.6}, **corridor)
    run = chase(problem, straight((1, 0, 1), (-0.5, 0, 0), 3.2), (0.2, 0, 1), 5)
    assert run.states[:, 0].min() > -1.01
    assert not run.violations[:50].any()
    assert run.violations[-1] == pytest.approx(
        0.6 - np.linalg.norm(run.states[-1, :3] - run.targets[-1]), abs=0.01
    )


def test_a_narrow_margin_is_kept_whole_and_a_wide_one_gives_way(straight):
    def room(radius, caution=1):
        mpc = AcadosMPC(MPCProblem(follow={"distance": 0.6, "keep_away": 0.6, "caution": caution}))
        target, state = straight((0, 0, 1))(0), np.array([-0.63, 0, 1, 0, 0, 0, 0, 0, 0.0])
        for _ in range(10):
            mpc.command(
                state, mpc.problem.follow.place(state, target), target, radius * np.arange(1, 11) / 10
            )
        assert mpc.violation == 0
        return -mpc.plan()[-1, 0] - 0.6 - MARGIN

    assert [room(0.1), room(0.1, 0.5), room(0.1, 0)] == pytest.approx([0.1, 0.05, 0], abs=0.01)
    assert 0.15 < room(0.5) < 0.35


def test_a_plan_round_a_pillar_is_the_one_that_ipopt_finds_with_hard_constraints(straight):
    state, reference = np.array([0.9, 0.1, 1, 0, 0, 0, 0, 0, 0]), straight((1.1, 0.1, 1), (0.8, 0, 0))(0)
    problem = MPCProblem(obstacles=[PILLAR])
    commands, x, cost, gaps = casadi.SX.sym("u", 4, 10), list(state), 0, []
    for k in range(10):
        u = casadi.vertsplit(commands[:, k])
        cost += 0.1 * problem.cost(x, reference[k].tolist(), u)
        x = runge_kutta(lambda x, u=u: derivative(x, u, problem.model.parameters, casadi), x, 0.1)
        gaps.append(casadi.hypot(x[0] - 1.5 - OFF_CENTRE[0], x[1] - OFF_CENTRE[1]) - 0.3 - MARGIN)
    hover = hover_command(problem.model.parameters)
    cost += problem.cost(x, reference[10].tolist(), hover)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    ipopt = casadi.nlpsol(
        "check", "ipopt", {"x": casadi.vec(commands), "f": cost, "g": casadi.vertcat(*gaps)}, options
    )
    low, high = (np.tile(bound, 10) for bound in problem.bounds)
    best = ipopt(x0=np.tile(hover, 10), lbx=low, ubx=high, lbg=0)

    mpc = AcadosMPC(problem)
    for _ in range(100):
        command = mpc.command(state, reference)
    assert np.abs(best["lam_g"]).max() > 1
    np.testing.assert_allclose(command, np.ravel(best["x"])[:4], atol=1e-3)


def crowded(count):
    """States, references, targets and radii in the problem that has everything."""
    random = np.random.default_rng(0)
    states = random.normal(np.eye(9)[2], np.repeat((0.1, 0.3, 0.1), 3), (count, 9))
    angles, velocities = random.uniform(-3, 3, count), random.normal(0, 0.5, (count, 1, 3))
    starts = np.stack((1.1 * np.cos(angles), 1.1 * np.sin(angles), np.ones(count)), axis=1)[:, None]
    leads = 0.1 * np.arange(11)[:, None]
    targets = np.concatenate((starts + leads * velocities, velocities.repeat(11, 1)), axis=2)
    return (
        states,
        EVERYTHING.follow.place(states, targets),
        targets,
        np.tile(0.3 * leads[1:, 0] ** 2, (count, 1)),
    )


def test_the_differentiable_mpc_agrees_with_converged_acados():
    inputs, commands = crowded(20), []
    for each in zip(*inputs, strict=True):
        mpc = AcadosMPC(EVERYTHING)
        commands.append([mpc.command(*each) for _ in range(80)][-1])
    tensors = [torch.tensor(part, dtype=torch.float32) for part in inputs]
    ours = DifferentiableMPC(EVERYTHING)(*tensors)
    free = DifferentiableMPC(MPCProblem(follow={"distance": 0.8, "face": True}))(*tensors)
    assert ((ours - free).abs().amax(1) > 0.01).sum() >= 10
    # Either way round an obstacle is a minimum, and now and then the two take different ways.
    assert (np.abs(ours.numpy() - commands).max(1) < 1e-4).sum() >= 18


def test_the_two_real_time_solvers_fly_alike(chase, straight):
    problem = MPCProblem(preset="agile", obstacles=[PILLAR], max_speed=1.2, follow=EVERYTHING.follow, **ROOM)
    runs = [
        chase(problem, straight((1, 0.1, 1), (1, 0, 0)), (0.2, 0.1, 1), 2, name)
        for name in ("acados", "torch")
    ]
    assert PILLAR.clearance(runs[0].states[:, :3]).min() < 0.03
    np.testing.assert_allclose(runs[0].commands, runs[1].commands, atol=2e-3)


def test_gradients_through_constraints_that_bind_equal_finite_differences():
    mpc = DifferentiableMPC(EVERYTHING, tolerance=1e-10).double()
    state, _, target, radius = (torch.tensor(part) for part in crowded(6))
    guess = mpc.solve(state, EVERYTHING.follow.place(state, target), target=target, radius=radius).commands

    def commands(state, target, radius, mass):
        mpc.mass = mass
        return mpc.solve(
            state, EVERYTHING.follow.place(state, target), guess, target=target, radius=radius
        ).commands

    mass = mpc.mass.detach()
    del mpc.mass
    inputs = [each.requires_grad_() for each in (state, target, radius, mass)]
    assert torch.autograd.grad(commands(*inputs).sum(), radius)[0].abs().max() > 0.01
    assert torch.autograd.gradcheck(commands, inputs, eps=1e-7, atol=1e-5, rtol=2e-3, fast_mode=True)


def test_a_tracker_dodges_an_obstacle_that_its_user_moves_at_it(monkeypatch, tmp_path):
    tracker, state, gaps = Tracker("hold", obstacles=[], out=tmp_path), np.eye(9)[2], []
    monkeypatch.setattr("saloc_torch.control.acados.bindings.solver_folder", None)
    for tick in range(200):
        tracker.obstacles = [{"at": np.array([1.5 - 0.8 * 0.02 * tick, 0]), "radius": 0.3}]
        tracker.observe(0.02 * tick, [0, 0, 1])
        state = np.array(tracker.model.step(state, tracker.command(0.02 * tick, state), 0.02))
        gaps.append(tracker.obstacles[0].clearance(state[:3]))
    run = tracker.close()
    assert 0 < min(gaps) < 0.1
    assert run.summary["least_clearance"] == pytest.approx(min(gaps), abs=0.02)
    assert run.tables["obstacles"]["x"][[0, -1]] == pytest.approx((1.5, -1.6), abs=0.1)
    assert run.tables["scores"]["shadow_tracking_error"].max() > 0.3


def test_an_obstacle_that_jumps_is_not_taken_to_fly_on():
    tracker, state = Tracker("hold", obstacles=[]), np.eye(9)[2]
    for tick in range(40):
        tracker.obstacles = [Obstacle((5 if tick < 20 else 0.6, 1e-6 * tick), 0.3)]
        tracker.observe(0.02 * tick, [0, 0, 1])
        assert tracker.command(0.02 * tick, state)[:2] == pytest.approx((0, 0), abs=1e-5)


def test_a_tracker_made_without_obstacles_says_how_to_get_them():
    with pytest.raises(SalocError, match=r"obstacles=\[\]"):
        Tracker("hold").obstacles = [PILLAR]


@pytest.mark.parametrize("rate", [1, 2.5, 25])
def test_obstacles_may_come_in_any_order_and_at_any_rate(rate):
    def at(time):
        walkers = [Obstacle((3.5 - time, 0.05), 0.3), Obstacle((1.2, time - 1.5), 0.3)]
        return [*walkers, Obstacle((-2, 2), 0.3), Obstacle((0, -1, 1), 0.2)]

    tracker, state = Tracker("hold", mpc={"preset": "agile"}, obstacles=at(0)), np.eye(9)[2]
    random, gaps = np.random.default_rng(0), []
    for tick in range(110):
        if tick % round(25 / rate) == 0:
            tracker.obstacles = random.permutation(at(0.04 * tick)).tolist()
        tracker.observe(0.04 * tick, [0, 0, 1])
        gaps += [each.clearance(state[:3]) for each in at(0.04 * tick)]
        state = np.array(tracker.model.step(state, tracker.command(0.04 * tick, state), 0.04))
    assert 0 < min(gaps) < 0.1


def test_an_obstacle_that_was_moved_once_is_kept_out_of_where_it_was_put():
    tracker, state = (
        Tracker("hold", mpc={"preset": "agile"}, obstacles=[Obstacle((1, -1), 0.3)]),
        np.eye(9)[2],
    )
    for time in np.arange(0, 3.2, 0.04):
        tracker.obstacles = [Obstacle((1, -1 if time < 1 else 0), 0.3)]
        tracker.observe(time, [max(0, time - 1), 0, 1])
        state = np.array(tracker.model.step(state, tracker.command(time, state), 0.04))
        assert tracker.obstacles[0].clearance(state[:3]) > 0
    assert state[0] > 1.5
