"""From the ground to where the tracking begins, in straight lines."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.flight.guardian.manoeuvres import arm, catch_up, move_to, take_off
from saloc_torch.flight.guardian.messages import FlightPlan
from saloc_torch.flight.guardian.mocap_check import prove_motion_capture
from saloc_torch.flight.guardian.pilot import Pilot
from saloc_torch.flight.guardian.preflight import check_path
from saloc_torch.flight.guardian.supervisor import Supervisor


class Departure:
    """Planned on the ground, for a target that begins at `target`. Raises if it cannot be flown."""

    def __init__(self, plan: FlightPlan, pilots: Sequence[Pilot], target: Array, is_real: bool) -> None:
        self._plan, self._pursuer = plan, pilots[0]
        envelope, place = self._pursuer.envelope, self._place(target)
        if is_real:
            check_path("A pursuer over the target", np.zeros(1), place[None], envelope)
        place = envelope.inside(place)
        if self._pursuer.problem.follow.face:
            self._pursuer.heading = math.atan2(target[1] - place[1], target[0] - place[0])
        # Two drones reach heights of their own before either moves sideways, so their paths cannot cross.
        way = place.copy()
        if len(pilots) > 1 and abs(plan.offset) < envelope.gap:
            way[2] = target[2] + math.copysign(envelope.gap, plan.offset)
            check_path("The pursuer's way past the second drone", np.zeros(1), way[None], envelope)
        self._routes = [_route(self._pursuer, way, place), *(_route(pilot, target) for pilot in pilots[1:])]
        for pilot, route in zip(pilots, self._routes, strict=True):
            # The tracker can take the pursuer round an obstacle, once it has climbed.
            needed = route[:1] if pilot is self._pursuer else route
            if obstacle := envelope.obstacle_on(pilot.state[:3], *needed):
                raise SalocError(
                    f"The obstacle at {obstacle.at} is in the {pilot.name}'s way to its start. "
                    "Stand the drone somewhere else."
                )
        may_move = bool(plan.mocap.others or (plan.start is None and self._pursuer.problem.obstacles))
        self._is_direct = not (may_move or envelope.obstacle_on(*self._routes[0]))
        if not self._is_direct:
            del self._routes[0][1:]

    @property
    def starts(self) -> list[Array]:
        """Where each drone begins to track."""
        return [route[-1] for route in self._routes]

    def fly(self, supervisor: Supervisor) -> None:
        pilots = supervisor.pilots
        supervisor.announce("Arming.")
        supervisor.perform(*map(arm, pilots))
        supervisor.announce("Taking off.")
        prove_motion_capture(supervisor)
        supervisor.perform(*map(take_off, pilots, (route[0][2] for route in self._routes)))
        supervisor.announce("Moving to the start.")
        if not self._is_direct:
            supervisor.announce("An obstacle may be in the way, so the pursuer tracks from where it is.")
        if self._is_direct and self._plan.start is None:
            supervisor.perform(catch_up(self._pursuer, self._place))
            return
        if len(self._routes[0]) > 2:
            supervisor.perform(*map(move_to, pilots, (route[1] for route in self._routes)))
        supervisor.perform(*map(functools.partial(move_to, settle=True), pilots, self.starts))

    def _place(self, target: Array) -> Array:
        """Where the pursuer belongs, on the side of a target (3,) that it is on."""
        follow = self._pursuer.problem.follow
        if follow.is_set:
            return follow.place(self._pursuer.state, np.append(target, np.zeros(3))[None])[0, :3]
        return target + np.array([0, 0, self._plan.offset])


def _route(pilot: Pilot, *corners: Array) -> list[Array]:
    """The top of a drone's climb, and then each distinct corner."""
    distinct = [np.array(corner) for corner in dict.fromkeys(map(tuple, corners))]
    return [np.append(pilot.state[:2], corners[0][2]), *distinct]
