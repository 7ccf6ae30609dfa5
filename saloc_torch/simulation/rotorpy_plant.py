"""RotorPy's Crazyflie: motors, aerodynamics and an attitude controller that are not ours."""

import math
from collections.abc import Sequence

import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK

CONTROL_STEP = 0.01  # seconds; RotorPy runs its attitude controller once a step


class RotorPyPlant:
    """Each row starts in a hover, with `mass` in kg, in a steady `wind` in m/s."""

    def __init__(self, starts: Array, mass: float, wind: Sequence[float]) -> None:
        self._hover_speed, self._wind = math.sqrt(mass * GRAVITY / 4 / quad_params["k_eta"]), wind
        self._drones = [self._hovering(start) for start in starts]
        self._vehicle = Multirotor(quad_params | {"mass": mass}, self._drones[0], "cmd_ctatt")

    def restart(self, row: int, start: Array) -> None:
        self._drones[row] = self._hovering(start)

    def state(self) -> Array:
        angles = Rotation.from_quat([drone["q"] for drone in self._drones]).as_euler("xyz")
        return np.hstack(([(*drone["x"], *drone["v"]) for drone in self._drones], angles))

    def apply(self, command: Array, seconds: float = TICK) -> None:
        steps = math.ceil(seconds / CONTROL_STEP - 1e-9)
        # The solver's own first guess is so short that it takes several steps where one is exact enough.
        self._vehicle.integrator_kwargs = {"method": "RK23", "first_step": seconds / steps}
        for row in np.flatnonzero(np.isfinite(command.sum(1))):
            attitude = Rotation.from_euler("xyz", command[row, :3]).as_quat()
            control = {"cmd_q": attitude, "cmd_thrust": command[row, 3]}
            for _ in range(steps):
                self._drones[row] = self._vehicle.step(self._drones[row], control, seconds / steps)

    def _hovering(self, start: Array) -> dict[str, Array]:
        return {
            "x": start[:3].copy(),
            "v": start[3:6].copy(),
            "q": Rotation.from_euler("xyz", start[6:]).as_quat(),
            "w": np.zeros(3),
            "wind": np.array(self._wind, dtype=float),
            "rotor_speeds": np.full(4, self._hover_speed),
        }
