"""A Tracker flies RotorPy's Crazyflie inside RotorPy's own loop, through a slow, noisy and late camera."""

import numpy as np
from rotorpy.environments import Environment
from rotorpy.trajectories.lissajous_traj import TwoDLissajous
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

import saloc_torch

CAMERA_RATE, CAMERA_NOISE, CAMERA_DELAY = 30, 0.05, 0.06  # Hz, m, s
target = TwoDLissajous(A=1, B=0.5, a=0.5, b=1, height=1)


class Pursuit:
    """A RotorPy controller. It ignores the trajectory that RotorPy hands it, and sees only camera frames."""

    def __init__(self) -> None:
        problem = saloc_torch.MPCProblem(saloc_torch.DroneModel(mass=quad_params["mass"]))
        self.tracker = saloc_torch.Tracker("adaptive", problem, learn_model=True)
        self.frames, self.random = 0, np.random.default_rng(0)

    def update(self, time: float, state: dict, _trajectory: dict) -> dict:
        while (taken := self.frames / CAMERA_RATE) + CAMERA_DELAY <= time:
            # Stamped with when it was taken, not when it arrives: the Tracker makes up for the difference.
            self.tracker.observe(taken, self.random.normal(target.update(taken)["x"], CAMERA_NOISE))
            self.frames += 1
        angles = Rotation.from_quat(state["q"]).as_euler("xyz")
        *attitude, thrust = self.tracker.command(time, [*state["x"], *state["v"], *angles])
        unused = {"cmd_motor_speeds": np.zeros(4), "cmd_moment": np.zeros(3)}  # RotorPy's plots ask for them
        return {"cmd_q": Rotation.from_euler("xyz", attitude).as_quat(), "cmd_thrust": thrust, **unused}


drone = Multirotor(quad_params, control_abstraction="cmd_ctatt")
drone.initial_state = drone.initial_state | {"x": target.update(0)["x"]}
result = Environment(drone, Pursuit(), target).run(t_final=10)

distances = np.linalg.norm(result["state"]["x"] - result["flat"]["x"], axis=1)
error = distances[result["time"] > 5].mean()
print(f"{result['exit'].value} Tracking error in the last 5 s: {error:.3f} m.")
