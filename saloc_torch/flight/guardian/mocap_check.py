"""A lift-off that proves the motion capture right, while a mistake in it can still do no harm.

On the ground, a drone cannot tell its own rigid body from another, nor where that body's nose points.
"""

import cmath
import math

import numpy as np

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.flight.guardian.manoeuvres import (
    Manoeuvre,
    lift_off,
    seconds,
    take_to_the_air,
    weight_at_lift_off,
)
from saloc_torch.flight.guardian.messages import EndFlight
from saloc_torch.flight.guardian.pilot import OFF_THE_GROUND, Pilot
from saloc_torch.flight.guardian.supervisor import Supervisor
from saloc_torch.flight.link.mocap.body import Pose
from saloc_torch.flight.link.mocap.feed import PoseFeed
from saloc_torch.flight.link.telemetry import Reading

UNSEEN_CLIMB = 0.12  # m/s that the drone feels and the cameras do not see
SETTING_DOWN, SETTING_DOWN_TIME = (0.92, 0.75), 1.5  # shares of its weight, first and last; and seconds
HEIGHT, SPEED = 0.12, 0.25  # m and m/s
ROCKING, ROCKING_TIME, SETTLING_TIME = math.radians(7), 0.8, 0.16  # it sways by 4 cm
ATTEMPTS, LONGEST_SETTING_DOWN = 3, 2.0  # and seconds
LEAST_TILT, LEAST_MATCH, LEAST_READINGS = math.radians(1.5), 0.7, 20
HEADING_TOLERANCE = math.radians(20)


def prove_motion_capture(supervisor: Supervisor) -> None:
    """One drone at a time, or two whose bodies are swapped would each vouch for the other."""
    for pilot in supervisor.pilots:
        if feed := pilot.feed:
            supervisor.perform(
                *(_lift_off(pilot, feed) if each is pilot else iter(()) for each in supervisor.pilots)
            )


def _lift_off(pilot: Pilot, feed: PoseFeed) -> Manoeuvre:
    """Leaves the drone hovering just off the ground; or sets it down, and raises with the mistake."""
    name = feed.body.name
    moves = _Moves(feed.stream.in_view | {name: feed.body.poses[-1]})
    for _ in lift_off(pilot):
        yield
        moves.add(feed.stream.in_view)
        if _unseen_climb(pilot, feed) > UNSEEN_CLIMB or moves.axes.get(name) == "y":
            break
    weight = _weight(pilot) if pilot.airborne else weight_at_lift_off(pilot, pilot.command[3])
    if moves.axes.get(name) != "z":
        for _ in _set_down(pilot, weight):
            yield
            moves.add(feed.stream.in_view)
            if moves.axes.get(name) == "z":
                take_to_the_air(pilot, weight)  # the cameras were only late
                break
        else:
            raise EndFlight(
                f"The {pilot.name} lifted off, but {name} did not rise. {_cause(feed, moves, pilot.now)}."
            )
    elif not pilot.airborne:
        take_to_the_air(pilot, weight)
    yield from _prove_heading(pilot, feed)


def _weight(pilot: Pilot) -> float:
    return pilot.compensator.model.mass * GRAVITY


def _set_down(pilot: Pilot, weight: float) -> Manoeuvre:
    """With too little thrust to stay up, since nothing says how high it is."""
    pilot.airborne, pilot.spool = False, None
    for elapsed in seconds(pilot, SETTING_DOWN_TIME):
        pilot.level(weight * np.interp(elapsed, (0, SETTING_DOWN_TIME), SETTING_DOWN))
        yield


class _Moves:
    """Which way each body first left its resting place. Later, a drift to the side could pass for a climb."""

    def __init__(self, resting: dict[str, Pose]) -> None:
        self._resting = resting
        self.axes: dict[str, str] = {}

    def add(self, poses: dict[str, Pose]) -> None:
        for name in (poses.keys() & self._resting) - self.axes.keys():
            _, y, z = poses[name].position - self._resting[name].position
            if max(abs(y), z) > OFF_THE_GROUND:
                self.axes[name] = "z" if z > abs(y) else "y"


def _unseen_climb(pilot: Pilot, feed: PoseFeed) -> float:
    """How much faster the drone feels that it climbs than the cameras see, while both report."""
    is_watched = feed.body.age(pilot.now) < feed.stream.settings.latency + 0.05 and not pilot.stale
    return pilot.reading.state[5] - feed.body.velocity[2] if is_watched else 0.0


def _cause(feed: PoseFeed, moves: _Moves, now: float) -> str:
    if trouble := feed.trouble(now):
        return f"Its {trouble}"
    if feed.body.name in moves.axes:
        return feed.stream.wrong_axis
    if risen := [name for name, axis in moves.axes.items() if axis == "z"]:
        return f"{risen[0]} did, so the rigid bodies seem to be swapped"
    return "That rigid body is frozen, or is something else"


def _prove_heading(pilot: Pilot, feed: PoseFeed) -> Manoeuvre:
    """Rock to the right and left, and see which way the cameras say that it did."""
    error, name, weight = None, feed.body.name, _weight(pilot)
    for _ in range(ATTEMPTS):
        readings: list[Reading] = []
        for elapsed in seconds(pilot, ROCKING_TIME + SETTLING_TIME):
            roll = ROCKING * math.cos(math.tau * elapsed / ROCKING_TIME) * (elapsed < ROCKING_TIME)
            _keep_height(pilot, pilot.ground + HEIGHT, roll)
            yield
            readings += pilot.fresh
            if abs(_unseen_climb(pilot, feed)) > 2.5 * UNSEEN_CLIMB:
                yield from _set_down(pilot, weight)
                raise EndFlight(
                    f"The {pilot.name} does not climb as {name} does. Check --mocap.up and --mocap.body."
                )
        if (error := heading_error(readings, feed)) is not None:
            break
    if error is not None and abs(error) < HEADING_TOLERANCE:
        pilot.waypoint = None
        return
    for _ in seconds(pilot, LONGEST_SETTING_DOWN):
        if pilot.state[2] < pilot.ground + OFF_THE_GROUND / 2:
            pilot.airborne = False
            break
        _keep_height(pilot, pilot.ground - HEIGHT, 0.0)
        yield
    if error is None:
        raise EndFlight(f"The {pilot.name} rocked to check its heading, but {name} was not seen to rock.")
    side = "left" if error > 0 else "right"
    raise EndFlight(
        f"The rigid body {name} points {abs(math.degrees(error)):.0f}° to the {side} "
        f"of the {pilot.name}'s nose. Stand the drone facing +x, and define the body again."
    )


def _keep_height(pilot: Pilot, height: float, roll: float) -> None:
    """With no steering to the side, which a wrong heading would turn into a flight away."""
    waypoint = pilot.carry_on()
    waypoint.position[:2] = pilot.state[:2]
    command = pilot.moving(waypoint.velocity_towards(np.append(pilot.state[:2], height), SPEED))
    pilot.send_near_ground(np.array([roll, 0.0, *command[2:]]))


def heading_error(readings: list[Reading], feed: PoseFeed) -> float | None:
    """The angle from the tilts that the cameras saw to those that the drone felt, if the two match at all."""
    poses = list(feed.body.poses)
    times = np.array([pose.time for pose in poses])
    pairs = [(reading, poses[np.abs(times - reading.time).argmin()]) for reading in readings]
    tilts = np.array(
        [
            (complex(*r.state[6:8]), complex(*pose.attitude[:2]))
            for r, pose in pairs
            if abs(pose.time - r.time) < 0.03
        ]
    )
    if len(tilts) < LEAST_READINGS:
        return None
    felt, seen = (tilts - tilts.mean(axis=0)).T
    overlap = np.vdot(seen, felt) / len(tilts)
    if min(felt.std(), seen.std()) < LEAST_TILT or abs(overlap) < LEAST_MATCH * felt.std() * seen.std():
        return None
    return cmath.phase(overlap)
