"""The tracking, as the guardian sees it: the tracker proposes each command, and is not trusted."""

import itertools
import math
from typing import Any

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.flight.guardian.autopilot import Waypoint, steer
from saloc_torch.flight.guardian.channel import Remote
from saloc_torch.flight.guardian.manoeuvres import CRUISE
from saloc_torch.flight.guardian.messages import DroneView, Proposal, View
from saloc_torch.flight.guardian.pilot import Pilot
from saloc_torch.flight.guardian.supervisor import Supervisor
from saloc_torch.scoring.metrics import Record

LONGEST_LAG = 0.3  # seconds that the tracker may trail the clock
DRIFTING_ROOM = 0.5  # m more, in height, for a drone that is out of touch
LARGEST_SWING = 0.15  # rad of roll or pitch in a tick; commands that swing more use up the lift
STILL = 0.05  # m/s; a slower climb of the other drone is taken for noise


class Chase:
    """The pursuer stays above a real target if `side` is 1, and below it if −1."""

    def __init__(self, supervisor: Supervisor, tracker: Remote, side: float) -> None:
        self._supervisor, self._tracker, self._side = supervisor, tracker, side
        problem, envelope = supervisor.pilots[0].problem, supervisor.pilots[0].envelope
        self._leads = problem.step * np.arange(problem.horizon + 1)
        self._fence = (
            np.tile(envelope.low, (len(self._leads), 1)),
            np.tile(envelope.high, (len(self._leads), 1)),
        )

    def run(self, record: Record) -> None:
        """Go on until the tracker is done. It misses no tick: after a pause, it catches up."""
        supervisor, began = self._supervisor, self._supervisor.due
        for pilot in supervisor.pilots:
            pilot.is_tracking = True
        for tick in itertools.count(1):
            answer = self._ask(self._view())
            while isinstance(answer, Proposal):
                answer = self._ask(self._decide(answer))
            for table, row in answer.rows:
                record(table, row)
            if answer.last:
                return
            supervisor.tick(began + tick * TICK)
            if supervisor.now - supervisor.due > LONGEST_LAG:
                supervisor.doubt("The loop cannot keep up with the clock.")

    def _ask(self, request: object) -> Any:
        supervisor = self._supervisor
        while (answer := self._tracker.ask(request)) is None:
            supervisor.tick()
            supervisor.doubt("The tracker has stalled.")
            for pilot in supervisor.pilots:
                pilot.send(self._hold(pilot))
        return answer

    def _view(self) -> View:
        supervisor, target, drones = self._supervisor, self._supervisor.target, []
        late, due = supervisor.now - supervisor.due, supervisor.due
        for pilot in supervisor.pilots:
            when_due = pilot.state_at(supervisor.now).copy()
            when_due[:3] -= when_due[3:6] * late
            lead, model = late + pilot.link.latency, pilot.compensator.model
            drones.append(
                DroneView(pilot.state, lead, when_due, pilot.reading.state, model, self._room(pilot))
            )
        others = supervisor.pilots[0].others.take_samples(due)
        if target is None:
            return View(drones, [], None, others)
        samples = [sample._replace(time=sample.time - due) for sample in target.take_samples()]
        return View(drones, samples, None if target.is_lost(due) else target.motion(due), others)

    def _decide(self, proposal: Proposal) -> Array:
        """Send the proposed command, or a safer one, and give what was sent."""
        supervisor, command = self._supervisor, proposal.command
        pilot = supervisor.pilots[proposal.drone]
        for doubt in proposal.doubts:
            supervisor.doubt(*doubt)
        if command is not None and not math.isfinite(command.sum()):
            supervisor.doubt(f"The {pilot.name}'s solver is failing.")
        if supervisor.holding or command is None:
            return pilot.send(self._hold(pilot))
        pilot.waypoint, model, state = None, pilot.compensator.model, pilot.state
        swing = (command[:2] - pilot.command[:2]).clip(-LARGEST_SWING, LARGEST_SWING)
        command = np.concatenate((pilot.command[:2] + swing, command[2:]))
        if pilot.airborne and math.hypot(*state[3:6]) > pilot.envelope.limits.max_speed:
            low, high = self._room(pilot)
            stop = Waypoint(state, pilot.envelope.braking)
            stop.position, stop.velocity = state[:3].clip(low[0], high[0]), np.zeros(3)
            command = steer(state, stop, model, pilot.problem.max_tilt)
        return pilot.send(command, facing=pilot.problem.turns)

    def _hold(self, pilot: Pilot) -> Array:
        (low, high), waypoint = self._room(pilot), pilot.carry_on()
        goal = waypoint.position.clip(low[-1], high[-1])
        if (partner := pilot.partner) and partner.adrift and not pilot.adrift:
            above = math.copysign(1, pilot.state[2] - partner.state[2])
            goal[2] = partner.state[2] + above * (pilot.envelope.gap + DRIFTING_ROOM)
        return pilot.moving(waypoint.velocity_towards(pilot.envelope.inside(goal), CRUISE))

    def _room(self, pilot: Pilot) -> tuple[Array, Array]:
        """The lowest and highest positions (horizon + 1, 3) that the reference may take."""
        supervisor, side, envelope = self._supervisor, self._side, pilot.envelope
        if pilot.airborne and not envelope.encloses(pilot.reading.state[:3]):
            supervisor.end(f"The {pilot.name} left the fence.")
        low, high = self._fence
        if not side or pilot.other is None or pilot is not supervisor.pilots[0]:
            return low, high
        closing = side * pilot.other[5] if side * pilot.other[5] > STILL else 0.0
        nearest = pilot.other[2] + side * (envelope.gap + closing * self._leads)
        if pilot.airborne and (nearest[0] > high[0, 2] if side > 0 else nearest[0] < low[0, 2]):
            supervisor.end("The target leaves no room within the fence.")
        bound = (low if side > 0 else high).copy()
        bound[:, 2] = nearest.clip(envelope.low[2], envelope.high[2])
        return (bound, high) if side > 0 else (low, bound)
