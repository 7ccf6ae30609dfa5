"""What must be true before the motors may start: of the path, the firmware, the drones and the target."""

import math
import re
from collections import deque
from collections.abc import Sequence

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.messages import EndFlight
from saloc_torch.flight.guardian.pilot import BLINDED, Pilot
from saloc_torch.flight.guardian.reports import shown
from saloc_torch.flight.guardian.target import RealTarget
from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.flight.link.telemetry import Status
from saloc_torch.flight.profiles import DroneProfile, release_of
from saloc_torch.flight.safety import FENCE_MARGIN

STEADY_TICKS, LONGEST_WAIT = 50, 10.0
STEADY_POSITION, STEADY_VARIANCE, LEVEL = 0.1, 0.001, math.radians(15)
LONGEST_ROUND_TRIP = 0.2  # seconds
KALMAN = 2  # of stabilizer.estimator
# With other values, the firmware would read our setpoints as rates, velocities or positions, or hand them to
# a controller that gives no thrust for them. Other programs leave these changed.
NEEDED = {
    "stabilizer.controller": 1,
    "flightmode.althold": 0,
    "flightmode.poshold": 0,
    "flightmode.posSet": 0,
    "flightmode.stabModeRoll": 1,
    "flightmode.stabModePitch": 1,
    "flightmode.stabModeYaw": 0,
    "flightmode.yawMode": 2,
}


def check_path(name: str, times: Array, positions: Array, envelope: Envelope) -> None:
    """Raise unless a path (n, 3) keeps its margin inside the fence."""
    outside = ~(np.abs(positions - envelope.inside(positions)) < 1e-9).all(axis=1)
    if outside.any():
        first = outside.argmax()
        raise SalocError(
            f"{name} does not fit the fence with {FENCE_MARGIN:g} m to spare: it is at "
            f"{shown(positions[first])} after {times[first]:.1f} s. "
            "Change --safety.fence-low and --safety.fence-high, or --duration."
        )


def wait_until_ready(pilots: Sequence[Pilot], target: RealTarget | None, clock: Clock) -> None:
    """Return when all has been well for a second. If it will not be, raise with the reason."""
    histories: list[deque[Array]] = [deque(maxlen=STEADY_TICKS) for _ in pilots]
    deadline = clock.now() + LONGEST_WAIT
    while True:
        clock.sleep(TICK)
        for pilot, history in zip(pilots, histories, strict=True):
            pilot.estimate_fault = None  # on the ground, an estimate may still recover
            pilot.update(clock.now())
            history.append(np.append(pilot.state[:3], pilot.link.health.variance))
        problems = [
            f"{pilot.link.uri} is not ready to fly: {problem}."
            for pilot, history in zip(pilots, histories, strict=True)
            if (problem := _drone_problem(pilot, history))
        ]
        if target and (problem := _target_problem(target, pilots[0], clock.now())):
            problems.append(problem)
        if not problems:
            return
        if clock.now() > deadline:
            raise SalocError(problems[0])


def _drone_problem(pilot: Pilot, history: deque[Array]) -> str | None:
    (status, variance, battery), state, limits = pilot.link.health, pilot.state, pilot.envelope.limits
    if status & (Status.LOCKED | Status.CRASHED):
        return "its firmware is locked after a crash or an emergency stop; restart it"
    if pilot.stale:
        return "it sends no usable state"
    if pilot.deaf:
        return "it does not answer"
    if Status.FLYING in status:
        return "it is flying already"
    if pilot.feed and (problem := pilot.feed.problem(pilot.now, limits.fence_low[2])):
        return problem
    if pilot.is_coasting:
        return f"its {BLINDED}"
    if Status.TUMBLED in status or max(abs(state[6:8])) > LEVEL:
        return "it does not stand level"
    if not status & (Status.CAN_BE_ARMED | Status.CAN_FLY):
        return "its firmware's own checks have not passed"
    if battery is not None and battery < limits.takeoff_battery:
        return f"its battery has {battery:.2f} V, and take-off needs {limits.takeoff_battery:g} V"
    if 2 * pilot.link.latency > LONGEST_ROUND_TRIP:
        return f"a round trip on its link takes {2 * pilot.link.latency:.2f} s, over {LONGEST_ROUND_TRIP:g} s"
    *moved, changed = np.ptp(history, axis=0)
    steady = len(history) == STEADY_TICKS and max(moved) < STEADY_POSITION and changed < STEADY_VARIANCE
    if not (steady and variance <= limits.max_variance):
        return f"its position estimate has not converged (variance {variance:.2g}); check its positioning"
    if not pilot.envelope.encloses(state[:3], floor=False):
        return f"it stands at {shown(state[:3])}, outside the fence"
    pilot.others.poll(pilot.now)
    for name in pilot.others.within(needed := pilot.envelope.clearance, state, sideways=True):
        return f"the rigid body {name} is within {needed:g} m of it, sideways"
    if state[2] > pilot.envelope.low[2] - 0.1:
        return f"it stands at a height of {state[2]:.2f} m; raise the z of --safety.fence-low to that"
    return None


def _target_problem(target: RealTarget, pursuer: Pilot, now: float) -> str | None:
    try:
        target.poll(now)
    except EndFlight as ending:
        raise SalocError(str(ending)) from None
    if (motion := target.motion(now)) is None or target.is_lost(now):
        return target.silence
    if (distance := math.dist(motion[:2], pursuer.state[:2])) < (needed := pursuer.envelope.clearance):
        return f"The target is {distance:.2f} m to the side of the pursuer, and take-off needs {needed:g} m."
    return None


def check_version(link: Link, profile: DroneProfile) -> list[str]:
    """Raise if the firmware is too old for the profile's thrust curve. Gives a warning if it may be."""
    if profile.firmware is None:
        return []
    tag = link.firmware_tag()
    if (release := release_of(tag or "")) is None:
        return [
            f"{link.uri} names no firmware release ({tag or 'no answer'}), and its profile's thrust curve "
            f"holds from {profile.firmware} on. Lift-off will weigh it."
        ]
    if release < (release_of(profile.firmware) or ()):
        raise SalocError(
            f"{link.uri} has firmware {tag}, but its profile's thrust curve holds only from "
            f"{profile.firmware} on. Update the firmware; or in YAML give `drone` a `thrust_gain` of your "
            f'own, or `firmware: "{re.split("[^0-9.]", tag or "")[0]}"` to fly this curve all the same.'
        )
    return []


def flow_deck_warnings(link: Link) -> list[str]:
    """For a drone that will fly over a real target."""
    if not link.has_flow_deck:
        return []
    return [
        f"{link.uri} has a Flow deck, which takes a target beneath it for the floor. It may leap or drift."
    ]


def check_estimator(link: Link) -> None:
    # Choosing it would not help: the firmware does so by itself when it finds a positioning deck.
    if (value := link.parameter("stabilizer.estimator")) not in (None, KALMAN):
        raise SalocError(
            f"{link.uri} is not ready to fly: stabilizer.estimator is {value:g}, not {KALMAN}, so it does "
            "not know its position. Fit a positioning deck and restart it, or give --mocap.body."
        )


def parameter_changes(link: Link) -> list[str]:
    """What `set_parameters` will change."""
    return [
        f"{link.uri} has {name} at {link.parameter(name):g}. It is set to {value} for this flight."
        for name, value in _wrong(link).items()
    ]


def set_parameters(link: Link) -> None:
    for name, value in _wrong(link).items():
        link.set_parameter(name, value)


def _wrong(link: Link) -> dict[str, int]:
    return {name: value for name, value in NEEDED.items() if link.parameter(name) not in (None, value)}
