"""Keeping clear of bodies that are forecast."""

import numpy as np
import pytest
import torch

from saloc_torch import DifferentiableMPC, MPCProblem, SalocError
from saloc_torch.control.controller import Controller
from saloc_torch.control.obstacles import Bodies

LEADS = 0.1 * np.arange(11)
AGILE = MPCProblem(preset="agile", avoid={"distance": 0.5})


def among(problem, walkers, target, seconds, noise=0.0, rows=1):
    """Positions (ticks, R, 3) and the least distance (R,) to walkers, each of them an x, y, vx and vy.

    The pursuers start at (0, 0, 1). The `target` is an x, y, vx and vy too.
    """
    controller, vehicle, random = Controller(problem, rows), problem.pursuer, np.random.default_rng(0)
    states, walkers = np.tile(vehicle.at_rest(np.eye(3)[2]), (rows, 1)), np.array([target, *walkers], float)
    places, least = [], np.inf
    for time in np.arange(0, seconds, 0.04):
        paths = walkers[:, None, :2] + (time + LEADS)[:, None] * walkers[:, None, 2:]
        followed = np.column_stack((paths[0], np.tile((1, *walkers[0, 2:], 0), (11, 1))))
        seen = paths[1:] + noise * random.normal(size=(rows, len(paths) - 1, 1, 2)) * (1 + 3 * LEADS[:, None])
        radii = np.broadcast_to(2.5 * noise * (1 + 3 * LEADS[1:]), (*seen.shape[:2], 10))
        bodies = Bodies(np.pad(seen, [(0, 0)] * 3 + [(0, 1)], constant_values=np.nan), radii)
        commands = controller.command(time, states, np.tile(followed, (rows, 1, 1)), bodies=bodies)
        least = np.minimum(least, np.linalg.norm(states[:, None, :2] - paths[1:, 0], axis=-1).min(1))
        states = vehicle.step_batch(states, commands, 0.04)
        places.append(vehicle.in_space(states)[:, :3])
    assert not controller.failures.any()
    return np.array(places), least


def test_head_on_it_picks_a_side_and_keeps_to_it_through_noise():
    places, least = among(AGILE, [(5, 0, -1.3, 0)], (0, 0, 1, 0), 4, noise=0.03, rows=8)
    assert least.min() > 0.5
    assert np.minimum(places[..., 1].max(0), -places[..., 1].min(0)).max() < 0.15
    assert np.abs(places[-1] - (4, 0, 1)).max() < 0.1


@pytest.mark.parametrize("preset", ["paper", "agile"])
@pytest.mark.parametrize("abreast", [(0.35, -0.3), (0.9, 0.25, -0.4)])
def test_at_a_fixed_goal_it_neither_squeezes_between_walkers_nor_is_driven_off(preset, abreast):
    problem = MPCProblem(preset=preset, avoid={"distance": 0.5})
    places, least = among(problem, [(3, y, -1, 0) for y in abreast], (0, 0, 0, 0), 8.5)
    assert least > 0.49
    assert np.abs(places[-1] - (0, 0, 1)).max() < 0.1


def test_it_waits_for_a_file_of_walkers_to_cross():
    file = [(1.2, y, 0, -1.2) for y in np.arange(-0.6, 2.5, 0.7)]
    places, least = among(AGILE, file, (3, 0, 0, 0), 5)
    assert least > 0.49
    assert places[:25, 0, 0].max() < 0.9
    assert np.abs(places[-1] - (3, 0, 1)).max() < 0.05


def test_it_goes_round_its_target_to_make_room_and_keeps_its_distance():
    problem = MPCProblem(preset="agile", avoid={}, follow={"distance": 1.5})
    places, least = among(problem, [(-2, 0.1, 1.2, 0)], (1.5, 0, 0, 0), 2.5)
    assert least > 0.5
    assert np.abs(np.linalg.norm(places[:, 0] - (1.5, 0, 1), axis=1) - 1.5).max() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("vehicle", ["unicycle", "velocity"])
@pytest.mark.parametrize("walker", [(1.5, 0, 0, 0), (4, 0.05, -0.7, 0)])
def test_other_vehicles_get_past_someone_in_their_way(vehicle, walker):
    places, least = among(MPCProblem(vehicle=vehicle, avoid={}), [walker], (3, 0, 0, 0), 7)
    assert least > 0.48
    assert np.abs(places[-1, 0, :2] - (3, 0)).max() < 0.1


def test_order_and_empty_slots_mean_nothing_and_a_sphere_can_be_passed_under():
    def command(*centres, distances=None):
        paths = np.array(centres, float)[None, :, None].repeat(11, 2)
        target = np.tile([2.0, 0, 1, 0, 0, 0], (1, 11, 1))
        controller, bodies = Controller(AGILE), Bodies(paths, None, distances)
        return [controller.command(0, np.eye(9)[2:3], target, bodies=bodies) for _ in range(8)][-1]

    near, other, empty = (0.6, 0.1, np.nan), (1, -1, 1), [np.nan] * 3
    np.testing.assert_allclose(command(near, other), command(empty, other, near, empty), atol=1e-5)
    np.testing.assert_allclose(command((0.6, 0.1, 2)), command(empty), atol=1e-4)
    np.testing.assert_allclose(command(near, distances=np.array([[0.01]])), command(empty), atol=1e-3)
    assert np.abs(command(near) - command(empty)).max() > 0.05
    with pytest.raises(SalocError, match="avoid"):
        Controller(MPCProblem()).command(
            0, np.zeros((1, 9)), np.zeros((1, 11, 6)), bodies=Bodies(np.zeros((1, 1, 11, 3)))
        )


def test_on_tensors_a_command_has_the_gradient_of_finite_differences_by_a_bodys_path():
    problem = MPCProblem(avoid={}, follow={"distance": 1})
    mpc, target = (
        DifferentiableMPC(problem).double(),
        torch.tensor([2.5, 0, 1, 0, 0, 0]).double().expand(1, 11, 6),
    )

    def command(shift):
        paths = torch.tensor([[0.7, 0.4, np.nan], [np.nan] * 3]).double()[None, :, None].expand(1, 2, 11, 3)
        bodies = Bodies(paths + shift * torch.eye(3)[1], torch.full((1, 2, 10), 0.05).double())
        return Controller(problem, 1, mpc).command(0, torch.eye(9).double()[2:3], target, bodies=bodies)[0, 0]

    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    roll = command(shift)
    assert roll > 0.01
    slope = (command(shift + 1e-6) - roll).item() / 1e-6
    assert torch.autograd.grad(roll, shift)[0].item() == pytest.approx(slope, rel=1e-3)
