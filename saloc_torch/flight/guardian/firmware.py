"""Whether a drone's firmware will understand our setpoints, and putting it right."""

import re

from saloc_torch.errors import SalocError
from saloc_torch.flight.link.crazyflie import Link
from saloc_torch.flight.profiles import DroneProfile, release_of

KALMAN = 2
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


def changes(link: Link) -> list[str]:
    """What `put_right` will change."""
    return [
        f"{link.uri} has {name} at {link.parameter(name):g}. It is set to {value} for this flight."
        for name, value in _wrong(link).items()
    ]


def put_right(link: Link) -> None:
    for name, value in _wrong(link).items():
        link.set_parameter(name, value)


def _wrong(link: Link) -> dict[str, int]:
    return {name: value for name, value in NEEDED.items() if link.parameter(name) not in (None, value)}
