"""Simulated pursuers."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.errors import SalocError
from saloc_torch.sightings import TICK
from saloc_torch.simulation.interfaces import Plant

WIND_DRAG = 0.25  # 1/s: the push on the nominal plant per m/s of wind, about a Crazyflie's


class SimulatedPlant(Plant, Protocol):
    def apply(self, command: Array, seconds: float = TICK) -> None:
        """Obey a command (4,) for a tick, or a part of one."""


def at_rest(position: Array) -> Array:
    """The state (9,) of a level drone that hovers at `position`."""
    return np.concatenate((position, np.zeros(6)))


class NominalPlant:
    """A vehicle that is exactly `model`."""

    def __init__(self, start: Array, model: Vehicle) -> None:
        self._state = np.array(start, dtype=float)
        self._model = model

    def state(self) -> Array:
        return self._state

    def true_state(self) -> Array:
        return self._state

    def apply(self, command: Array, seconds: float = TICK) -> None:
        self._state = np.array(self._model.step(self._state.tolist(), command.tolist(), seconds))


class DelayedPlant:
    """A plant whose commands arrive `latency` seconds late. Until the first does, it is sent `idle`."""

    def __init__(self, plant: SimulatedPlant, latency: float, idle: Array) -> None:
        ticks, self._rest = divmod(latency + 1e-12, TICK)
        self.state, self.true_state, self._apply = plant.state, plant.true_state, plant.apply
        self._on_the_way = deque([idle] * (int(ticks) + 2), maxlen=int(ticks) + 2)

    def apply(self, command: Array) -> None:
        self._on_the_way.append(command)
        if self._rest > 1e-9:
            self._apply(self._on_the_way[0], self._rest)
        self._apply(self._on_the_way[1], TICK - self._rest)


def make_plant(
    name: str, start: Array, model: Vehicle, mass_error: float, wind: Sequence[float], latency: float
) -> Plant:
    """A `nominal` or `rotorpy` plant that is heavier than `model` by the share `mass_error`."""
    plant: SimulatedPlant
    if not isinstance(model, DroneModel):
        plant = NominalPlant(start, model)
    elif name == "rotorpy":
        try:
            from saloc_torch.simulation.rotorpy_plant import RotorPyPlant
        except ModuleNotFoundError as error:
            raise SalocError(f"The plant rotorpy needs {error.name}: pip install 'rotorpy>=3,<4'.") from None
        plant = RotorPyPlant(start, model.mass * (1 + mass_error), wind)
    else:
        x, y, z = (push + WIND_DRAG * speed for push, speed in zip(model.push, wind, strict=True))
        plant = NominalPlant(start, replace(model, mass=model.mass * (1 + mass_error), push=(x, y, z)))
    return DelayedPlant(plant, latency, np.array(model.rest_command())) if latency else plant
