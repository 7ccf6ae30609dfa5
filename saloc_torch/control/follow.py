"""Where the pursuer belongs, relative to its target."""

import math
from dataclasses import dataclass

import numpy as np

from saloc_torch.control.namespace import Values, length, like, namespace
from saloc_torch.errors import SalocError, check_within

FURTHEST = 1000.0  # metres
BEHIND = np.array([-1e-6, 0.0])  # the side that a pursuer takes when it is exactly above its target


@dataclass(frozen=True)
class Follow:
    """How to follow. By default the pursuer aims for the target itself.

    >>> Follow(distance=0.8, face=True, keep_away=0.5).is_set
    True
    """

    distance: float = 0.0
    """How far from the target to stay, horizontally, in m. The pursuer keeps to the side that it is on."""
    height: float = 0.0
    """How far above the target to stay, in m."""
    face: bool = False
    """Turn to face the target."""
    keep_away: float = 0.0
    """The distance in m from the target within which the pursuer must never come."""
    caution: float = 1.0
    """How many of the forecast's radii are added to keep_away along the horizon. 0 is a fixed margin."""

    def __post_init__(self) -> None:
        check_within(0, FURTHEST, distance=self.distance, keep_away=self.keep_away)
        check_within(-FURTHEST, FURTHEST, height=self.height)
        check_within(0, 10, caution=self.caution)
        if not isinstance(self.face, bool):
            raise SalocError(f"face must be true or false, not {self.face!r}.")
        if self.keep_away > (apart := math.hypot(self.distance, self.height)):
            raise SalocError(
                f"keep_away of {self.keep_away:g} m is beyond the wanted place, which distance and height "
                f"put {apart:.3g} m from the target."
            )
        if self.face and not self.distance:
            raise SalocError("face needs a distance: from on or above the target, no heading faces it.")

    @property
    def is_set(self) -> bool:
        """Whether the wanted place is other than the target's. To face or keep away from it, it must be."""
        return bool(self.distance or self.height)

    def place(self, state: Values, target: Values) -> Values:
        """The wanted positions and velocities (..., n, 6) beside the target's, for a state (..., m).

        >>> Follow(distance=1, height=0.5).place(np.array([0, 3.0, 0]), np.zeros((1, 6)))[0, 1:3]
        array([1. , 0.5])
        """
        if not self.is_set:
            return target
        side = state[..., None, :2] - target[..., :1, :2] + like(target, BEHIND)
        ring = side * (self.distance / length(side))[..., None]
        raised = target[..., 2:] + like(target, np.array([self.height, 0.0, 0.0, 0.0]))
        return namespace(target).concatenate((target[..., :2] + ring, raised), -1)
