"""The steps of a flight around the tracking. Each sends one command, then yields until the next tick."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.flight.guardian.ending import EndFlight
from saloc_torch.flight.guardian.envelope import capped
from saloc_torch.flight.guardian.pilot import OFF_THE_GROUND, Pilot
from saloc_torch.flight.link.status import Status

Manoeuvre = Iterator[None]

CRUISE = 0.6  # m/s
SPOOL_START, SPOOL_RATE = 0.5, 0.5  # of the expected weight, and per second
LIFT_OFF_DELAY = 0.33  # seconds of spooling between carrying the weight and being off the ground
ARRIVED, ALIGNED, LONGEST_SETTLING = 0.04, math.radians(5), 3.0
DESCENT, TOUCHDOWN = 0.5, 0.2  # m/s
LONGEST_WAIT = 4.0  # seconds that a landing waits to be still and clear of the other drone
DEEPEST = 1.5  # m below the take-off point; an estimate that sinks further is wrong
BLOCKED = 0.35  # m that the waypoint may sink below a drone that has met something


def seconds(pilot: Pilot, duration: float) -> Iterator[float]:
    """The time that has passed, once a tick, for this long."""
    start = pilot.now
    while pilot.now - start < duration:
        yield pilot.now - start


def wait(pilot: Pilot) -> Manoeuvre:
    """Hover, or stand, for ever."""
    while True:
        if pilot.airborne:
            pilot.send(pilot.moving(np.zeros(3)))
        else:
            pilot.level()
        yield


def arm(pilot: Pilot) -> Manoeuvre:
    """Arm, and open the thrust lock with enough zero setpoints for some to be lost."""
    pilot.engaged, pilot.ground = True, float(pilot.state[2])
    for tick, elapsed in enumerate(seconds(pilot, 4.0)):
        if tick >= 10 and elapsed > 0.2 and Status.CAN_FLY in pilot.link.health.status:
            return
        if tick % 10 == 0:
            pilot.link.request_arming(True)
        pilot.level()
        yield
    raise EndFlight(f"The {pilot.name} did not arm.")


def lift_off(pilot: Pilot) -> Manoeuvre:
    """Raise the thrust until the drone leaves the ground, which also weighs it."""
    model, most = pilot.problem.model, pilot.problem.max_thrust
    weight, share = model.mass * GRAVITY, SPOOL_START
    while pilot.stale or pilot.state[2] < pilot.ground + OFF_THE_GROUND or pilot.state[5] < 0.05:
        if (share - SPOOL_RATE) * weight > most:
            raise EndFlight(f"The {pilot.name} did not lift off at full thrust.")
        share = SPOOL_START if pilot.stale or pilot.deaf else share + SPOOL_RATE * pilot.dt
        pilot.level(share * weight)
        yield
    share -= SPOOL_RATE * (LIFT_OFF_DELAY + 2 * pilot.link.latency)
    pilot.reckoner.relearn(replace(model, mass=model.mass * max(share, SPOOL_START)))
    pilot.airborne = True


def move_to(pilot: Pilot, goal: Array, settle: bool = False) -> Manoeuvre:
    """Fly straight to `goal`. To settle is to wait there, for a while, until it is close and faces +x."""
    speed = min(CRUISE, 0.8 * pilot.envelope.limits.max_speed)

    def step() -> None:
        velocity = np.zeros(3) if pilot.stale else pilot.carry_on().velocity_towards(goal, speed)
        pilot.send(pilot.moving(velocity))

    while math.dist(pilot.carry_on().position, goal) > ARRIVED:
        step()
        yield
    for _ in seconds(pilot, LONGEST_SETTLING * settle):
        if math.dist(pilot.state[:3], goal) < ARRIVED / 2 and abs(pilot.state[8]) < ALIGNED:
            return
        step()
        yield


def land(pilot: Pilot) -> Manoeuvre:
    """Stop, step aside from a drone below, descend, and shut down."""
    if pilot.airborne:
        for _ in _descend(pilot):
            if pilot.cut:
                break
            yield
    pilot.airborne = False
    if pilot.engaged:
        yield from _shut_down(pilot)


def _descend(pilot: Pilot) -> Manoeuvre:
    pilot.waypoint = pilot.waypoint if pilot.stale else None
    envelope, waypoint, start = pilot.envelope, pilot.carry_on(), pilot.now
    stop = waypoint.position + waypoint.velocity * math.hypot(*waypoint.velocity) / (2 * envelope.braking)
    spot = stop[:2].clip(envelope.low[:2], envelope.high[:2])
    if pilot.state[2] < envelope.low[2] and envelope.encloses(stop, floor=False):
        spot = stop[:2]  # too low to go anywhere else
    while not _is_down(pilot):
        waypoint, other = pilot.carry_on(), pilot.other
        ready = math.hypot(*waypoint.velocity[:2]) < 1.1 * CRUISE
        if other is not None and other[2] < pilot.state[2]:
            spot = envelope.landing_spot(spot, other)
            ready = ready and math.dist(pilot.state[:2], other[:2]) > 0.8 * envelope.clearance
        # Dead reckoning drifts with time, so a blind descent does not slow down.
        height = pilot.state[2] - pilot.ground
        rate = DESCENT if pilot.stale else min(max(1.5 * height, TOUCHDOWN), DESCENT)
        sinking = ready or pilot.now - start > LONGEST_WAIT
        sideways = capped(2 * (spot - waypoint.position[:2]), CRUISE)
        pilot.send(pilot.moving(np.append(sideways, -rate * sinking)))
        yield
    yield from _fade(pilot)


def _is_down(pilot: Pilot) -> bool:
    _, _, z, _, _, climb = pilot.state[:6]
    if pilot.stale or z < pilot.ground - DEEPEST:
        return z < pilot.ground
    return climb > -0.1 and (z < pilot.ground + OFF_THE_GROUND or pilot.carry_on().position[2] < z - BLOCKED)


def _fade(pilot: Pilot) -> Manoeuvre:
    """Take the thrust away. If the drone may still be in the air, do it slowly enough to bring it down."""
    surely_down = not pilot.stale and abs(pilot.state[2] - pilot.ground) < 5 * OFF_THE_GROUND
    first, last, duration = (0.8, 0.3, 0.2) if surely_down else (0.97, 0.8, 2.0)
    weight, pilot.airborne = pilot.reckoner.model.mass * GRAVITY, False
    for elapsed in seconds(pilot, duration):
        pilot.level(weight * (first + (last - first) * elapsed / duration))
        yield


def _shut_down(pilot: Pilot) -> Manoeuvre:
    # The firmware counts a drone as flying for 2 s after its last thrust. If setpoints stop within that
    # time, or older firmware is disarmed, it locks itself until it is restarted.
    for elapsed in seconds(pilot, 3.0):
        pilot.level()
        yield
        if elapsed > 0.3 and Status.FLYING not in pilot.link.health.status:
            break
    for tick, _ in enumerate(seconds(pilot, 1.0)):
        if tick % 5 == 0:
            pilot.link.request_arming(False)
        pilot.level()
        yield
        if Status.AUTO_ARMED in (status := pilot.link.health.status) or Status.ARMED not in status:
            break
