"""One drone that we fly: what is believed of it, and the only way to its motors."""

import math
from typing import NamedTuple

import numpy as np

from saloc_torch.control.delay import LONGEST_REPLAY, DelayCompensator
from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.core.arrays import Array
from saloc_torch.flight.guardian.accelerometer import Accelerometer
from saloc_torch.flight.guardian.autopilot import Waypoint, steer
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.others import Others
from saloc_torch.flight.guardian.setpoint_limits import SHORT_FADE, SetpointLimits
from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.flight.link.mocap.feed import PoseFeed
from saloc_torch.flight.link.telemetry import Reading
from saloc_torch.flight.profiles import DroneProfile

BLINDED = "Lighthouse deck sees no base station"
STALE_AFTER = 0.2  # seconds beyond the link's latency
DEAF_AFTER = 0.4  # seconds beyond the round trip
LARGEST_JUMP = 0.3  # m between two readings that their velocities do not explain
LONGEST_TICK = 0.05  # seconds; a longer pause does not move a waypoint further
OFF_THE_GROUND, NEAR_THE_GROUND = 0.02, 0.1  # m
REPEATING = 0.1  # seconds of a repeated request that the drone must have heard, in case some were lost
NOISE_FREE = 25  # readings in a row at a speed of exactly 0, before take-off
SURELY_LIFTS, NUDGE = 1.35, 0.02  # of its weight; and in rad, or of its weight
YAW_GAIN, MAX_YAW_RATE = 2.0, math.radians(90)
MAX_FACING_RATE = math.radians(150)


class Spool(NamedTuple):
    """The last thrust of a lift-off that the drone is known to have had, in N, and when."""

    time: float
    thrust: float


class Pilot:
    def __init__(
        self, name: str, link: Link, profile: DroneProfile, problem: MPCProblem, envelope: Envelope
    ) -> None:
        self.name, self.link, self.problem, self.envelope = name, link, problem, envelope
        self._profile, self._bounds = profile, problem.bounds
        self._bounds[0][3] = 0.0  # the least thrust holds only in the air
        self.compensator = DelayCompensator(problem.model)
        self.engaged = False
        """Until it is set, nothing is sent: some firmware arms itself, and would obey."""
        self.airborne = self.cut = False
        self.is_tracking = False
        """While it is, it keeps above the fence's floor. Otherwise it may touch the ground."""
        self.spool: Spool | None = None
        """Set during a lift-off, while it may or may not be on the ground."""
        self.link_is_failing = False
        self.feed: PoseFeed | None = None
        """Its poses, if they come from motion capture."""
        self.lands_by_itself = True
        """Whether it has a position source that does not pass through the link."""
        self.handed_over = False
        """Whether its firmware has been asked to land it."""
        self.released = False
        """Once it is set, no more setpoints are sent: each would shut out the high-level commander."""
        self.estimate_fault: str | None = None
        """Why the drone's estimate is no longer believed. From then on it flies by dead reckoning."""
        self.reading = link.latest
        """The last reading that was believed."""
        self.fresh: list[Reading] = []
        self.accelerometer = Accelerometer(self.reading)
        self.state = self.reading.state
        """The state (9,) that it will have when this tick's command arrives."""
        self.now, self.dt = self.reading.time, 0.0
        self.ground = float(self.state[2])
        self.heading = 0.0
        """The yaw with which it begins to track."""
        self.other: Array | None = None
        """The position and velocity (6,) of the real drone that it must keep away from."""
        self.partner: Pilot | None = None
        """That drone, if we fly it too."""
        self.others = Others()
        self.command = np.zeros(4)
        self.waypoint: Waypoint | None = None
        self._last_out_of_touch = -math.inf
        self._quiet_readings, self._resting_command = 0, self.command

    @property
    def powered(self) -> bool:
        return self.airborne or self.spool is not None

    @property
    def is_coasting(self) -> bool:
        """Whether its estimate has only the inertial sensors to go on, since its deck is blinded."""
        return self.link.is_blinded and self.feed is None

    @property
    def blind(self) -> bool:
        """Whether its estimate, as against its link, has failed."""
        return bool(self.estimate_fault) or self.link.latest.time - self.reading.time > STALE_AFTER

    @property
    def stale(self) -> bool:
        return self.now - self.reading.time > self.link.latency + STALE_AFTER

    @property
    def deaf(self) -> bool:
        """Whether our packets seem not to arrive."""
        return self.now - self.link.last_heard > 2 * self.link.latency + DEAF_AFTER

    @property
    def is_in_touch(self) -> bool:
        """Whether packets pass both ways, whatever has become of its estimate."""
        return not self.deaf and self.now - self.link.latest.time <= self.link.latency + STALE_AFTER

    @property
    def in_long_fade(self) -> bool:
        """Whether it has been silent or deaf for longer than a fade that is simply ridden out."""
        link = self.link
        silent, unanswered = (
            self.now - link.latest.time - link.latency,
            self.now - link.last_heard - 2 * link.latency,
        )
        return (
            silent > SHORT_FADE or unanswered > 1.5 * SHORT_FADE
        )  # an echo waits behind all that was held up

    @property
    def adrift(self) -> bool:
        """Whether it is in the air, and cannot be steered around another."""
        return self.airborne and (self.handed_over or self.in_long_fade or self.blind)

    def update(self, now: float) -> None:
        """Take in what the drone has reported."""
        out_of_touch = self.stale or self.deaf
        self.now, self.dt = now, min(now - self.now, LONGEST_TICK)
        if out_of_touch:
            self._last_out_of_touch = now
        if self.powered and not self.link.is_converged(self.envelope.limits.max_variance):
            self.estimate_fault = self.estimate_fault or "position estimate is diverging"
        self.fresh = [reading for reading in self.link.receive() if self._accept(reading)]
        self._reckon_height()
        self.state = self.state_at(now + self.link.latency)
        if out_of_touch and not self.stale:
            self.waypoint = None  # the drone may not have followed it

    def state_at(self, time: float) -> Array:
        return (
            self.compensator.state_at(time) if self.airborne and not self.handed_over else self.reading.state
        )

    def send(self, command: Array, facing: bool = False) -> Array:
        """Send a command (4,), or the nearest one that it can survive, and return it as sent."""
        if self.airborne:
            ground = None if self.is_tracking else self.ground
            limits = SetpointLimits(self.state, self.compensator.model, self.problem, self.envelope, ground)
            command = limits.apply(self._clipped(command))
        return self.send_near_ground(command, facing)

    def send_near_ground(self, command: Array, facing: bool = False) -> Array:
        """Send a command with no regard to the fence, as a lift-off and a touchdown need."""
        self.command = command = self._clipped(command)
        if self.cut:
            self.link.emergency_stop()
        elif self.engaged and not self.released:
            roll, pitch, yaw, thrust = command.tolist()
            turn = math.remainder(yaw - self.state[8], math.tau) if self.airborne and not self.stale else 0
            # An MPC that faces its target counts on yaw to follow as fast as roll and pitch do.
            lag = self.compensator.model.attitude_lag
            rate, most = (turn / lag, MAX_FACING_RATE) if facing else (YAW_GAIN * turn, MAX_YAW_RATE)
            yaw_rate = min(max(rate, -most), most)
            self.link.send(roll, pitch, yaw_rate, self._profile.command(thrust))
            self.compensator.commanded(self.now + self.link.latency, command)
        return command

    def level(self, thrust: float = 0.0) -> None:
        self.send_near_ground(np.array([0.0, 0.0, 0.0, thrust]))

    def carry_on(self) -> Waypoint:
        """The waypoint that it is following, or a new one where it is."""
        self.waypoint = self.waypoint or Waypoint(self.state, self.envelope.braking)
        return self.waypoint

    def moving(self, velocity: Array, sinking: float = math.inf) -> Array:
        """The command that eases it towards a velocity."""
        waypoint = self.carry_on()
        waypoint.advance(velocity, self.dt, sinking)
        return steer(self.state, waypoint, self.compensator.model, self.problem.max_tilt)

    def _reckon_height(self) -> None:
        """Have dead reckoning take the height and the climb from the accelerometer."""
        felt = self.accelerometer
        is_recent = self.now + self.link.latency - felt.time < LONGEST_REPLAY / 2
        if self.airborne and felt.time > self.reading.time and is_recent:
            state = self.compensator.state_at(felt.time)
            state[2], state[5] = felt.height, felt.climb
            self.compensator.assume(felt.time, state)

    def _is_frozen(self, state: Array) -> bool:
        """An estimate with no noise repeats in earnest: at a speed of 0, while no command would move it."""
        if not self.powered:
            self._quiet_readings = 0 if state[3:6].any() else self._quiet_readings + 1
        if not self.powered or (state != self.reading.state).any():
            self._resting_command = self.command
            return False
        weight = self.problem.model.mass * GRAVITY
        is_down = state[2] < self.ground + OFF_THE_GROUND
        if is_down and self.spool and self.command[3] > SURELY_LIFTS * weight:
            self.estimate_fault = "estimate stands still at a thrust that should lift it"
            self.spool = self.spool._replace(thrust=weight)  # it may have been climbing unseen
        stays = is_down or np.abs((self.command - self._resting_command) / (1, 1, 1, weight)).max() < NUDGE
        return self._quiet_readings < NOISE_FREE or not stays or bool(state[3:6].any())

    def _clipped(self, command: Array) -> Array:
        if not math.isfinite(command.sum()):
            raise FloatingPointError("The command is not finite.")
        return np.minimum(np.maximum(command, self._bounds[0]), self._bounds[1])

    def _is_believed(self, reading: Reading) -> bool:
        (earlier, before, _), state = self.reading, reading.state
        if not math.isfinite(state.sum()):
            self.estimate_fault = self.estimate_fault or "estimate is not finite"
        elif self._is_frozen(state):
            return False  # which is as stale as no estimate
        elif self.powered:
            gap = abs(reading.time - earlier)
            jump = math.dist(state[:3], before[:3] + gap * (state[3:6] + before[3:6]) / 2)
            if jump > LARGEST_JUMP + gap * (0.5 + gap):
                self.estimate_fault = self.estimate_fault or f"position estimate jumped by {jump:.2f} m"
        return not self.estimate_fault

    def _accept(self, reading: Reading) -> bool:
        if not self._is_believed(reading):
            self.accelerometer.carry_on(reading, self.state)
            return False
        self.reading = reading
        is_aloft = self.airborne and reading.state[2] > self.ground + 2 * OFF_THE_GROUND
        is_telling = is_aloft and not self.is_coasting
        # What it did in a fade, or under its firmware, was not what we commanded.
        obeying = not (self.deaf or self.handed_over) and reading.time > self._last_out_of_touch + STALE_AFTER
        self.compensator.measured(reading.time, reading.state, learn=is_telling and obeying)
        self.accelerometer.follow(reading, learn=is_telling)
        return True
