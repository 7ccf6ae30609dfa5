"""Whole flights on emulators in lockstep, with faults at chosen moments. The tests use it too.

The guardian is a thread here, behind its usual sockets. A tracker that is killed hangs them up, as the
kernel would, and one that is frozen stops answering.
"""

import ctypes
import math
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from unittest import mock

import numpy as np
from lockstep import Lockstep

from saloc_torch import Flight, FlySettings, SalocError, read_run
from saloc_torch.core.arrays import Array
from saloc_torch.flight.client import GuardianClient
from saloc_torch.flight.emulator import EmulatorSettings
from saloc_torch.flight.emulator.drone import STEP_MS, Truth
from saloc_torch.flight.guardian.flight_log import FlightLog
from saloc_torch.flight.guardian.signals import Signals
from saloc_torch.scoring.metrics import Table

LONGEST_ANSWER = 120.0  # real seconds
WATCHDOG_MS = 2200  # after a flight, long enough for the firmware to lock a drone that was left too soon


def rush(start: Sequence[float], end: Sequence[float], speed: float) -> Array:
    """A track (n, 4) that stands for half a second, and then goes straight to `end` and stands there."""
    times, corners = np.arange(0, 4, 0.02), (0.5, 0.5 + math.dist(start, end) / speed)
    return np.column_stack(
        [times, *(np.interp(times, corners, ends) for ends in zip(start, end, strict=True))]
    )


class Drone:
    """An emulator, and where it truly went."""

    def __init__(self, clock: Lockstep, radio: bool, **settings: Any) -> None:
        self.rows: list[Truth] = []
        self.settings = EmulatorSettings(**settings)
        # cflib resends on the wall clock, so packets are lost only once it has connected.
        self.emulator = clock.add(self.settings.changed(loss=0), self.rows.append)
        self.uri, self.body = self.emulator.radio_uri if radio else self.emulator.uri, self.emulator.drone

    def __getitem__(self, columns: str) -> Array:
        return np.array([[getattr(row, column) for column in columns.split()] for row in self.rows]).squeeze()

    def at(self, times: Any, columns: str = "x y z") -> Array:
        return np.stack([np.interp(times, self["t"], self[name]) for name in columns.split()], axis=-1)

    def speeds(self) -> Array:
        return np.linalg.norm(self["vx vy vz"], axis=1)


@dataclass
class Outcome:
    summary: dict[str, Any]
    tables: dict[str, Table]
    times: dict[str, float]
    """When each event was first announced, on the emulators' clock."""
    interrupted: bool

    @property
    def ending(self) -> tuple[str, str]:
        return self.summary["status"], self.summary["reason"]

    @property
    def started(self) -> float:
        return self.times["Tracking."]

    @property
    def trace(self) -> Table:
        return self.tables["trace"]

    def misses(self, drone: Drone) -> Array:
        """The true position less the target's, at each tick."""
        target = np.stack([self.trace[f"target_{axis}"] for axis in "xyz"], axis=1)
        return drone.at(self.started + self.trace["t"]) - target


class World(Lockstep):
    """A `with` block for one flight, whose run goes to `folder`."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.drones: list[Drone] = []
        self.times: dict[str, float] = {}
        self._thawed, self._signalled, self._killed = threading.Event(), threading.Event(), False
        self._thawed.set()
        self._unanswered: threading.Event | None = None

    def __enter__(self) -> Self:
        super().__enter__()
        if sys.platform == "linux":  # its threads take turns, which costs a third less on one core
            self._patches.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
            os.sched_setaffinity(0, [ctypes.CDLL(None).sched_getcpu()])
        self._after(FlightLog, "announce", lambda _, event: self.times.setdefault(event, self.now()))
        self._after(GuardianClient, "state", lambda _: self._thawed.wait())
        self._after(Signals, "receive", lambda *_: self._signalled.set())
        self._patches.callback(self._thawed.set)
        return self

    def add_drone(self, radio: bool = False, **settings: Any) -> Drone:
        self.drones.append(Drone(self, radio, **settings))
        return self.drones[-1]

    def after(self, event: str, seconds: float, action: Callable[[], object]) -> None:
        """Do something once, this long after an event is announced."""

        def when_due() -> None:
            if self.now() >= self.times.get(event, math.inf) + seconds:
                self.on_step.remove(when_due)
                action()

        self.on_step.append(when_due)

    def kill_tracker(self) -> None:
        self._killed = True
        assert self.flight._guardian
        self.flight._guardian.sockets.hang_up()

    def freeze_tracker(self, seconds: float = math.inf) -> None:
        self._thawed.clear()
        self.times["Frozen."] = self.now()
        self.after("Frozen.", seconds, self._thaw)

    def signal(self, number: int) -> None:
        if not self._killed:
            self._signalled.clear()
            signal.raise_signal(number)
            self._signalled.wait(LONGEST_ANSWER)

    def wait(self, event: threading.Event, seconds: float) -> bool:
        """No time passes while the tracker thinks, unless it is frozen."""
        if self._thawed.is_set():
            return event.wait(LONGEST_ANSWER)
        self._unanswered = event
        self.sleep(seconds)
        return event.is_set()

    def fly(self, drone: Drone, position_source: Any = None, /, **settings: Any) -> Outcome:
        settings = {"method": "kalman-ca", "scenario": "lissajous", "duration": 3, **settings}
        self.flight = Flight(FlySettings(uri=drone.uri, out=self.folder, **settings), position_source, self)
        interrupted = False
        with self.flight:
            for each in self.drones:
                each.emulator.settings = each.settings
            try:
                self.flight.fly(draw=False)
            except KeyboardInterrupt:
                interrupted = True
            except SalocError:
                if not self._killed:
                    raise
        for _ in range(WATCHDOG_MS // STEP_MS):
            for each in self.drones:
                each.emulator.step()
        run = read_run(self.folder)
        return Outcome(run.summary, run.tables, self.times, interrupted)

    def _thaw(self) -> None:
        self._thawed.set()
        if self._unanswered:
            self._unanswered.wait(LONGEST_ANSWER)
        self._unanswered = None

    def _after(self, owner: type, name: str, watcher: Callable[..., object]) -> None:
        original = getattr(owner, name)

        def watched(*arguments: Any) -> Any:
            result = original(*arguments)
            watcher(*arguments)
            return result

        self._patches.enter_context(mock.patch.object(owner, name, watched))
