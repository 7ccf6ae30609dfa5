"""The tracker's end of the tracking: its client of the guardian, and an MPC whose commands are proposals."""

import math
import socket
from typing import Any

import numpy as np

from saloc_torch.control.controller import Controller
from saloc_torch.control.vehicles.crazyflie import DroneModel
from saloc_torch.core.arrays import Array
from saloc_torch.flight.guardian.channel import Channel
from saloc_torch.flight.guardian.envelope import Envelope
from saloc_torch.flight.guardian.messages import Done, Doubt, DronePlan, Proposal, Refusal, View
from saloc_torch.flight.guardian.setpoint_limits import SetpointLimits
from saloc_torch.scoring.metrics import Row


class GuardianClient:
    """Gets states at the guardian's pace, and proposes commands. Raises EOFError after the flight."""

    view: View
    """What the guardian knows at this tick."""

    def __init__(self, connection: socket.socket) -> None:
        self._guardian = Channel(connection)
        self._doubts: list[Doubt] = []
        self._rows: list[tuple[str, Row]] = []

    def state(self) -> Array:
        """Wait for the next tick. Doing so here keeps the scoring out of its way."""
        if hasattr(self, "view"):
            rows, self._rows = self._rows, []
            self._guardian.send(Done(rows))
        self.view = self._guardian.receive()
        return self.view.drones[0].state

    def true_state(self) -> Array:
        return self.view.drones[0].state_when_due

    def propose(self, drone: int, command: Array | None) -> Array:
        """Offer a command (4,), or ask for a hold. Gives what the guardian sent."""
        doubts, self._doubts = self._doubts, []
        self._guardian.send(Proposal(drone, command, doubts))
        return self._guardian.receive()

    def doubt(self, reason: str, patience: float | None = None) -> None:
        """Have the drones hold for this tick, and land if the same doubt lasts."""
        self._doubts.append(Doubt(reason, patience))

    def record(self, table: str, row: Row) -> None:
        self._rows.append((table, row))

    def finish(self, reason: str | None = None) -> None:
        """End the tracking: as planned, or early for a `reason`."""
        self._guardian.send(Refusal(reason) if reason else Done(self._rows, last=True))


class FlightController(Controller):
    """The controller of the flight's drone number `index`. It gives the command that was truly sent.

    The guardian compensates the delay and learns the model, since it must be able to fly without us.
    """

    def __init__(
        self,
        client: GuardianClient,
        index: int,
        drone: DronePlan,
        solver: str,
        envelope: Envelope,
        learn: bool,
    ) -> None:
        super().__init__(drone.problem, 1, solver, learn_model=learn)
        self._client, self._index, self._drone, self._envelope = client, index, drone, envelope

    def model(self, row: int = 0) -> DroneModel:
        return self._client.view.drones[self._index].model

    def command(self, times: Any, states: Array, target: Array, radius: Any = None, **more: Any) -> Array:
        client, command = self._client, None
        self._note_conditions(times + np.zeros(1), None)
        if not math.isfinite(states.sum()):
            self._mpc.failures += 1
        elif not math.isfinite(np.abs(target).max()):
            client.doubt("The forecast is not finite.")
        else:
            (command,) = self._solve(states, target, radius, more.get("seen"), more.get("bodies"))
            if self.causes:
                client.doubt(f"The {self._drone.name}'s solver is failing.")
        return client.propose(self._index, command)[None]

    def _solve(self, states: Array, *forecasts: Any) -> Array:
        view, problem = self._client.view.drones[self._index], self.problem
        (reference,), around = self._aim(view.state_when_due[None], *forecasts)
        reference = self._envelope.confined(reference, states[0, :3], problem.step, *view.room)
        limits = SetpointLimits(view.state, view.model, problem, self._envelope)
        if not self._learns:
            return self._mpc.command(view.measured[None], reference[None], around, bounds=limits.for_plan())
        reference = limits.within_reach(reference, view.lead)
        return self._solve_ahead(
            states, reference[None], around, view.lead, None, limits.for_plan(), view.model
        )
