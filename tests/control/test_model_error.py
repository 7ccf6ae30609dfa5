"""The learner finds what is wrong with the model, and the controller makes use of it."""

import numpy as np
import pytest

from saloc_torch.control.controller import Controller
from saloc_torch.control.delay import DelayCompensator
from saloc_torch.control.learning.model_error import thrust_direction, tilt_towards
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import DroneModel, hover_command
from saloc_torch.core.sightings import TICK
from saloc_torch.simulation.plants import DelayedPlant, NominalPlant, at_rest
from saloc_torch.simulation.scenarios import Lemniscate

PROBLEM = MPCProblem()
HOVER = np.array(hover_command(PROBLEM.model.parameters))
ACTUAL = DroneModel(mass=0.034, attitude_lag=0.15, drag=0.3, push=(0.4, -0.2, 0.0))


def follow(controller, model, latency=0.0, seconds=10):
    """The distance from the lemniscate at each tick."""
    curve, errors = Lemniscate(), []
    plant = DelayedPlant(NominalPlant(at_rest(curve.start()), model), latency, HOVER)
    for time in np.arange(0, seconds, TICK):
        reference = curve.reference(time + 0.1 * np.arange(11), None, None)
        errors.append(np.linalg.norm(plant.state()[:3] - reference[0, :3]))
        plant.apply(controller.command(time, plant.state()[None], reference[None])[0])
    return np.array(errors)


def test_it_finds_the_mass_drag_wind_and_lag_through_a_late_link():
    controller = Controller(PROBLEM, learn_model=True, latency=0.07)
    errors = follow(controller, ACTUAL, latency=0.07)
    learned = controller.model()
    assert learned.mass == pytest.approx(ACTUAL.mass, rel=0.005)
    assert learned.drag == pytest.approx(ACTUAL.drag, abs=0.04)
    assert learned.push == pytest.approx(ACTUAL.push, abs=0.03)
    assert learned.attitude_lag == pytest.approx(ACTUAL.attitude_lag, abs=0.015)
    assert errors[-200:].mean() < 0.025
    assert follow(Controller(PROBLEM), ACTUAL, latency=0.07)[-200:].mean() > 0.2


def test_on_the_right_model_it_flies_as_the_plain_mpc_does():
    learning = follow(Controller(PROBLEM, learn_model=True), PROBLEM.model, seconds=3)
    assert learning == pytest.approx(follow(Controller(PROBLEM), PROBLEM.model, seconds=3), abs=1e-3)


def test_compensation_keeps_a_very_late_loop_stable():
    controller = Controller(PROBLEM, learn_model=True, latency=0.2)
    assert follow(controller, ACTUAL, latency=0.2, seconds=8)[-100:].max() < 0.05
    assert follow(Controller(PROBLEM), ACTUAL, latency=0.2, seconds=8)[-100:].max() > 0.2


def test_dead_reckoning_flies_the_commands_again():
    plant, compensator, random = (
        NominalPlant(np.zeros(9), ACTUAL),
        DelayCompensator(ACTUAL),
        np.random.default_rng(0),
    )
    compensator.measured(0.0, plant.state())
    for tick in range(400):
        command = HOVER + random.normal(0, 0.05, 4) * (1, 1, 0, 1)
        compensator.commanded(tick * TICK, command)
        plant.apply(command)
        assert compensator.state_at((tick + 1) * TICK) == pytest.approx(plant.state(), abs=1e-6)


def test_tilt_and_thrust_direction_are_inverses():
    assert tilt_towards(3 * thrust_direction(0.2, -0.3, 2.0), 2.0) == pytest.approx((0.2, -0.3))
