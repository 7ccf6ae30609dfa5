"""The pursuer's own camera, and what it can see."""

import math
from dataclasses import dataclass

import numpy as np

from saloc_torch.control.namespace import Values, namespace
from saloc_torch.control.obstacles import Bodies
from saloc_torch.control.vehicles.base import Vehicle
from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError, check_within

ATTITUDE = ("roll", "pitch", "yaw")
BODY_RADIUS = 0.25  # metres within which a body, which is known only as a point, hides what is behind it


@dataclass(frozen=True)
class Camera:
    """A camera that is fixed to the pursuer and looks forwards. The MPC keeps the target in its image.

    >>> from saloc_torch import DroneModel
    >>> Camera().sees(DroneModel(), np.zeros((2, 9)), np.array([[2.0, 0, 0], [2.0, 0, 2]])).tolist()
    [True, False]
    """

    field_of_view: tuple[float, float] = (1.4, 1.05)
    """The image's whole angle across, then up and down, in rad."""
    pitch: float = 0.0
    """How far the mount looks down, in rad."""
    search_time: float = 20.0
    """For how many seconds to look for a target that is lost."""

    def __post_init__(self) -> None:
        if np.shape(self.field_of_view) != (2,):
            raise SalocError(
                f"field_of_view is two angles, across and then up and down, not {self.field_of_view!r}."
            )
        vars(self)["field_of_view"] = tuple(self.field_of_view)
        for name, angle, low, high in (
            *(("field_of_view", each, 0.1, 3.1) for each in self.field_of_view),
            ("pitch", self.pitch, -1.571, 1.571),
        ):
            if isinstance(angle, int | float) and math.pi < abs(angle) <= 360:
                raise SalocError(
                    f"{name} is in rad, and {angle:g} looks like degrees: give {math.radians(angle):.3g}."
                )
            check_within(low, high, **{name: angle})

        check_within(0, math.inf, search_time=self.search_time)

    @property
    def edges(self) -> Array:
        """The inward normals (4, 3) of the image's left, right, top and bottom, in the pursuer's frame."""
        (across, upright), cos, sin = (
            np.array(self.field_of_view) / 2,
            math.cos(self.pitch),
            math.sin(self.pitch),
        )
        normals = [(math.sin(across), side * math.cos(across), 0.0) for side in (-1, 1)]
        normals += [(math.sin(upright), 0.0, side * math.cos(upright)) for side in (-1, 1)]
        return np.array(normals) @ np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])

    def sees(self, vehicle: Vehicle, states: Array, points: Array, *blockers: Bodies | None) -> Array:
        """Which pursuers in states (R, n) have their point (R, 3) in the image, and behind no blocker."""
        here = vehicle.in_space(states)[:, :3]
        angles = states @ np.array([[name == state for name in ATTITUDE] for state in vehicle.states])
        seen = (((points - here)[:, None] @ rotation(angles))[:, 0] @ self.edges.T > 0).all(1)
        for bodies in filter(None, blockers):
            centres = bodies.paths[:, :, 0]
            upright = np.isnan(centres) & (np.arange(3) == 2)
            way, off = (np.where(upright, 0, end - here[:, None]) for end in (points[:, None], centres))
            gaps = off - way * (np.vecdot(off, way) / (np.vecdot(way, way) + 1e-12)).clip(0, 1)[..., None]
            radii = BODY_RADIUS if bodies.distances is None else bodies.distances
            seen &= ~(np.linalg.norm(gaps, axis=-1) < radii).any(1)
        return seen


def rotation(angles: Values) -> Values:
    """The matrices (..., 3, 3) from the pursuer's frame to the world's, for roll, pitch and yaw (..., 3)."""
    xp = namespace(angles)
    (cr, cp, cy), (sr, sp, sy) = (
        [each[..., axis] for axis in range(3)] for each in (xp.cos(angles), xp.sin(angles))
    )
    entries = (
        *(cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
        *(sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
        *(-sp, cp * sr, cp * cr),
    )
    return xp.stack(entries, -1).reshape(*angles.shape[:-1], 3, 3)
