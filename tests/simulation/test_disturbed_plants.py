"""Plants that are not the MPC's model."""

import sys

import numpy as np
import pytest

from saloc_torch.control.vehicles.crazyflie import GRAVITY, DroneModel, hover_command
from saloc_torch.errors import SalocError
from saloc_torch.experiments.run import Simulation
from saloc_torch.experiments.run_settings import RunSettings
from saloc_torch.simulation.plants import make_plant

MODEL = DroneModel()
HOVER = np.array(hover_command(MODEL.parameters))


def state_after(seconds, command, name="nominal", mass_error=0.0, wind=(0, 0, 0), latency=0.0):
    plant = make_plant(name, np.zeros((1, 9)), MODEL, mass_error, wind, latency)
    for _ in range(round(seconds / 0.02)):
        plant.apply(command[None])
    return plant.state()[0]


@pytest.mark.parametrize("name", ["nominal", "rotorpy"])
def test_signs_wind_and_weight(name):
    assert state_after(0.5, HOVER, name) == pytest.approx(np.zeros(9), abs=1e-6)
    tilted = state_after(1, HOVER + np.array([0.1, 0.2, 0, 0]), name)
    assert tilted[3] > 1 and tilted[4] < -0.5 and tilted[6:8] == pytest.approx([0.1, 0.2], abs=0.01)
    assert state_after(0.5, HOVER, name, wind=(0, 1, 0))[4] == pytest.approx(0.12, abs=0.02)
    assert state_after(0.5, HOVER, name, mass_error=0.25)[5] == pytest.approx(-0.1 * GRAVITY, rel=0.2)


@pytest.mark.parametrize("latency", [0.01, 0.04, 0.06, 0.075])
def test_latency_delays_a_command_by_just_that_long(latency):
    assert state_after(0.2, 2 * HOVER, latency=latency)[5] == pytest.approx(GRAVITY * (0.2 - latency))


@pytest.mark.slow
def test_on_rotorpy_learning_at_least_halves_the_error(tmp_path):
    def error(learn):
        world = {"plant": "rotorpy", "mass_error": 0.15, "wind": (1, 0, 0), "duration": 6}
        settings = RunSettings(method="optimal", learn_model=learn, out=tmp_path / str(learn), **world)
        return Simulation(settings).run(draw=False).summary["tracking_error"]

    assert error(True) < error(False) / 2


def test_without_rotorpy_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "saloc_torch.simulation.rotorpy_plant", raising=False)
    monkeypatch.setitem(sys.modules, "rotorpy.vehicles.multirotor", None)
    with pytest.raises(SalocError, match="pip install"):
        state_after(0, HOVER, "rotorpy")
