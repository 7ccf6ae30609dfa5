"""A motion capture system that watches the emulated drones and a ground robot, and its mistakes."""

import math
import random
from collections import deque
from collections.abc import Sequence

from saloc_torch.flight.emulator.drone import STEP_MS, Drone
from saloc_torch.flight.emulator.natnet import NatNetServer
from saloc_torch.flight.emulator.vrpn import VrpnServer
from saloc_torch.flight.link.mocap.settings import DEFAULT_PORTS

Pose = list[float]  # a position, and a quaternion as x, y, z, w

FRAME_MS = 10
NOISE = (0.0003,) * 3 + (0.003,) * 4  # m, and of a quaternion's parts: a third of a degree
GAP_PERIOD, GAP_LENGTHS = 3.0, (0.05, 0.11)  # seconds
EIGHT_CENTRE, EIGHT_SIZE, ROVER_HEIGHT = 1.15, (1.2, 0.45), 0.05  # m; its centre is to the drone's left
LAP_TIME = 12.0  # seconds


class Cameras:
    """They call the drones cf1 and cf2, and the robot rover. Their faults are those of cf1's settings."""

    def __init__(self, drone: Drone) -> None:
        self.drones, self._settings = [drone], drone.settings.cameras
        settings = self._settings
        port = DEFAULT_PORTS[settings.system] if settings.port is None else settings.port
        self.server = (
            VrpnServer(port)
            if settings.system == "vrpn"
            else NatNetServer(port, settings.natnet, settings.multicast)
        )
        self._random = random.Random(drone.settings.seed)
        self._pipeline: deque[tuple[float, dict[str, Sequence[float] | None]]] = deque()
        self._previous: list[Pose | None] = []
        self._gap = (GAP_PERIOD, self._random.uniform(*GAP_LENGTHS))

    @property
    def names(self) -> list[str]:
        return [*(f"cf{number + 1}" for number in range(len(self.drones))), "rover"]

    def rover(self, time: float) -> tuple[float, float, float]:
        """Where the robot truly is, on its figure of eight."""
        (x, y), angle = self.drones[0].settings.start, math.tau * self._settings.rover_pace * time / LAP_TIME
        return (
            x + EIGHT_SIZE[0] * math.sin(angle),
            y + EIGHT_CENTRE + EIGHT_SIZE[1] * math.sin(2 * angle),
            ROVER_HEIGHT,
        )

    def step(self) -> None:
        drone, time = self.drones[0], self.drones[0].time
        self.server.answer(self.names)
        if drone.milliseconds % FRAME_MS < STEP_MS:
            self._previous = self._look(time)
            self._pipeline.append(
                (time + self._settings.latency, dict(zip(self.names, self._previous, strict=True)))
            )
        while self._pipeline and self._pipeline[0][0] < time + STEP_MS / 2000:
            poses = self._pipeline.popleft()[1]
            if not (self._is_in_gap(time) or drone.suffered("cameras-off")):
                self.server.send(time, poses)

    def _look(self, time: float) -> list[Pose | None]:
        suffered = self.drones[0].suffered
        poses = [
            [*body.position, *body.quaternion[1:], body.quaternion[0]]
            for body in (d.airframe for d in self.drones)
        ]
        poses.append([*self.rover(time), 0.0, 0.0, 0.0, 1.0])
        poses[0] = _turned(
            poses[0], math.radians(self._settings.heading_error + 180 * bool(suffered("body-flipped")))
        )
        if suffered("bodies-swapped"):
            poses[:2] = poses[1::-1]
        seen: list[Pose | None] = [self._streamed(pose) for pose in poses]
        for index, name in ((0, "body"), (-1, "target")):
            if suffered(f"{name}-hidden"):
                seen[index] = None
            elif suffered(f"{name}-frozen") and self._previous:
                seen[index] = self._previous[index]
        return seen

    def _streamed(self, pose: Pose) -> Pose:
        x, y, z, *quaternion = map(self._random.gauss, pose, (self._settings.noise * each for each in NOISE))
        i, j, k, w = (part / math.hypot(*quaternion) for part in quaternion)
        return [x, z, -y, i, k, -j, w] if self._settings.up == "y" else [x, y, z, i, j, k, w]

    def _is_in_gap(self, time: float) -> bool:
        start, length = self._gap
        if time > start + length:
            self._gap = (start + GAP_PERIOD, self._random.uniform(*GAP_LENGTHS))
        return self._settings.gaps and start < time <= start + length


def _turned(pose: Sequence[float], angle: float) -> Pose:
    """The pose of a body whose axes are turned about its own z."""
    (x, y, z, w), cos, sin = pose[3:], math.cos(angle / 2), math.sin(angle / 2)
    return [*pose[:3], x * cos + y * sin, y * cos - x * sin, z * cos + w * sin, w * cos - z * sin]
