"""The pursuer's state from its poses and twists, and the checks of that state against itself."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.core.arrays import Array

STATES = ("x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw", "speed", "turn_rate")
OLDEST = 0.25  # seconds; an older pose is no state
# The seconds, and poses, through which a parabola gives the velocity. More at 10 Hz would shake a drone.
FIT_SPAN, FEWEST_FITTED = 0.15, 3
CHECK_PERIOD, FEWEST_CHECKED = 0.1, 5  # seconds, and poses
TWIST_SPAN, TILT_SPAN = 0.5, 2.0  # seconds of motion that each check looks at
CLEARLY = 3.0  # how much better another convention must fit, to be named as the cause
SCATTERS = 8.0  # a drift counts beyond this many times the scatter about it, which no single jump reaches
LEAST_SWERVE = 0.015  # m of the path that the tilt leaves unexplained
LONGEST_MISMATCH = 1.0  # seconds for which a velocity may be wrong with no known cause
TIME, POSITION, QUATERNION, LINEAR, TURN = 0, slice(1, 4), slice(4, 8), slice(8, 11), 11


class Pursuer:
    """What one topic says of it.

    `twist` and `inverted_pitch` are the topic's conventions. When the motion shows one to be wrong, it is
    put right, so that the pursuer can be stopped, and `disagreement` says why.
    """

    def __init__(self, twist: str, inverted_pitch: bool, is_drone: bool) -> None:
        self.twist, self.inverted_pitch, self._is_drone = twist, inverted_pitch, is_drone
        self.has_begun = False
        self.disagreement = ""
        self._is_unusable = False
        self._rows: deque[list[float]] = deque()
        self._checked = self._last_matched = -math.inf

    def add(self, stamp: float, pose: Any, twist: Any = None) -> None:
        """Take a Pose, and a Twist if there is one."""
        rows, turn = self._rows, pose.orientation
        if twist is None:
            self.twist = "none"
        motion = (0.0,) * 4 if self.twist == "none" else (*_xyz(twist.linear), twist.angular.z)
        row = [stamp, *_xyz(pose.position), turn.x, turn.y, turn.z, turn.w, *motion]
        if not (math.isfinite(sum(row)) and math.hypot(*row[QUATERNION]) > 1e-6):
            self.has_begun = True
            return
        if rows and stamp <= rows[-1][TIME]:
            if stamp < rows[-1][TIME]:
                return
            rows.pop()
        if not rows or stamp > rows[-1][TIME] + 2 * OLDEST:
            rows.clear()
            self._last_matched = stamp
        rows.append(row)
        while rows[0][TIME] < stamp - TILT_SPAN:
            rows.popleft()
        self.has_begun |= self.twist != "none" or len(rows) >= FEWEST_FITTED
        if stamp >= self._checked + CHECK_PERIOD:
            self._checked = stamp
            self._check_twist(self._newest(TWIST_SPAN, FEWEST_CHECKED))
            if self._is_drone:
                self._check_tilt(np.array(rows))

    def state(self, now: float, names: Sequence[str]) -> Array:
        """The named `STATES`, with the position moved on to `now`; or NaN if they are not known."""
        has_twist = self.twist != "none"
        rows = self._newest(0.0, 1) if has_twist else self._newest(FIT_SPAN, FEWEST_FITTED)
        if (
            self._is_unusable
            or len(rows) < (1 if has_twist else FEWEST_FITTED)
            or now > rows[-1, TIME] + OLDEST
        ):
            return np.full(len(names), np.nan)
        angles = self._angles(rows)
        attitude = Rotation.from_euler("xyz", angles[-1])
        if has_twist:
            velocity = attitude.apply(rows[-1, LINEAR]) if self.twist == "body" else rows[-1, LINEAR]
            turn_rate = rows[-1, TURN]
        else:
            path = np.column_stack((rows[:, POSITION] - rows[-1, POSITION], np.unwrap(angles[:, 2])))
            slopes = _fit(rows[:, TIME], path, 2)[0][1]
            velocity, turn_rate = slopes[:3], slopes[3]
        position = rows[-1, POSITION] + (now - rows[-1, TIME]) * velocity
        values = (*position, *velocity, *angles[-1], attitude.as_matrix()[:, 0] @ velocity, turn_rate)
        return np.array([values[STATES.index(name)] for name in names])

    def _newest(self, span: float, fewest: int) -> Array:
        rows: list[list[float]] = []
        for row in reversed(self._rows):
            if len(rows) >= fewest and row[TIME] < rows[0][TIME] - span:
                break
            rows.append(row)
        return np.array(rows[::-1])

    def _angles(self, rows: Array) -> Array:
        angles: Array = Rotation.from_quat(rows[:, QUATERNION]).as_euler("xyz")
        return angles * (1, -1, 1) if self.inverted_pitch else angles

    def _check_twist(self, rows: Array) -> None:
        """The position, less the integral of a true velocity, does not drift."""
        if self.twist == "none" or len(rows) < FEWEST_CHECKED:
            return
        times, given = rows[:, TIME], rows[:, LINEAR]
        if (span := times[-1] - times[0]) < TWIST_SPAN / 2:
            return
        turned = Rotation.from_euler("xyz", self._angles(rows)).apply(given)
        drifts, scatters = {}, {}
        for frame, velocity in {"body": turned, "world": given, "none": 0 * given}.items():
            line, scatters[frame] = _fit(times, rows[:, POSITION] - _integral(times, velocity), 1)
            drifts[frame] = float(np.linalg.norm(line[1]))
        other = "world" if self.twist == "body" else "body"
        drift, speed = drifts[self.twist], max(drifts["none"], np.linalg.norm(given, axis=1).mean())
        excess = {frame: drift - SCATTERS * scatter / span for frame, scatter in scatters.items()}
        if excess[other] > 0.1 + 0.3 * speed and drift > CLEARLY * drifts[other]:
            self._blame(f"its twist is in the {other}'s frame, not the {self.twist}'s: give --twist {other}")
            self.twist = other
        elif excess["none"] > 0.2 and not given.any():
            self._blame("its twist is zero while it moves: give --twist none")
            self.twist = "none"
        elif excess[self.twist] < 0.2 + 0.5 * speed:
            self._last_matched = times[-1]
        elif times[-1] > self._last_matched + LONGEST_MISMATCH:
            self._blame(
                f"its velocity is {drift:.2f} m/s from that of its position, in either frame. "
                "If the position is right, give --twist none"
            )
            self._is_unusable = True

    def _check_tilt(self, rows: Array) -> None:
        """A drone accelerates the way it tilts. The parabola that is fitted takes out a steady wind."""
        times = rows[:, TIME]
        if len(rows) < 2 * FEWEST_CHECKED or times[-1] - times[0] < TILT_SPAN / 2:
            return
        angles = self._angles(rows)

        def unexplained(signs: tuple[int, int, int]) -> float:
            upwards = Rotation.from_euler("xyz", angles * signs).apply((0, 0, 1))
            acceleration = GRAVITY * upwards[:, :2] / upwards[:, 2:].clip(min=0.5)
            path = _integral(times, _integral(times, acceleration))
            return _fit(times, rows[:, POSITION][:, :2] - path, 2)[1]

        if (swerve := unexplained((1, 1, 1))) < LEAST_SWERVE:
            return
        if swerve > CLEARLY * unexplained((1, -1, 1)):
            self.inverted_pitch = not self.inverted_pitch
            flag = "--inverted-pitch" if self.inverted_pitch else "--no-inverted-pitch"
            self._blame(f"it accelerates against its pitch, whose sign must be inverted: give {flag}")
        elif swerve > CLEARLY * min(unexplained((-1, 1, 1)), unexplained((-1, -1, 1))):
            self._blame("it accelerates against its tilt. Its axes must be x forward, y left and z up")
            self._is_unusable = True

    def _blame(self, cause: str) -> None:
        self.disagreement = self.disagreement or cause


def _xyz(vector: Any) -> tuple[float, float, float]:
    return vector.x, vector.y, vector.z


def _integral(times: Array, values: Array) -> Array:
    steps = np.diff(times)[:, None] * (values[1:] + values[:-1]) / 2
    return np.vstack((np.zeros_like(values[:1]), steps.cumsum(0)))


def _fit(times: Array, values: Array, degree: int) -> tuple[Array, float]:
    """A polynomial's coefficients about the last time, lowest first, and the RMS distance from it."""
    powers, values = np.vander(times - times[-1], degree + 1, increasing=True), values - values[-1]
    coefficients = np.linalg.lstsq(powers, values)[0]
    return coefficients, math.sqrt(np.square(values - powers @ coefficients).sum(1).mean())
