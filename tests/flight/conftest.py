"""Flights through real cflib over UDP, with the emulators in lockstep, so that load cannot change them."""

import threading
import time
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from cflib.crtp.udpdriver import UdpDriver

from saloc_torch.experiments.fly import Flight
from saloc_torch.experiments.fly_settings import FlySettings
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.emulator import Emulator, EmulatorSettings
from saloc_torch.flight.emulator.drone import STEP_MS
from saloc_torch.flight.link import connection
from saloc_torch.flight.link.status import Status
from saloc_torch.report.run_folder import read_table


class Drone:
    """An emulator, and where it truly went."""

    def __init__(self, **settings):
        self.rows = []
        self.settings = EmulatorSettings(port=0, **settings)
        # cflib resends on the wall clock, so in lockstep packets are lost only once it has connected.
        self.emulator = Emulator(self.settings.model_copy(update={"loss": 0}), self.rows.append)
        self.uri, self.body = self.emulator.uri, self.emulator.drone
        self.handled = 0

    def __getitem__(self, columns):
        return np.array([[getattr(row, column) for column in columns.split()] for row in self.rows]).squeeze()

    def at(self, times, columns="x y z"):
        return np.stack([np.interp(times, self["t"], self[name]) for name in columns.split()], axis=-1)

    def speeds(self):
        return np.linalg.norm(self["vx vy vz"], axis=1)

    def assert_landed(self, speed=0.4):
        """It flew, came down gently, and is upright, switched off and free to fly again."""
        last = self.rows[-1]
        assert self["z"].max() > 0.2
        assert last.z == 0 and last.thrust < 1e-3 and abs(last.roll) < 0.01
        assert self.body.airframe.hardest_impact < speed
        assert not last.status & (Status.LOCKED | Status.CRASHED | Status.FLYING)
        assert last.status & Status.AUTO_ARMED or not last.status & Status.ARMED


@dataclass
class Outcome:
    summary: dict
    trace: dict
    flight: dict
    started: float | None
    """When tracking began, on the emulators' clock."""
    interrupted: bool

    @property
    def ending(self):
        return self.summary["status"], self.summary["reason"]

    def time_of(self, event):
        """When an event was first announced, on the emulators' clock."""
        times = {text: time for time, text in reversed(self.summary["events"])}
        return self.started + times[event] - times["Tracking."]

    def misses(self, drone):
        """The true position less the target's, at each tick."""
        target = np.stack([self.trace[f"target_{axis}"] for axis in "xyz"], axis=1)
        return drone.at(self.started + self.trace["t"]) - target


class Lockstep(Clock):
    """Time passes only when the flight sleeps, and waits for cflib to handle each packet."""

    def __init__(self, folder):
        self.drones, self.alarms, self.steps, self.folder = [], [], 0, folder
        self.handling = threading.Condition()
        self._stall_began, self.stall_ends = threading.Event(), threading.Event()

    def add_drone(self, **settings):
        self.drones.append(Drone(**settings))
        return self.drones[-1]

    def now(self):
        return self.steps * STEP_MS / 1000

    def wait(self, event, seconds):
        while not event.wait(0.005):
            if self._stall_began.is_set():
                self._stall_began.clear()
                return False
        return True

    def stall(self, *_):
        """What a user's code calls to hang until `stall_ends` is set."""
        self._stall_began.set()
        self.stall_ends.wait()

    def sleep(self, seconds):
        for _ in range(round(seconds * 1000 / STEP_MS)):
            self.steps += 1
            for drone in self.drones:
                drone.emulator.step()
                if drone.handled < drone.emulator.packets_sent:
                    self._await_cflib(drone)
        for alarm in [alarm for alarm in self.alarms if alarm[0]()]:
            self.alarms.remove(alarm)
            alarm[1]()

    def _await_cflib(self, drone):
        with self.handling:
            assert self.handling.wait_for(lambda: drone.handled >= drone.emulator.packets_sent, timeout=30)

    def after_tracking_for(self, seconds, action):
        def due():
            started = self.flight._mission.started if hasattr(self.flight, "_mission") else None
            return started is not None and self.now() >= started + seconds

        self.alarms.append((due, action))

    def fly(self, drone, position_source=None, /, **settings):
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
        self.coast(2.1)  # long enough for the watchdog to lock a drone that was left too soon
        run, flight = self.flight.run, read_table(self.folder / "flight.csv")
        return Outcome(
            run.summary, run.tables.get("trace"), flight, self.flight._mission.started, interrupted
        )

    def coast(self, seconds):
        """Let the drones go on with nobody listening."""
        for drone in self.drones:
            for _ in range(round(seconds * 1000 / STEP_MS)):
                drone.emulator.step()


@pytest.fixture
def world(monkeypatch, tmp_path):
    lockstep, receive = Lockstep(tmp_path / "run"), UdpDriver.receive_packet

    def counting_receive(driver, wait=0):
        # cflib asks for the next packet when it is done with the last.
        if getattr(driver, "was_given_one", False):
            with lockstep.handling:
                for drone in lockstep.drones:
                    drone.handled += drone.uri == driver.uri
                lockstep.handling.notify_all()
        packet = receive(driver, wait)
        driver.was_given_one = packet is not None
        return packet

    def patient_attempt(attempt, clock, patience):
        # Parameters are fetched by a thread that the lockstep cannot see, so give it real time.
        yielding = SimpleNamespace(sleep=lambda seconds: (time.sleep(0.001), clock.sleep(seconds)))
        return succeeds(attempt, yielding, 30)

    succeeds = connection._Attempt.succeeds
    monkeypatch.setattr(connection._Attempt, "succeeds", patient_attempt)
    monkeypatch.setattr(UdpDriver, "receive_packet", counting_receive)
    yield lockstep
    lockstep.stall_ends.set()
    for drone in lockstep.drones:
        drone.emulator.close()
