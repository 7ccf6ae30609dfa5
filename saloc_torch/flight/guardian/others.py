"""Further rigid bodies in the room. The tracker steers round them; here they limit take-off and landing."""

import math
from collections.abc import Iterator

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import Sample
from saloc_torch.flight.guardian.target import RealTarget
from saloc_torch.flight.link.mocap.stream import Stream


class Others:
    def __init__(self, stream: Stream | None = None) -> None:
        names = stream.settings.others if stream else ()
        self._bodies = {name: RealTarget(stream.samples_of(name)) for name in names if stream}
        self._axes = 2 if stream and stream.settings.pillars else 3
        self._motions: dict[str, Array] = {}

    def poll(self, now: float) -> list[str]:
        """Take in their poses, and name those that are lost."""
        for body in self._bodies.values():
            body.poll(now)
        motions = {name: body.motion(now) for name, body in self._bodies.items() if not body.is_lost(now)}
        self._motions = {name: motion for name, motion in motions.items() if motion is not None}
        return [name for name in self._bodies if name not in self._motions]

    def within(self, distance: float, position: Array, sideways: bool = False) -> Iterator[str]:
        axes = 2 if sideways else self._axes
        return (
            name for name, at in self._motions.items() if math.dist(at[:axes], position[:axes]) < distance
        )

    def under(self, height: float) -> list[Array]:
        """The positions and velocities (6,) of those that a drone at this height could descend on."""
        return [motion for motion in self._motions.values() if self._axes == 2 or motion[2] < height]

    def take_samples(self, origin: float) -> dict[str, list[Sample]]:
        """Those that the tracker has yet to see, with times from `origin`. A pillar's have no z."""
        return {
            name: [Sample(each.time - origin, each.position[: self._axes]) for each in body.take_samples()]
            for name, body in self._bodies.items()
        }
