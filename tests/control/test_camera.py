"""The camera: what it sees, and keeping the target in its image."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from saloc_torch import Camera, DifferentiableMPC, DroneModel, MPCProblem, Obstacle, RunSettings, SalocError
from saloc_torch.control.constraints import Surroundings, constraints_of, limits
from saloc_torch.control.obstacles import Bodies


def test_it_sees_what_a_pinhole_projects_into_its_image():
    random, camera = np.random.default_rng(0), Camera((1.4, 1.0), pitch=0.3)
    states, points = random.normal(0, 0.4, (500, 9)), random.normal((1, 0, 0), 1, (500, 3))
    mount = Rotation.from_euler("xyz", states[:, 6:]) * Rotation.from_euler("y", 0.3)
    ahead, left, up = mount.inv().apply(points - states[:, :3]).T
    expected = (abs(left) < ahead * np.tan(0.7)) & (abs(up) < ahead * np.tan(0.5))
    assert 50 < expected.sum() < 450
    np.testing.assert_array_equal(camera.sees(DroneModel(), states, points), expected)


@pytest.mark.parametrize(
    ("at", "seen"),
    [((1, 0.25), False), ((1, 0.35), True), ((2.4, 0), True), ((1, 0, 0.25), False), ((1, 0, 0.35), True)],
)
def test_an_obstacle_hides_only_what_is_behind_it(at, seen):
    blockers = (
        Bodies.placed([Obstacle(at, 0.3)], None, np.zeros(1)),
        Bodies(np.full((1, 1, 1, 3), np.nan)),
        None,
    )
    assert Camera().sees(DroneModel(), np.zeros((1, 9)), np.array([[2.0, 0, 0]]), *blockers) == [seen]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"camera": {"field_of_view": [80, 60]}}, "80 looks like degrees: give 1.4"),
        ({"camera": {"pitch": -15}}, "looks like degrees"),
        ({"camera": {"field_of_view": [1.4, 0]}}, "field_of_view must be"),
        ({"camera": {"pitch": 0.1}}, "needs follow.distance"),
    ],
)
def test_a_camera_that_cannot_be_meant_is_refused(settings, cause):
    with pytest.raises(SalocError, match=cause):
        RunSettings(**settings)


def unseen(run, camera, obstacles=(), vehicle=None):
    blockers = Bodies.placed(obstacles, None, np.zeros(1))
    return ~camera.sees(vehicle or DroneModel(), run.states, run.targets, blockers)


def test_it_tilts_no_further_than_keeps_a_swinging_target_in_the_image(chase):
    def swinging(time):
        angles = 3 * (time + 0.1 * np.arange(11))
        return np.stack(
            (
                2.5 - np.cos(angles) / 2,
                0 * angles,
                1 + 0 * angles,
                1.5 * np.sin(angles),
                0 * angles,
                0 * angles,
            ),
            1,
        )

    camera, follow = Camera((1.4, 0.6)), {"distance": 2, "face": True}
    blind, seeing = (
        chase(MPCProblem(preset="agile", follow=follow, camera=each), swinging, (0, 0, 1), 2)
        for each in (None, camera)
    )
    assert unseen(blind, camera).mean() > 0.3
    assert not unseen(seeing, camera).any()
    assert seeing.errors.mean() < 0.25
    assert not seeing.violations.any()


@pytest.mark.parametrize("settings", [{}, {"preset": "agile"}, {"vehicle": "velocity"}])
def test_it_moves_round_a_pillar_that_hides_its_target_or_is_about_to(chase, straight, settings):
    pillars = [Obstacle((1, 0), 0.25)]
    problem = MPCProblem(follow={"distance": 2}, camera={}, obstacles=pillars, **settings)
    hidden = chase(problem, straight((2, 0, 1)), (0, 0, 1), 3)
    assert unseen(hidden, problem.camera, pillars, problem.pursuer)[[0, -50, -1]].tolist() == [
        True,
        False,
        False,
    ]
    assert hidden.errors[-1] < 0.1
    passing = chase(problem, straight((2, -1.2, 1), (0, 0.4, 0)), (0, -1.2, 1), 4)
    assert not unseen(passing, problem.camera, pillars, problem.pursuer).any()
    assert pillars[0].clearance(passing.states).min() > 0


def test_to_a_target_behind_it_turns_and_does_not_back_away(chase, straight):
    problem = MPCProblem(preset="agile", follow={"distance": 2}, camera={})
    run = chase(problem, straight((-2, 0.3, 1)), (0, 0, 1), 2)
    assert not unseen(run, problem.camera)[-1]
    assert np.abs(run.states[:, :3] - (0, 0, 1)).max() < 0.25


SIGHTED = MPCProblem(
    follow={"distance": 2},
    camera={"field_of_view": (1.0, 0.4)},
    obstacles=[Obstacle((1, 0.25), 0.2), Obstacle((1, -1, 1), 0.3)],
)


def test_both_real_time_solvers_keep_it_in_view_alike(chase, straight):
    runs = [
        chase(SIGHTED, straight((2.5, 0, 1.2), (1, 0.2, 0)), (0, 0, 1), 0.4, name)
        for name in ("acados", "torch")
    ]
    assert 0.01 < runs[0].commands[:, 1].max() < 0.2
    np.testing.assert_allclose(runs[0].commands, runs[1].commands, atol=1e-3)


def test_the_regions_of_sight_know_their_own_gradients(straight):
    generator = torch.Generator().manual_seed(0)
    plans = (0.5 * torch.randn(4, 11, 9, generator=generator, dtype=torch.float64)).requires_grad_()
    target = torch.tensor(straight((2, 0, 1), (0.3, 0.5, 0))(0)).expand(4, -1, -1)
    around = Surroundings(target, obstacles=Bodies.placed(SIGHTED.obstacles, None, SIGHTED.times))
    regions = limits(constraints_of(SIGHTED), plans[:, 0].detach(), plans.detach(), around)[0]
    assert len(regions) == 3
    for region in regions:
        gaps, normals = region.gaps(plans)
        for each in range(gaps.shape[2]):
            torch.testing.assert_close(
                torch.autograd.grad(gaps[..., each].sum(), plans, retain_graph=True)[0], normals[:, :, each]
            )


def test_gradients_flow_through_a_view_that_binds(straight):
    mpc, state = DifferentiableMPC(SIGHTED).double(), torch.eye(9).double()[2]
    target, radius = (
        torch.tensor(straight((2.5, 0, 1.1), (0.5, 0.1, 0))(0)),
        torch.linspace(0.02, 0.2, 10).double(),
    )

    def plan(state, target, radius, guess=None):
        solved = mpc.solve(state, SIGHTED.follow.place(state, target), guess, target=target, radius=radius)
        assert solved.converged
        return solved.commands

    guess, inputs = (
        plan(state, target, radius),
        [each.clone().requires_grad_() for each in (state, target, radius)],
    )
    assert torch.autograd.grad(plan(*inputs, guess)[0, 1], inputs[2])[0].abs().max() > 0.01
    assert torch.autograd.gradcheck(
        lambda *each: plan(*each, guess), inputs, atol=1e-5, rtol=2e-3, fast_mode=True
    )
