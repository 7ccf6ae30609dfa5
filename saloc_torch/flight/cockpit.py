"""The pursuer as the closed loop sees it in flight: through the guardian."""

import socket

from saloc_torch.arrays import Array
from saloc_torch.flight.guardian.channel import Channel
from saloc_torch.flight.guardian.messages import Done, Doubt, Proposal, Refusal, View
from saloc_torch.scoring.metrics import Row


class Cockpit:
    """The guardian sets the pace. Its methods raise EOFError once the flight has ended."""

    view: View
    """What the guardian knows at this tick."""

    def __init__(self, wire: socket.socket) -> None:
        self._guardian = Channel(wire)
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
