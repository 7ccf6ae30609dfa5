"""RotorPy's Crazyflie: motors, aerodynamics and an attitude controller that are not ours."""

import math
from collections.abc import Sequence

import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from saloc_torch.arrays import Array
from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.sightings import TICK

CONTROL_STEP = 0.01  # seconds; RotorPy runs its attitude controller once a step


class RotorPyPlant:
    """It starts in a hover, with `mass` in kg, in a steady `wind` in m/s."""

    def __init__(self, start: Array, mass: float, wind: Sequence[float]) -> None:
        hover_speed = math.sqrt(mass * GRAVITY / 4 / quad_params["k_eta"])
        self._state = {
            "x": start[:3].copy(),
            "v": start[3:6].copy(),
            "q": Rotation.from_euler("xyz", start[6:]).as_quat(),
            "w": np.zeros(3),
            "wind": np.array(wind, dtype=float),
            "rotor_speeds": np.full(4, hover_speed),
        }
        self._vehicle = Multirotor(quad_params | {"mass": mass}, self._state, "cmd_ctatt")

    def state(self) -> Array:
        angles = Rotation.from_quat(self._state["q"]).as_euler("xyz")
        return np.concatenate((self._state["x"], self._state["v"], angles))

    def true_state(self) -> Array:
        return self.state()

    def apply(self, command: Array, seconds: float = TICK) -> None:
        control = {"cmd_q": Rotation.from_euler("xyz", command[:3]).as_quat(), "cmd_thrust": command[3]}
        steps = math.ceil(seconds / CONTROL_STEP - 1e-9)
        # The solver's own first guess is so short that it takes several steps where one is exact enough.
        self._vehicle.integrator_kwargs = {"method": "RK23", "first_step": seconds / steps}
        for _ in range(steps):
            self._state = self._vehicle.step(self._state, control, seconds / steps)
