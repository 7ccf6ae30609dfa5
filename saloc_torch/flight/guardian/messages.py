"""All that passes between the tracker's process and the guardian. None of it needs torch or cflib."""

from pathlib import Path
from typing import Any, NamedTuple

from saloc_torch.control.problem import MPCProblem
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Sample
from saloc_torch.flight.link.mocap.settings import MocapSettings
from saloc_torch.flight.profiles import DroneProfile
from saloc_torch.flight.safety import SafetyLimits
from saloc_torch.scoring.metrics import Row

ABORTED, INTERRUPTED, CUT = "aborted", "interrupted", "motors-cut"
TRACKER_GONE = "The tracker's process has ended."

# Before a flight, the host sends a FlightPlan and gets Checked. Then it sends Go, and gets events and Flown.


class DronePlan(NamedTuple):
    name: str
    uri: str
    profile: DroneProfile
    problem: MPCProblem


class FlightPlan(NamedTuple):
    drones: list[DronePlan]
    """Those to fly: the pursuer, and perhaps its target."""
    listen_uri: str | None
    has_source: bool
    mocap: MocapSettings
    start: Array | None
    """Where a scenario begins; None for a real target that we do not fly."""
    offset: float
    """How far above its target the pursuer flies."""
    limits: SafetyLimits
    connect_timeout: float
    dry_run: bool


class Checked(NamedTuple):
    description: list[str]
    starts: list[Array]
    """Where each drone will begin to track."""


class SavedSettings(NamedTuple):
    """What a run folder keeps of the settings, which themselves may hold a user's model."""

    yaml: str
    repeatable: bool

    def to_yaml(self) -> str:
        return self.yaml


class Go(NamedTuple):
    folder: Path
    settings: SavedSettings
    about: dict[str, Any]
    overwrite: bool
    draw: bool


class Flown(NamedTuple):
    signalled: bool


class Refusal(NamedTuple):
    """The answer in place of any other, when something has gone wrong."""

    reason: str
    signalled: bool = False


# In each tick of the tracking, the guardian sends a View. The tracker sends a Proposal for each drone, and
# gets the command that was truly sent. Then it sends Done.


class DroneView(NamedTuple):
    state: Array
    """The state (9,) that the drone will have when this tick's command arrives."""
    lead: float
    """Seconds from the instant at which this tick was due until then."""
    state_when_due: Array
    measured: Array
    model: DroneModel
    room: tuple[Array, Array]
    """The lowest and highest positions (horizon + 1, 3) that its reference may take."""


class View(NamedTuple):
    drones: list[DroneView]
    samples: list[Sample]
    """A real target's new samples, with times that count from the instant at which this tick was due."""
    target: Array | None
    """Its position and velocity (6,) at that instant, unless it is lost."""
    others: dict[str, list[Sample]]
    """By name, the new samples of the further rigid bodies, timed likewise."""


class Doubt(NamedTuple):
    reason: str
    patience: float | None = None


class Proposal(NamedTuple):
    drone: int
    command: Array | None
    doubts: list[Doubt]
    """With any, the guardian holds instead."""


class Done(NamedTuple):
    rows: list[tuple[str, Row]]
    last: bool = False


class EndFlight(Exception):  # noqa: N818 - an order, not an error
    """Raised to leave the mission and land. The message says why."""


def reason_for(error: BaseException) -> str:
    """An exception as a one-line sentence, or as the end of one."""
    if isinstance(error, EndFlight):
        return str(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())}".rstrip(".: ") + "."
