"""A team's settings. Nothing here imports torch."""

import math
from typing import Annotated

from pydantic import Field

from saloc_torch.core.settings import Settings

LARGEST_TEAM = 16
ROOM = 1.3  # separations between neighbours on the ring


class TeamSettings(Settings):
    """How a pursuer keeps to its teammates."""

    separation: Annotated[float, Field(gt=0, le=100)] = 0.6
    """How far to stay from each teammate, in m, centre to centre."""


class SimulatedTeam(TeamSettings):
    """Several pursuers, and the link between them."""

    size: Annotated[int, Field(ge=1, le=LARGEST_TEAM)] = 3
    """The number of pursuers."""
    delay: Annotated[float, Field(ge=0, le=5)] = 0.0
    """Seconds that a message takes to arrive."""
    dropout: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The share of messages that each teammate misses. 1 is no link."""


def ring_radius(size: int, separation: float) -> float:
    """Of the smallest ring round the target that has room for this many."""
    return ROOM * separation / (2 * math.sin(math.pi / size)) if size > 1 else 0.0
