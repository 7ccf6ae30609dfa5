"""Simulated pursuers. States are (rows, n) and commands (rows, m); a single plant may leave the rows out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError

WIND_DRAG = 0.25  # 1/s: the push on the nominal plant per m/s of wind, about a Crazyflie's


class Plant(Protocol):
    def state(self) -> Array:
        """The true states, as an array that is never written into."""

    def apply(self, command: Array, seconds: float = TICK) -> None:
        """Obey for a tick, or a part of one. A row whose command is NaN has ended."""

    def restart(self, row: int, start: Array) -> None: ...


def at_rest(position: Array) -> Array:
    """The state (9,) of a level drone that hovers at `position`."""
    return np.concatenate((position, np.zeros(6)))


class NominalPlant:
    """Vehicles that are exactly `model`."""

    def __init__(self, start: Array, model: Vehicle) -> None:
        self._state, self._model = np.array(start, dtype=float), model
        self._parameters = np.array(model.parameter_values)

    def state(self) -> Array:
        return self._state

    def apply(self, command: Array, seconds: float = TICK) -> None:
        states = self._model.step_batch(
            np.atleast_2d(self._state), np.atleast_2d(command), seconds, self._parameters
        )
        self._state = states.reshape(self._state.shape)

    def restart(self, row: int, start: Array) -> None:
        self._state = self._state.copy()
        self._state[row] = start


class DelayedPlant:
    """A plant whose commands arrive `latency` seconds late. Until the first does, it is sent `idle`."""

    def __init__(self, plant: Plant, latency: float, idle: Array) -> None:
        ticks, self._rest = divmod(latency + 1e-12, TICK)
        self.state, self._plant, self._idle = plant.state, plant, idle
        waiting = np.tile(idle, (int(ticks) + 2, *plant.state().shape[:-1], 1))
        self._on_the_way = deque(waiting, maxlen=len(waiting))

    def apply(self, command: Array, seconds: float = TICK) -> None:
        """Obey for a whole tick."""
        self._on_the_way.append(np.array(command))
        if self._rest > 1e-9:
            self._plant.apply(self._on_the_way[0], self._rest)
        self._plant.apply(self._on_the_way[1], TICK - self._rest)

    def restart(self, row: int, start: Array) -> None:
        self._plant.restart(row, start)
        for commands in self._on_the_way:
            commands[row] = self._idle


def make_plant(
    name: str, starts: Array, model: Vehicle, mass_error: float, wind: Sequence[float], latency: float
) -> Plant:
    """`nominal` or `rotorpy` plants that are heavier than `model` by the share `mass_error`."""
    plant: Plant
    if not isinstance(model, DroneModel):
        plant = NominalPlant(starts, model)
    elif name == "rotorpy":
        try:
            from saloc_torch.simulation.rotorpy_plant import RotorPyPlant
        except ModuleNotFoundError as error:
            raise SalocError(f"The plant rotorpy needs {error.name}: pip install 'rotorpy>=3,<4'.") from None
        plant = RotorPyPlant(starts, model.mass * (1 + mass_error), wind)
    else:
        x, y, z = (push + WIND_DRAG * speed for push, speed in zip(model.push, wind, strict=True))
        plant = NominalPlant(starts, replace(model, mass=model.mass * (1 + mass_error), push=(x, y, z)))
    return DelayedPlant(plant, latency, np.array(model.rest_command())) if latency else plant
