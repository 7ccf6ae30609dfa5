"""The record of a whole flight, from arming to landing, of which the trace is only the tracking."""

import contextlib
import math
import queue
import threading
from collections.abc import Callable, Sequence

from saloc_torch.flight.clock import Clock
from saloc_torch.flight.guardian.pilot import Pilot
from saloc_torch.scoring.metrics import Record

COLUMNS = (
    *("x", "y", "z", "vx", "vy", "vz", "roll", "pitch", "yaw"),
    *("command_roll", "command_pitch", "command_yaw", "command_thrust"),
    *("state_age", "round_trip", "battery", "variance", "status"),
    *("mass", "attitude_lag", "drag", "push_x", "push_y"),
    "believed",
)


class FlightLog:
    """Keeps the events, and shows them from a thread of its own, since a terminal can block."""

    def __init__(
        self, pilots: Sequence[Pilot], clock: Clock, record: Record, show: Callable[[str], None]
    ) -> None:
        self._pilots, self._clock, self._record, self._show = pilots, clock, record, show
        self._start = clock.now()
        self._columns = [f"{pilot.name}_{column}" for pilot in pilots for column in COLUMNS]
        self.events: list[tuple[float, str]] = []
        self._unshown: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._show_events, name="saloc-log", daemon=True)
        self._thread.start()

    @property
    def time(self) -> float:
        return round(self._clock.now() - self._start, 3)

    def announce(self, event: str) -> None:
        self.events.append((self.time, event))
        self._unshown.put(event)

    def add_row(self) -> None:
        """Write a row of the table `flight`: each drone's last report, and what has been learned of it."""
        values: list[float] = []
        for pilot in self._pilots:
            link = pilot.link
            (time, state, _), (status, variance, battery) = link.latest, link.health
            values += [*state.tolist(), *pilot.command.tolist(), pilot.now - time, 2 * link.latency]
            values += [battery or math.nan, variance, int(status), *pilot.compensator.model.parameters[:5]]
            values.append(int(not pilot.blind))
        self._record("flight", {"t": self.time, **dict(zip(self._columns, values, strict=True))})

    def close(self) -> None:
        self._unshown.put("")
        self._thread.join(1.0)

    def _show_events(self) -> None:
        while event := self._unshown.get():
            with contextlib.suppress(OSError):  # the terminal has gone; the summary keeps the event
                self._show(event)
