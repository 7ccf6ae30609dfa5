"""What differs between Crazyflies: the mass, and how thrust turns into a command."""

import math
import re
from dataclasses import dataclass, fields, replace

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.errors import SalocError, check_positive, check_within, unknown_name
from saloc_torch.methods.plugins import Spec, split_spec

LEAST_COMMAND = 1000  # the firmware reads less as zero
MOST_COMMAND = 60000  # and caps more
LINEAR_SINCE = "2025.12.1"


def release_of(tag: str) -> tuple[int, ...] | None:
    """The release that a firmware's tag names, in a form that can be compared.

    >>> release_of("2025.09 +37"), release_of("NA")
    ((2025, 9), None)
    """
    match = re.match(r"20\d\d(\.\d+)+", tag)
    return tuple(map(int, match[0].split("."))) if match else None


@dataclass(frozen=True)
class DroneProfile:
    """A thrust of f newtons takes the command `thrust_gain · f^thrust_exponent + thrust_offset`."""

    mass: float
    """Take-off mass in kg."""
    thrust_gain: float
    thrust_exponent: float = 1.0
    thrust_offset: float = 0.0
    firmware: str | None = None
    """The oldest release of the firmware that has this thrust curve."""

    def __post_init__(self) -> None:
        check_positive(mass=self.mass, thrust_gain=self.thrust_gain)
        check_within(0.25, 2, thrust_exponent=self.thrust_exponent)
        check_within(-MOST_COMMAND, LEAST_COMMAND, thrust_offset=self.thrust_offset)
        if self.firmware is not None and not (isinstance(self.firmware, str) and release_of(self.firmware)):
            raise SalocError(
                f'firmware must be a release in quotes, such as "2025.02", not {self.firmware!r}.'
            )
        if self.max_thrust < 1.1 * self.mass * GRAVITY:
            raise SalocError(f"A drone with {self.max_thrust:.3g} N of thrust cannot fly {self.mass:g} kg.")

    @property
    def max_thrust(self) -> float:
        return self.thrust(MOST_COMMAND)

    def command(self, thrust: float) -> int:
        """The firmware's thrust command for a total thrust in N."""
        if thrust <= 0:
            return 0
        command = self.thrust_gain * thrust**self.thrust_exponent + self.thrust_offset
        return round(min(max(command, 0), MOST_COMMAND))

    def thrust(self, command: float) -> float:
        """The total thrust in N with this command on every motor."""
        if command <= 0:
            return 0.0
        return math.pow(max(command - self.thrust_offset, 0) / self.thrust_gain, 1 / self.thrust_exponent)


PROFILES = {
    "cf21": DroneProfile(mass=0.029, thrust_gain=65535 / (4 * 0.12), firmware=LINEAR_SINCE),
    "cf21-thrust-upgrade": DroneProfile(mass=0.0325, thrust_gain=65535 / (4 * 0.18), firmware=LINEAR_SINCE),
    "cf21-brushless": DroneProfile(mass=0.0393, thrust_gain=65535 / (4 * 0.2), firmware=LINEAR_SINCE),
    "crazysim": DroneProfile(
        mass=0.028, thrust_gain=24.5307 * 7460.8 / 2, thrust_exponent=0.5, thrust_offset=-24.5307 * 380.8359
    ),
}


def make_profile(spec: Spec) -> DroneProfile:
    """The profile with this name, or from a mapping with `name` and the fields to change.

    >>> make_profile({"name": "cf21", "mass": 0.033}).mass
    0.033
    """
    name, changes = split_spec(spec)
    if name not in PROFILES:
        raise unknown_name("drone", name, PROFILES)
    known = [field.name for field in fields(DroneProfile)]
    for key in changes.keys() - known:
        raise unknown_name("drone option", key, known)
    is_own_curve = any(key.startswith("thrust_") for key in changes)
    return replace(PROFILES[name], **{"firmware": None} | changes if is_own_curve else changes)
