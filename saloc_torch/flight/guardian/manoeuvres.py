"""The steps of a flight before the tracking. Each sends one command, then yields until the next tick."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.core.arrays import Array
from saloc_torch.flight.guardian.autopilot import SAFE_SINKING
from saloc_torch.flight.guardian.messages import EndFlight
from saloc_torch.flight.guardian.pilot import OFF_THE_GROUND, REPEATING, STALE_AFTER, Pilot, Spool
from saloc_torch.flight.link.telemetry import Status

Manoeuvre = Iterator[None]

CRUISE = 0.6  # m/s
SPOOL_START, SPOOL_RATE = 0.5, 0.5  # of the expected weight, and per second
LIFT_OFF_DELAY = 0.33  # seconds of spooling between carrying the weight and being off the ground
EASED = 0.85  # of a thrust that may just have lifted the drone; it sets it down gently
LONGEST_ARMING, ARMING_TICKS = 4.0, 10  # seconds; and ticks between requests, and of zero thrust at least
RISING = 0.05  # m/s
SHORTEST_EASING, LEAST_CLIMB_TIME = 0.3, 0.1  # seconds: for a lift-off to show; and over which it is weighed
MOVING_SHARE, PURSUING_SHARE = 0.8, 0.7  # of the speed limit
OVERSHOOT = 0.1  # m that a climb may pass its goal rather than brake hard
PLANNED_BRAKING, ALLOWED_BRAKING = 0.75 * SAFE_SINKING, 1.2 * SAFE_SINKING  # m/s², at the top of a climb
ARRIVED, ALIGNED, LONGEST_SETTLING = 0.04, math.radians(5), 3.0
CAUGHT_UP, LOOK_AHEAD, LONGEST_PURSUIT = 0.1, 0.5, 8.0  # m, seconds and seconds
LONGEST_FADE = 2.5  # seconds; by then the firmware has stopped the motors, if it heard nothing


def seconds(pilot: Pilot, duration: float) -> Iterator[float]:
    """The time that has passed, once a tick, for this long."""
    start = pilot.now
    while pilot.now - start < duration:
        yield pilot.now - start


def wait(pilot: Pilot) -> None:
    """Hover, or stand, for this tick."""
    if pilot.airborne:
        pilot.send(pilot.moving(np.zeros(3)))
    else:
        pilot.level()


def arm(pilot: Pilot) -> Manoeuvre:
    """Arm, and open the thrust lock with enough zero setpoints for some to be lost."""
    pilot.engaged, began = True, pilot.now
    for tick, _ in enumerate(seconds(pilot, LONGEST_ARMING)):
        if (
            tick >= ARMING_TICKS
            and pilot.link.last_heard > began + REPEATING
            and Status.CAN_FLY in pilot.link.health.status
        ):
            return
        if tick % ARMING_TICKS == 0:
            pilot.link.request_arming(True)
        pilot.level()
        yield
    raise EndFlight(f"The {pilot.name} did not arm.")


def lift_off(pilot: Pilot) -> Manoeuvre:
    """Raise the thrust until the drone leaves the ground, which also weighs it."""
    weight, pilot.ground = pilot.problem.model.mass * GRAVITY, float(pilot.state[2])
    start, rate = SPOOL_START * weight, SPOOL_RATE * weight
    thrust = start
    while not pilot.airborne:
        known = min(pilot.link.last_heard, pilot.reading.time)
        if pilot.now - known > 2 * pilot.link.latency + STALE_AFTER:
            yield from ease_off(pilot)
            thrust = start
            wait(pilot)
        elif pilot.state[2] > pilot.ground + OFF_THE_GROUND and pilot.state[5] > RISING:
            take_to_the_air(pilot, weight_at_lift_off(pilot, thrust))
            return
        elif thrust - rate > pilot.problem.max_thrust:
            raise EndFlight(f"The {pilot.name} did not lift off at full thrust.")
        else:
            thrust += rate * pilot.dt
            pilot.spool = Spool(known, min(thrust - rate * (pilot.now - known), pilot.problem.max_thrust))
            pilot.level(thrust)
        yield


def weight_at_lift_off(pilot: Pilot, thrust: float) -> float:
    """The weight of a drone that is first known to be off the ground at this thrust."""
    expected = pilot.problem.model.mass * GRAVITY
    return max(
        thrust - SPOOL_RATE * expected * (LIFT_OFF_DELAY + 2 * pilot.link.latency), SPOOL_START * expected
    )


def ease_off(pilot: Pilot) -> Manoeuvre:
    """Break off a lift-off, and find out whether the drone has left the ground meanwhile."""
    if (spool := pilot.spool) is None:
        return
    began = pilot.now
    for elapsed in seconds(pilot, LONGEST_FADE):
        if not pilot.stale and pilot.state[2] > pilot.ground + 2 * OFF_THE_GROUND:
            climb = max(pilot.state[5], 0) / (pilot.reading.time - spool.time + LEAST_CLIMB_TIME)
            take_to_the_air(pilot, spool.thrust / (1 + climb / GRAVITY))
            return
        if elapsed > SHORTEST_EASING and not pilot.stale and pilot.link.last_heard > began + REPEATING:
            break
        pilot.level(EASED * spool.thrust)
        yield
    pilot.spool = None


def take_to_the_air(pilot: Pilot, weight: float) -> None:
    pilot.compensator.relearn(replace(pilot.problem.model, mass=weight / GRAVITY))
    pilot.airborne, pilot.spool = True, None


def move_to(pilot: Pilot, goal: Array, settle: bool = False) -> Manoeuvre:
    """Fly straight to `goal`, turning to its heading. To settle is to wait there until it is close."""
    speed = min(CRUISE, MOVING_SHARE * pilot.envelope.limits.max_speed)

    def step() -> None:
        waypoint = pilot.carry_on()
        waypoint.yaw = pilot.heading
        velocity, left = waypoint.velocity_towards(goal, speed), max(goal[2] - waypoint.position[2], 0)
        velocity[2] = min(velocity[2], math.sqrt(2 * PLANNED_BRAKING * left))
        sinking = max(ALLOWED_BRAKING, max(waypoint.velocity[2], 0) ** 2 / (2 * (left + OVERSHOOT)))
        pilot.send(pilot.moving(np.zeros(3) if pilot.stale else velocity, sinking))

    while math.dist(pilot.carry_on().position, goal) > ARRIVED:
        step()
        yield
    for _ in seconds(pilot, LONGEST_SETTLING * settle):
        if math.dist(pilot.state[:3], goal) < ARRIVED / 2 and _is_aligned(pilot):
            return
        step()
        yield


def catch_up(pilot: Pilot, place: Callable[[Array], Array]) -> Manoeuvre:
    """Fly to its `place` by a real target, which need not wait for it, and turn to its heading."""
    envelope = pilot.envelope
    for _ in seconds(pilot, LONGEST_PURSUIT):
        assert pilot.other is not None
        waypoint, goal = pilot.carry_on(), place(pilot.other[:3])
        within = envelope.inside(goal)
        if math.dist(pilot.state[:3], within) < CAUGHT_UP and _is_aligned(pilot):
            return
        waypoint.yaw, ahead = pilot.heading, envelope.inside(goal + LOOK_AHEAD * pilot.other[3:])
        velocity = waypoint.velocity_towards(
            ahead, min(2 * CRUISE, PURSUING_SHARE * envelope.limits.max_speed)
        )
        pilot.send(pilot.moving(np.zeros(3) if pilot.stale else velocity))
        yield


def _is_aligned(pilot: Pilot) -> bool:
    return abs(math.remainder(pilot.state[8] - pilot.heading, math.tau)) < ALIGNED


def take_off(pilot: Pilot, height: float) -> Manoeuvre:
    if not pilot.airborne:
        yield from lift_off(pilot)
    yield from move_to(pilot, np.append(pilot.state[:2], height))
