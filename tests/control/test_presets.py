"""Weights that follow the preset and the vehicle, and the settings that hold them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from benchmark_control import IMPERFECT
from single_mpc import make_solver

import saloc_torch
from saloc_torch import DroneModel, MPCProblem, RunSettings, SalocError
from saloc_torch.control.noise import NoiseMeter

HEAVY = {"model": {"mass": 1.5}, "max_thrust": 0.4776 * 1.5 / 0.028}


@pytest.mark.parametrize("preset", ["paper", "agile"])
def test_any_mass_flies_the_same_path(chase, straight, preset):
    light = MPCProblem(preset=preset)
    heavy = replace(light, model=DroneModel(mass=1.5), max_thrust=HEAVY["max_thrust"])
    runs = [
        chase(problem, straight((0.3, 0, 0.5), (0, 0.5, 0.2)), (0, 0, 0), 2) for problem in (light, heavy)
    ]
    np.testing.assert_allclose(runs[0].states, runs[1].states, atol=1e-5)


def test_weights_that_were_given_or_saved_stay_and_unset_ones_follow(tmp_path):
    followed = RunSettings().changed(mpc=HEAVY)
    assert followed.mpc.command_weights == pytest.approx((100, 100, 100, 100 * (0.028 / 1.5) ** 2))
    assert followed.changed(mpc={"model": {"mass": 0.028}}).mpc.command_weights == (100,) * 4
    given = RunSettings(mpc={"command_weights": [100] * 4})
    assert given.changed(mpc=HEAVY).mpc.command_weights == (100,) * 4
    copied = MPCProblem(DroneModel(mass=0.04), command_weights=MPCProblem().command_weights)
    assert pickle.loads(pickle.dumps(copied)).command_weights == (100,) * 4
    (tmp_path / "saved.yaml").write_text(RunSettings().to_yaml())
    assert RunSettings.load(tmp_path / "saved.yaml", mpc=HEAVY).mpc.command_weights == (100,) * 4


def test_what_is_given_beside_a_preset_wins():
    agile, mixed = (
        MPCProblem(preset="agile"),
        RunSettings().changed(mpc={"preset": "agile", "max_tilt": 0.3}).mpc,
    )
    assert (mixed.max_tilt, mixed.state_weights) == (0.3, agile.state_weights)
    assert agile.max_tilt == 0.5
    assert replace(agile, preset="paper") == MPCProblem()


@pytest.mark.parametrize(
    "settings",
    [
        {"mpc": {"preset": "agile", "max_speed": 2, **HEAVY}, "follow": {"distance": 1, "face": True}},
        {"vehicle": {"name": "unicycle", "top_speed": 1}, "obstacles": [{"at": [1, 0], "radius": 0.3}]},
        {"mpc": MPCProblem(vehicle=saloc_torch.Unicycle(top_speed=2), follow={"distance": 1}, obstacles=[])},
        {"vehicle": DroneModel(mass=0.03)},
    ],
)
def test_saved_settings_give_the_same_problem(settings, tmp_path):
    (tmp_path / "saved.yaml").write_text((made := RunSettings(**settings)).to_yaml())
    assert RunSettings.load(tmp_path / "saved.yaml").mpc == made.mpc != MPCProblem()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"follow": {"distance": 0.5, "keep_away": 0.8}}, "keep_away of 0.8 m is beyond"),
        ({"follow": {"face": True, "height": 1}}, "face needs a distance"),
        ({"follow": {"distnce": 1}}, "follow.distance"),
        ({"obstacles": [{"at": [0], "radius": 1}]}, r"at \[x, y\] for a pillar"),
        ({"obstacles": [{"at": [0, 0], "radius": 0}]}, "radius must be"),
        ({"obstacles": [{"at": [0, 0], "radius": 1}] * 33}, "32 obstacles at most"),
        ({"mpc": {"walls_low": [0, 0, 0]}}, "given together"),
        ({"mpc": {"walls_low": [0, 0, 0], "walls_high": [1, -1, 1]}}, "y goes from 0 to -1"),
        ({"mpc": {"follow": {"distance": 1}}}, "beside mpc"),
        ({"mpc": RunSettings().model_dump()["mpc"] | {"preset": "agile"}}, "as in a saved run"),
        ({"vehicle": "unicycle", "follow": {"height": 1}}, "has no z"),
        ({"vehicle": "unicycle", "mpc": {"max_tilt": 0.3}}, "the crazyflie's"),
        ({"vehicle": "unicycle", "mpc": {"state_weights": [1] * 9}}, "takes 4 numbers"),
        ({"vehicle": "unicycle", "plant": "rotorpy"}, "plant is for the crazyflie alone"),
    ],
)
def test_contradictions_are_refused(settings, cause):
    with pytest.raises(SalocError, match=cause):
        RunSettings(**settings)


@pytest.mark.slow
def test_agile_follows_the_same_target_much_closer_and_a_poor_camera_does_not_shake_it(tmp_path):
    def flown(preset, **more):
        out = tmp_path / f"{preset}{len(more)}"
        return saloc_torch.run(
            scenario="star", method="imm", duration=5, mpc={"preset": preset}, out=out, **more
        )

    paper, agile = (flown(preset, **IMPERFECT).tables["trace"] for preset in ("paper", "agile"))
    np.testing.assert_array_equal(paper["target_x"], agile["target_x"])
    assert agile["tracking_error"][100:].mean() < 0.33 * paper["tracking_error"][100:].mean()
    paper, agile = (flown(preset, noise=0.05).summary for preset in ("paper", "agile"))
    assert agile["command_jitter"] < 1.5 * paper["command_jitter"]
    assert agile["tracking_error"] < paper["tracking_error"]


@pytest.mark.parametrize("plant", [DroneModel(attitude_lag=0.14), DroneModel(mass=0.024, attitude_lag=0.05)])
def test_agile_settles_on_a_drone_that_it_knows_badly_and_that_obeys_late(plant):
    mpc, state, sent = saloc_torch.AcadosMPC(MPCProblem(preset="agile")), np.zeros(9), [[0, 0, 0, 0.27]] * 2
    for _ in range(250):
        sent = [*sent, mpc.command(state, np.tile([0.3, 0.1, 0.2, 0, 0, 0], (11, 1)))]
        state = np.array(plant.step(state, sent[-3], 0.02))
    assert np.ptp(sent[-50:], axis=0).max() < 0.01


@pytest.mark.parametrize("noise", [0.002, 0.05])
def test_noise_is_measured_at_uneven_times_and_through_outliers(noise):
    random, meter = np.random.default_rng(0), NoiseMeter(1)
    times = random.uniform(0.005, 0.04, 100).cumsum()
    positions = np.stack((2 * times, np.sin(times), 0 * times), axis=1) + random.normal(0, noise, (100, 3))
    positions[[50, 70]], positions[80] = 100, np.nan
    for time, position in zip(times, positions, strict=True):
        meter.add(time[None], position[None])
    assert meter.noise()[0] == pytest.approx(noise, rel=0.2)


def test_the_change_weight_acts_alike_in_a_rollout_and_in_real_time():
    problem, target = MPCProblem(preset="agile"), torch.tensor([0.02, -0.01, 0.001, 0, 0, 0]).double()
    truth, mpc, state = target.expand(1, 15, 6), saloc_torch.AcadosMPC(problem), np.zeros(9)
    hold, solver = (
        saloc_torch.make_predictor("hold").double(),
        saloc_torch.DifferentiableMPC(problem).double(),
    )
    pursuit = saloc_torch.Rollout(hold, solver, torch.zeros(1, 9).double()).follow(truth[..., :3], truth)
    for expected in pursuit.commands[0]:
        command = mpc.command(state, truth[0, :11].numpy())
        np.testing.assert_allclose(command, expected, atol=5e-4)
        state = np.array(problem.model.step(state, command, 0.02))
    unsmoothed = solver(torch.zeros(9).double(), truth[0, :11])
    assert 0 < pursuit.commands[0, 0, 1] < 0.7 * unsmoothed[1]


@pytest.mark.parametrize("solver", ["acados", "torch"])
def test_the_plan_keeps_to_a_least_thrust(chase, straight, solver):
    sinking = straight([0, 0, 0], [0, 0, -3])
    free, held = (
        chase(MPCProblem(preset="agile", min_thrust=least), sinking, [0, 0, 0], 0.3, solver)
        for least in (0.0, 0.15)
    )
    assert free.commands[:, 3].min() < 0.01
    assert held.commands[:, 3].min() == pytest.approx(0.15, abs=1e-5)
    mpc = make_solver(solver, MPCProblem(preset="agile", min_thrust=0.15))
    mpc.command(np.zeros(9), sinking(0))
    assert np.diff(mpc.plan()[:, 5]).min() / 0.1 == pytest.approx(0.15 / 0.028 - 9.81, abs=1e-3)
    with pytest.raises(SalocError, match="no way down"):
        MPCProblem(min_thrust=0.3)


@pytest.mark.parametrize("climb", [1.3, 3, -3])
def test_agile_does_not_rock_while_its_thrust_is_at_a_bound(chase, straight, climb):
    problem = MPCProblem(preset="agile", max_thrust=0.37, min_thrust=0.2)
    run = chase(problem, straight((0, 0, 0), (0.3, 0, climb)), (0, 0, 0), 2)
    assert np.isclose(run.commands[:, 3], 0.37 if climb > 0 else 0.2, atol=1e-4).sum() > 15
    assert np.abs(np.diff(run.commands[:, :2], axis=0)).sum() < 6  # undamped, it is 24 or more
