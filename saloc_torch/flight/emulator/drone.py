"""The emulated drone: its body, its estimate of itself, and its faults."""

import math
import random
from typing import NamedTuple

from saloc_torch.flight.emulator.airframe import Airframe
from saloc_torch.flight.emulator.interlocks import Interlocks
from saloc_torch.flight.emulator.settings import EmulatorSettings, parse_fault
from saloc_torch.flight.emulator.stabilizer import Stabilizer
from saloc_torch.flight.link.status import Status
from saloc_torch.flight.profiles import make_profile

STEP_MS = 4
NOISE = (0.001,) * 3 + (0.005,) * 3 + (0.001,) * 3  # of the estimate, in m, m/s and rad
SPEED_BIAS = 1.1  # the firmware's filter knows of no drag, and overstates the horizontal speed
STEADY_VARIANCE = 2.5e-4
JUMP = (1.0, 0.0, 0.5)  # m
DRIFT = (0.3, 0.0, 0.1)  # m/s², of an estimate that has lost its position source
GUST = (10.0, 0.0, 0.0)  # m/s: more than 15° of tilt can hold against
TUMBLE_RATE, TUMBLE_TIME = 20.0, 0.15


class Truth(NamedTuple):
    """Where the drone truly is, in the MPC's frame and units."""

    t: float
    x: float
    y: float
    z: float
    vx: float
    vy: float
    vz: float
    roll: float
    pitch: float
    yaw: float
    thrust: float
    status: int


class Drone:
    def __init__(self, settings: EmulatorSettings) -> None:
        self.settings, self.profile = settings, make_profile(settings.drone)
        mass = self.profile.mass * (1 + settings.mass_error)
        self.airframe = Airframe(mass, (*settings.start, 0.0), math.radians(settings.heading))
        auto_arming = settings.arming == "auto" if settings.arming else settings.protocol < 12
        self.interlocks = Interlocks(settings.protocol, auto_arming)
        self.faults = [parse_fault(text) for text in settings.faults]
        self.milliseconds = 0
        self.lift_off: float | None = None
        self._stabilizer = Stabilizer()
        self._random = random.Random(settings.seed)
        self._estimate: list[float] = []

    @property
    def time(self) -> float:
        return self.milliseconds / 1000

    def truth(self) -> Truth:
        body = self.airframe
        state = (*body.position, *body.velocity, *body.attitude)
        return Truth._make((self.time, *state, sum(body.thrusts), int(self.interlocks.status)))

    def suffered(self, name: str) -> float:
        """For how many seconds this fault has been acting; 0 if it is not."""
        for fault in self.faults:
            if fault.name == name and (fault.start is None or self.lift_off is not None):
                start = -1.0 if fault.start is None else (self.lift_off or 0.0) + fault.start
                if 0 < self.time - start <= fault.duration:
                    return self.time - start
        return 0.0

    def step(self) -> None:
        self.milliseconds += STEP_MS
        body, dt = self.airframe, STEP_MS / 1000
        setpoint = self.interlocks.allowed_setpoint(self.time, body.uprightness)
        if self.settings.carried:
            self._carry()
        else:
            commands = self._stabilizer.motor_commands(setpoint, body.attitude, body.rates, dt)
            if 0 < self.suffered("tumble") < TUMBLE_TIME:
                body.rates[0] = TUMBLE_RATE
            wind = GUST if self.suffered("gust") else self.settings.wind
            body.step([self.profile.thrust(command) / 4 for command in commands], wind, dt)
        if self.lift_off is None and body.position[2] > 0:
            self.lift_off = self.time

    def log_values(self) -> dict[str, float]:
        """Every log variable, with the firmware's units and signs."""
        if not (self._estimate and self.suffered("freeze")):
            self._estimate = self._new_estimate()
        values = {}
        for name, value in zip(("x", "y", "z", "vx", "vy", "vz"), self._estimate, strict=False):
            values[f"stateEstimate.{name}"], values[f"stateEstimateZ.{name}"] = value, 1000 * value
        for name, sign, angle in zip(("roll", "pitch", "yaw"), (1, -1, 1), self._estimate[6:], strict=True):
            values[f"stateEstimate.{name}"] = sign * math.degrees(angle)
        variance = STEADY_VARIANCE + (DRIFT[0] * self.suffered("diverge")) ** 2
        values |= {f"kalman.varP{axis}": variance for axis in "XYZ"}
        status = self.interlocks.status
        values["supervisor.info"] = status
        values["sys.canfly"], values["sys.isTumbled"] = Status.CAN_FLY in status, Status.TUMBLED in status
        if self.settings.protocol >= 12:
            resting = 3.2 if self.suffered("battery") else 4.1
            values["pm.vbat"] = resting - 0.6 * sum(self.airframe.thrusts) / self.profile.max_thrust
        return values

    def _new_estimate(self) -> list[float]:
        estimate = [self._random.gauss(x, noise) for x, noise in zip(self.truth()[1:10], NOISE, strict=True)]
        estimate[3:5] = (SPEED_BIAS * speed for speed in estimate[3:5])
        jumped, adrift = bool(self.suffered("jump")), self.suffered("diverge")
        for axis in range(3):
            estimate[axis] += jumped * JUMP[axis] + DRIFT[axis] * adrift**2 / 2
            estimate[3 + axis] += DRIFT[axis] * adrift
        return estimate

    def _carry(self) -> None:
        (x, y), angle = self.settings.start, 0.6 * self.time
        self.airframe.position = [x + 0.5 * math.cos(angle), y + 0.5 * math.sin(angle), 0.6]
        self.airframe.velocity = [-0.3 * math.sin(angle), 0.3 * math.cos(angle), 0.0]
