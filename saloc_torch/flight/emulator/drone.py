"""The emulated drone: its body, its estimate of itself, and its faults."""

import math
import random
from collections.abc import Set
from typing import NamedTuple

from saloc_torch.flight.emulator.airframe import Airframe
from saloc_torch.flight.emulator.commander import Commander
from saloc_torch.flight.emulator.estimator import Accelerometer, InertialEstimator
from saloc_torch.flight.emulator.settings import (
    PARAMETERS,
    EmulatorSettings,
    Fault,
    parse_fault,
    parse_parameter,
)
from saloc_torch.flight.emulator.stabilizer import Setpoint, Stabilizer
from saloc_torch.flight.emulator.supervisor import PERIOD_MS, FirmwareSupervisor
from saloc_torch.flight.profiles import make_profile
from saloc_torch.methods.plugins import split_spec

STEP_MS = 4
NOISE = (0.001,) * 3 + (0.005,) * 3 + (0.001,) * 3  # of the estimate, in m, m/s and rad
VIBRATION = 0.02  # g on the accelerometer while the motors run; assumed, not measured
SPEED_BIAS = 1.1  # the firmware's filter knows of no drag, and overstates the horizontal speed
STEADY_VARIANCE = 2.5e-4
JUMP = (1.0, 0.0, 0.5)  # m
# The firmware's filter, as measured: 2.4 s after it loses its position, the estimate is 0.3 m out and its
# variance is 0.01. On a Flow deck the variance grows with height, and is 0.008 at 2.5 m and 0.011 at 3 m.
DRIFT, VARIANCE_GROWTH = (0.1, 0.0, 0.03), 0.0017  # m/s², and m²/s⁴
FLOW_VARIANCE, FLOW_EXPONENT = 0.0016, 1.75  # at a height of 1 m
LIGHTHOUSE_WINDOW_MS = 200  # its status says whether any sweep came in the last whole window
NOT_RECEIVING, TO_ESTIMATOR = 0, 2  # values of lighthouse.status
LEAST_SPIN = 7000  # under this command, a firmware with battery compensation stops a motor
GUST = (10.0, 0.0, 0.0)  # m/s: more than 15° of tilt can hold against
TUMBLE_RATE, TUMBLE_TIME = 20.0, 0.15
COMPLEMENTARY, KALMAN = 1, 2  # values of stabilizer.estimator
BRESCIANINI = 4  # of stabilizer.controller
MOTION = ("x", "y", "z", "vx", "vy", "vz")
ESTIMATE = (
    *(f"stateEstimate.{name}" for name in (*MOTION, "roll", "pitch", "yaw")),
    *(f"stateEstimateZ.{name}" for name in MOTION),
)
HEALTH = (
    *("kalman.varPX", "kalman.varPY", "kalman.varPZ", "supervisor.info", "sys.canfly", "sys.isTumbled"),
    *("lighthouse.status", "pm.vbat"),  # CrazySim has neither
)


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


def _parameters(settings: EmulatorSettings) -> dict[str, float]:
    values = {
        name: value for name, value in PARAMETERS.items() if settings.protocol >= 12 or "deck." not in name
    }
    if settings.deck == "flow" and settings.protocol >= 12:
        values |= {"deck.bcLighthouse4": 0, "deck.bcFlow2": 1}
    if settings.mocap and settings.protocol >= 12:
        values |= {
            "deck.bcLighthouse4": 0,
            "stabilizer.estimator": COMPLEMENTARY,
        }  # only a deck chooses Kalman
    return values | dict(map(parse_parameter, settings.parameters))


class Drone:
    def __init__(self, settings: EmulatorSettings) -> None:
        self.settings, self.profile = settings, make_profile(settings.drone)
        mass = self.profile.mass * (1 + settings.mass_error)
        self.airframe = Airframe(mass, (*settings.start, 0.0), math.radians(settings.heading))
        brushless = split_spec(settings.drone)[0] == "cf21-brushless"
        auto_arming = settings.arming == "auto" if settings.arming else not brushless
        self.supervisor = FirmwareSupervisor(settings.protocol, auto_arming)
        self.model_name = "Crazyflie 2.1 Brushless" if brushless else "Crazyflie 2.1"
        self.commander = Commander(base_thrust=30_000 if brushless else 36_000)
        self.parameters = _parameters(settings)
        self.estimator = (
            InertialEstimator(self.airframe, self.parameters, STEP_MS / 1000) if settings.mocap else None
        )
        self.accelerometer = Accelerometer(self.airframe, STEP_MS / 1000)
        self._faults = [parse_fault(text) for text in settings.faults]
        self._begun: dict[str, list[tuple[float, float]]] = {}  # each fault's starts and durations
        self._schedule([fault._replace(start=-1.0) for fault in self._faults if fault.start is None], 0.0)
        self.milliseconds = 0
        self.lift_off: float | None = None
        self._stabilizer = Stabilizer()
        self._random = random.Random(settings.seed)
        self._estimate: list[float] = []
        self._motors_run = False
        self._least_spin = LEAST_SPIN if self.profile.thrust_exponent == 1 else 0
        self._lighthouse_status = self._lighthouse_window = NOT_RECEIVING

    @property
    def time(self) -> float:
        return self.milliseconds / 1000

    def truth(self) -> Truth:
        body = self.airframe
        state = (*body.position, *body.velocity, *body.attitude)
        return Truth._make((self.time, *state, sum(body.thrusts), self.supervisor.status))

    def suffer(self, name: str, duration: float = math.inf) -> None:
        """Let a fault begin now."""
        self._begun.setdefault(parse_fault(name).name, []).append((self.time, duration))

    def suffered(self, name: str) -> float:
        """For how many seconds this fault has been acting; 0 if it is not."""
        for start, duration in self._begun.get(name, ()):
            if 0 < self.time - start <= duration:
                return self.time - start
        return 0.0

    def suffers_any(self, *names: str) -> bool:
        return bool(self._begun) and any(map(self.suffered, names))

    def step(self) -> None:
        self.milliseconds += STEP_MS
        body, dt = self.airframe, STEP_MS / 1000
        setpoint = self._allowed_setpoint()
        if self.settings.carried:
            self._carry()
        else:
            commands = self._stabilizer.motor_commands(setpoint, body.attitude, body.rates, dt)
            if 0 < self.suffered("tumble") < TUMBLE_TIME:
                body.rates[0] = TUMBLE_RATE
            wind = GUST if self.suffered("gust") else self.settings.wind
            thrusts = [self.profile.thrust(each) / 4 * (each >= self._least_spin) for each in commands]
            self._motors_run = any(thrusts)
            body.step(thrusts, wind, dt)
        self.accelerometer.step()
        if self.parameters.get("deck.bcLighthouse4") and not self.suffered("diverge"):
            self._lighthouse_window = TO_ESTIMATOR
        if self.milliseconds % LIGHTHOUSE_WINDOW_MS == 0:
            self._lighthouse_status, self._lighthouse_window = self._lighthouse_window, NOT_RECEIVING
        if self.estimator:
            self.estimator.predict()
            if self.parameters["kalman.resetEstimation"] or self.parameters["stabilizer.estimator"] != KALMAN:
                self.estimator.reset()
        self.parameters["kalman.resetEstimation"] = 0
        if self.lift_off is None and body.position[2] > 0:
            self.lift_off = self.time
            self._schedule(self._faults, self.time)

    def _schedule(self, faults: list[Fault], origin: float) -> None:
        for name, start, duration in faults:
            if start is not None:
                self._begun.setdefault(name, []).append((origin + start, duration))

    def _allowed_setpoint(self) -> Setpoint:
        commander, time = self.commander, self.time
        commander.step(time, self.supervisor.can_fly, self.estimate() if commander.plan else ())
        if self.milliseconds % PERIOD_MS == 0:
            age = time - commander.setpoint_time
            self.supervisor.update(time, self._motors_run, age, self.airframe.uprightness)
        if self.parameters["stabilizer.controller"] == BRESCIANINI and not commander.plan:
            return Setpoint()  # that controller takes no thrust from the host
        return self.supervisor.allowed(commander.setpoint)

    def estimate(self) -> list[float]:
        """The state (9,) that it believes it has."""
        if not (self._estimate and self.suffered("freeze")):
            self._estimate = self._new_estimate()
        return self._estimate

    def log_values(self, names: Set[str] | None = None) -> dict[str, float]:
        """Every log variable, or at least those named, with the firmware's units and signs."""
        values = self._health() if names is None or not names.isdisjoint(HEALTH) else {}
        if names is None or not names.isdisjoint(ESTIMATE):
            x, y, z, vx, vy, vz, roll, pitch, yaw = self.estimate()
            motion, attitude = (x, y, z, vx, vy, vz), map(math.degrees, (roll, -pitch, yaw))
            values.update(zip(ESTIMATE, (*motion, *attitude, *[1000 * each for each in motion]), strict=True))
        if names is None or "acc.z" in names:
            shaking = VIBRATION * self.settings.noise * self._motors_run
            values["acc.z"] = self._random.gauss(self.accelerometer.lift, shaking)
        return values

    def _health(self) -> dict[str, float]:
        variance = self.estimator.variance if self.estimator else STEADY_VARIANCE
        if self.settings.deck == "flow" and not self.estimator:
            variance = max(variance, FLOW_VARIANCE * self.airframe.position[2] ** FLOW_EXPONENT)
        variance += VARIANCE_GROWTH * self.suffered("diverge") ** 2
        supervisor, resting = self.supervisor, 3.2 if self.suffered("battery") else 4.1
        volts = resting - 0.6 * sum(self.airframe.thrusts) / self.profile.max_thrust
        values = (*[variance] * 3, supervisor.status, supervisor.can_fly, supervisor.tumbled)
        newer = (self._lighthouse_status, volts) if self.settings.protocol >= 12 else ()
        return dict(zip(HEALTH, values + newer, strict=False))

    def _new_estimate(self) -> list[float]:
        state = self.estimator.estimate() if self.estimator else self.truth()[1:10]
        noises = (self.settings.noise * noise for noise in NOISE)
        estimate = list(map(self._random.gauss, state, noises))
        estimate[3:5] = (SPEED_BIAS * speed for speed in estimate[3:5])
        jumped, adrift = bool(self.suffered("jump")), self.suffered("diverge")
        for axis in range(3):
            estimate[axis] += jumped * JUMP[axis] + DRIFT[axis] * adrift**2 / 2
            estimate[3 + axis] += DRIFT[axis] * adrift
        if self.parameters["stabilizer.estimator"] != KALMAN:
            estimate[0] = estimate[1] = estimate[3] = estimate[4] = 0.0  # the other filter knows only height
        return estimate

    def _carry(self) -> None:
        (x, y), angle = self.settings.start, 0.6 * self.time
        self.airframe.position = [x + 0.5 * math.cos(angle), y + 0.5 * math.sin(angle), 0.6]
        self.airframe.velocity = [-0.3 * math.sin(angle), 0.3 * math.cos(angle), 0.0]
