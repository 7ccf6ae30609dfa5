"""Bringing a drone down: by our own setpoints, or by its firmware when the link is failing."""

import itertools
import math

import numpy as np

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.flight.guardian.autopilot import SAFE_SINKING
from saloc_torch.flight.guardian.envelope import KeepOut, capped
from saloc_torch.flight.guardian.manoeuvres import CRUISE, LONGEST_FADE, Manoeuvre, ease_off, seconds
from saloc_torch.flight.guardian.pilot import NEAR_THE_GROUND, OFF_THE_GROUND, REPEATING, Pilot
from saloc_torch.flight.link.telemetry import Status

# The descent
DESCENT, TOUCHDOWN = 0.45, 0.2  # m/s
FLARE_RATE, SIDESTEP_RATE = 1.5, 2.0  # 1/s: the speed down for a height, and sideways for a distance
STEADY_SPEED = 1.1 * CRUISE  # m/s sideways, above which it does not descend
STILL = 0.1  # m/s, up or down
LOW = 0.3  # m, from which it goes lower only if it is slow, and clear of a drone above
SKIMMING = 0.15  # m; a drone below this has no room to manoeuvre
LONGEST_WAIT = 4.0  # seconds that a landing waits to be still and clear of the other drone
FORESIGHT = 4.0  # seconds of a moving target's way that a landing keeps clear of
BLIND_NUDGE = 0.1  # m from the other drone towards the middle of the room, which picks the side to step to
SLIDING, GO_AROUND = 0.15, 0.4  # m/s: sideways and unbidden, near the floor; and the climb that answers it
LONGEST_GO_AROUND = 2.0  # seconds
SLACK = 12.0  # seconds beyond the slowest descent, after which a landing goes on by dead reckoning

# The touchdown
DEEPEST = 1.5  # m below the take-off point; an estimate that sinks further is wrong
BLOCKED = 0.35  # m that the waypoint may sink below a drone that has met something
# Taking the thrust away: the first and last share of the weight, and the seconds between them.
QUICKLY = 0.8, 0.3, 0.2  # from a drone that is seen on the floor
PROBING = 0.9, 0.5, 0.6  # from one whose accelerometer would show a fall; it outlasts an unnoticed deafness
WARILY = 0.97, 0.8, 2.0  # from one that tells nothing
# A probe that finds no floor shows that the drone is higher than was reckoned, and sinks more slowly.
HIGHER, SLOWER = 0.15, 0.04  # m and m/s
MOST_PROBES = 20  # after which it must be a rattling accelerometer that keeps the drone from resting

# The firmware's landing. It stops the motors when its plan ends, wherever the drone is. So the plan ends
# under the floor, and is timed for the greatest height that a drone out of touch may have reached.
UNDER_THE_FLOOR, UNSEEN_CLIMB, OVER_THE_FENCE = 0.15, 2.5, 0.5  # m
PLAN_PACE, SHORTEST_PLAN = 3.0, 3.0  # s/m, which peaks at 0.73 m/s; and seconds
WATCHDOG = 2.0  # seconds without a setpoint after which the firmware stops the motors
HEAD_START = 0.15  # seconds of requests for a plan, in case some are lost, before it is let to act
MOST_UNANSWERED = 5  # pings that the firmware may echo without having accepted the plan

# The shutdown, in seconds. The firmware counts a drone as flying for 2 s after its last thrust. If setpoints
# stop within that time, or older firmware is disarmed, it locks itself until it is restarted.
COUNTED_AS_FLYING = 2.2
FRESH_STATUS = 0.3  # after which a report shows what our setpoints did
LAST_CALL = 0.5  # for which a drone that has long been silent is told to disarm


def land(pilot: Pilot) -> Manoeuvre:
    """Stop, step aside from the other drone, descend, and shut down."""
    pilot.is_tracking = False
    deadline = pilot.now + SLACK + abs(pilot.state[2] - pilot.ground) / TOUCHDOWN
    for _ in itertools.takewhile(lambda _: not pilot.cut, _come_down(pilot)):
        if pilot.now > deadline and not pilot.handed_over:
            pilot.estimate_fault = pilot.estimate_fault or "estimate does not show it landing"
        yield
    pilot.airborne, pilot.spool = False, None
    if pilot.engaged:
        yield from _shut_down(pilot)


def _come_down(pilot: Pilot) -> Manoeuvre:
    yield from ease_off(pilot)
    attempts = itertools.count()
    while pilot.airborne:
        yield from _descend(pilot)
        if _should_hand_over(pilot):
            yield from _hand_over(pilot)
        else:
            yield from _take_thrust_away(pilot, may_probe=next(attempts) < MOST_PROBES)


def _descend(pilot: Pilot) -> Manoeuvre:
    """Until the drone is down, or its firmware should take over."""
    pilot.waypoint = pilot.waypoint if pilot.stale else None
    envelope, waypoint, start = pilot.envelope, pilot.carry_on(), pilot.now
    stop = waypoint.position + waypoint.velocity * math.hypot(*waypoint.velocity) / (2 * envelope.braking)
    spot = stop[:2].clip(envelope.low[:2], envelope.high[:2])
    if pilot.state[2] < envelope.low[2] and envelope.encloses(stop, floor=False):
        spot = stop[:2]  # too low to go anywhere else
    elif pilot.blind and pilot.other is not None and math.dist(spot, pilot.other[:2]) < envelope.clearance:
        # A blind step aside overshoots, so it is taken towards the middle of the room.
        spot = pilot.other[:2] + capped((envelope.low + envelope.high)[:2] / 2 - pilot.other[:2], BLIND_NUDGE)
    patience = LONGEST_GO_AROUND
    while (goes_around := patience > 0 and _is_sliding(pilot)) or not _is_down(pilot):
        waypoint, height = pilot.carry_on(), pilot.state[2] - pilot.ground
        if goes_around:
            waypoint.velocity[2], patience = GO_AROUND, patience - pilot.dt
        keep_outs, overdue = _keep_outs(pilot), pilot.now - start > LONGEST_WAIT
        spot = envelope.landing_spot(spot, keep_outs)
        in_the_way = [each for each in keep_outs if each.covers(pilot.state)]
        # The firmware lands straight down.
        if _should_hand_over(pilot) and (
            overdue or not any(each.is_below and not each.yields for each in in_the_way)
        ):
            return
        is_clear = not any(each.is_below or height < LOW for each in in_the_way)
        speed = math.hypot(*waypoint.velocity[:2]), math.hypot(*pilot.state[3:5]) * (height < LOW)
        sinking = overdue or (is_clear and max(speed) < STEADY_SPEED)
        # Dead reckoning drifts with time, so a blind descent is quick, and does not slow down.
        rate = DESCENT if pilot.stale else min(max(FLARE_RATE * height, TOUCHDOWN), DESCENT)
        is_urgent = pilot.blind or waypoint.velocity[2] > STILL
        sideways = capped(SIDESTEP_RATE * (spot - waypoint.position[:2]), CRUISE)
        pilot.send(
            pilot.moving(np.append(sideways, -rate * sinking), math.inf if is_urgent else SAFE_SINKING)
        )
        yield


def _keep_outs(pilot: Pilot) -> list[KeepOut]:
    """The obstacles and bodies it could come down on, and the other drone if that is below it or adrift."""
    keep_outs = pilot.envelope.obstacles_under(pilot.state[2])
    for body in pilot.others.under(pilot.state[2]):
        travel = body[3:5] * FORESIGHT * (pilot.state[2] > pilot.ground + LOW)
        keep_outs.append(KeepOut(body[:2], pilot.envelope.clearance, travel=travel))
    if (other := pilot.other) is not None:
        is_below, partner = bool(other[2] < pilot.state[2]), pilot.partner
        if is_below or (partner and partner.adrift):
            yields = bool(
                partner
                and partner.airborne
                and not partner.adrift
                and partner.state[2] > partner.ground + SKIMMING
            )
            # A drone that we fly is stopping too. Near the floor, a swerve would only tip this one over.
            travel = other[3:5] * FORESIGHT * (not partner and pilot.state[2] > pilot.ground + LOW)
            keep_outs.append(KeepOut(other[:2], pilot.envelope.clearance, is_below, yields, travel))
    return keep_outs


def _is_sliding(pilot: Pilot) -> bool:
    """Whether a gust carries it along just above the floor, where touching down would tip it over."""
    is_low = not pilot.stale and pilot.state[2] < pilot.ground + SKIMMING
    return is_low and math.dist(pilot.state[3:5], pilot.carry_on().velocity[:2]) > SLIDING


def _is_down(pilot: Pilot) -> bool:
    _, _, z, _, _, climb = pilot.state[:6]
    is_blocked = pilot.carry_on().position[2] < z - BLOCKED
    if pilot.stale or z < pilot.ground - DEEPEST:
        return z < pilot.ground or (is_blocked and pilot.is_in_touch)
    return abs(climb) < STILL and (z < pilot.ground + OFF_THE_GROUND or is_blocked)


def _take_thrust_away(pilot: Pilot, may_probe: bool) -> Manoeuvre:
    """If the drone may still be in the air, stop as soon as it is felt to fall, or the link comes or goes."""
    surely_down = not pilot.stale and abs(pilot.state[2] - pilot.ground) < NEAR_THE_GROUND
    is_probing = may_probe and pilot.is_in_touch and not surely_down
    first, last, duration = QUICKLY if surely_down else PROBING if is_probing else WARILY
    weight, pilot.airborne = pilot.compensator.model.mass * GRAVITY, not surely_down
    for elapsed in seconds(pilot, duration):
        pilot.level(weight * (first + (last - first) * elapsed / duration))
        yield
        if pilot.airborne and (_should_hand_over(pilot) or (may_probe and pilot.is_in_touch != is_probing)):
            return
        if is_probing and (felt := pilot.accelerometer).is_falling:
            pilot.estimate_fault = pilot.estimate_fault or "estimate has it at rest while it falls"
            felt.height, felt.climb = max(felt.height, pilot.ground) + HIGHER, felt.climb + SLOWER
            pilot.level(weight)
            yield
            pilot.waypoint = None
            return
    pilot.airborne = False


def _should_hand_over(pilot: Pilot) -> bool:
    seen_down = not pilot.stale and pilot.reading.state[2] < pilot.ground + OFF_THE_GROUND
    has_position = not (pilot.blind or pilot.is_coasting)
    return pilot.link_is_failing and pilot.lands_by_itself and has_position and not seen_down


def _hand_over(pilot: Pilot) -> Manoeuvre:
    """Leave the landing to the firmware. Take it back if that refuses, or loses its position."""
    link, began, height = pilot.link, pilot.now, pilot.reading.state[2]
    if pilot.stale or pilot.deaf:
        height = max(height, min(height + UNSEEN_CLIMB, pilot.envelope.fence[1][2] + OVER_THE_FENCE))
    goal = pilot.ground - UNDER_THE_FLOOR
    duration = max(PLAN_PACE * (height - goal), SHORTEST_PLAN)
    pilot.handed_over, pilot.command = True, np.full(4, np.nan)
    heard, unanswered = link.last_heard, 0
    for elapsed in seconds(pilot, WATCHDOG + duration):
        if elapsed < WATCHDOG and not link.landing_accepted:
            link.request_landing(goal, duration)
        if elapsed < WATCHDOG and (link.landing_accepted or elapsed > HEAD_START):
            link.release()
        yield
        _, _, z, _, _, climb = pilot.reading.state[:6]
        if not pilot.stale and z < pilot.ground + OFF_THE_GROUND and abs(climb) < STILL:
            break
        unanswered += link.last_heard > max(heard, began) and not link.landing_accepted
        heard = link.last_heard
        if pilot.blind or pilot.is_coasting or unanswered > MOST_UNANSWERED:
            pilot.handed_over = pilot.lands_by_itself = False
            pilot.waypoint = None
            return
    pilot.airborne = False


def _shut_down(pilot: Pilot) -> Manoeuvre:
    """Stop the motors, and leave the drone to the next program, armed only if it arms itself."""
    link, began = pilot.link, pilot.now
    for _ in seconds(pilot, COUNTED_AS_FLYING + LONGEST_FADE):
        pilot.level()
        yield
        if link.last_report > began + FRESH_STATUS and Status.FLYING not in link.health.status:
            break
    patience = LAST_CALL if pilot.now - link.last_report > LONGEST_FADE else LONGEST_FADE
    began, pilot.released = pilot.now, True
    for _ in seconds(pilot, patience):
        if pilot.cut:
            link.emergency_stop()
        else:
            # One that arms itself would do so at once, and a repeated request would then undo that for good.
            if Status.AUTO_ARMED not in link.health.status:
                link.request_arming(False)
            link.release()  # or the next program's high-level commands would be ignored
        yield
        disarmed = Status.AUTO_ARMED in (status := link.health.status) or Status.ARMED not in status
        if disarmed and link.last_heard > began + REPEATING:
            break
