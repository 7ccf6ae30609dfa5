"""What the closed loop needs of a plant and of a target, simulated or real."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from saloc_torch.arrays import Array
from saloc_torch.sightings import Sample


class Plant(Protocol):
    """The pursuer."""

    def state(self) -> Array:
        """The state (9,) that the controller is told at this tick."""

    def true_state(self) -> Array:
        """The state (9,) that is recorded and scored: the best that is known."""

    def apply(self, command: Array) -> None:
        """Send a command (4,) and let one tick pass."""


class Sighting(NamedTuple):
    """What is learned of the target in one tick."""

    samples: Sequence[Sample]
    """The measurements that arrived: none, one or several. A predictor sees nothing else."""
    truth: Array
    """Position and velocity (6,) now, for scoring. NaN where they are not known."""
    plan: Array | None = None
    """The positions and velocities (horizon + 1, 6) that the target intends, for the method `optimal`."""


class Target(Protocol):
    """What the pursuer follows."""

    def sense(self, time: float, pursuer: Array) -> Sighting:
        """Called once a tick, from time 0 on, with the pursuer's true state (9,)."""
