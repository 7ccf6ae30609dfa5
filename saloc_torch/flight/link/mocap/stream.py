"""The frames of a motion capture server, sorted into rigid bodies."""

import importlib.util
import json
import os
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable

from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.link.mocap import client
from saloc_torch.flight.link.mocap.body import Body, Pose, parse_pose
from saloc_torch.flight.link.mocap.settings import MocapSettings, parse_server
from saloc_torch.sightings import Sample

ROLL_CALL = 1.0  # seconds for which a body may be hidden before its name counts as unknown
ON_THE_FLOOR = 0.15  # m
CLIENT_GRACE = 2.0  # seconds beyond our time limit after which a client that still connects ends itself


class Stream:
    """Making it waits until the named bodies are seen. It gives a silent server `timeout` seconds."""

    def __init__(self, settings: MocapSettings, timeout: float, clock: Clock) -> None:
        if importlib.util.find_spec("motioncapture") is None:
            raise SalocError("Motion capture needs a further package: pip install 'motioncapture>=1.1,<2'.")
        assert settings.uri is not None
        self.settings, self._clock = settings, clock
        self.bodies = {name: Body(name) for name in settings.names}
        self.listeners: dict[str, Callable[[Pose], None]] = {}
        """By body, what is called with each pose that is believed, on the stream's own thread."""
        self.in_view: dict[str, Pose] = {}
        """Every body of the newest frame, believed or not."""
        self.last_frame: float | None = None
        self._names: set[str] = set()
        self._error: str | None = None
        arguments = map(str, (*parse_server(settings.uri), timeout + CLIENT_GRACE))
        self._process = subprocess.Popen(
            [sys.executable, "-P", client.__file__, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )
        self._reader = threading.Thread(target=self._read, name="saloc-mocap", daemon=True)
        self._reader.start()
        try:
            self._await_bodies(timeout)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with self._process:
            self._process.kill()
            self._reader.join()

    @property
    def wrong_axis(self) -> str:
        other = "y" if self.settings.up == "z" else "z"
        return f"The stream seems to have {other} up: give --mocap.up {other}"

    def check_floor(self, lowest_flight: float) -> None:
        """Raise if a body is under the floor, and with the other axis up would not be."""
        for name, body in self.bodies.items():
            _, y, z = body.poses[-1].position
            height = y if self.settings.up == "z" else -y
            if z < min(lowest_flight, 0) - 2 * ON_THE_FLOOR and height > -ON_THE_FLOOR:
                raise SalocError(f"The cameras put {name} at a height of {z:.2f} m. {self.wrong_axis}.")

    def samples_of(self, name: str) -> Callable[[], list[Sample]]:
        """A function that gives a body's positions since it was last called."""
        unread: deque[Sample] = deque(maxlen=256)
        self.listeners[name] = lambda pose: unread.append(Sample(pose.time, pose.position))
        return lambda: [unread.popleft() for _ in range(len(unread))]

    def deliver(self, frame: dict[str, list[float]]) -> None:
        self.last_frame = now = self._clock.now()
        exposure, up = now - self.settings.latency, self.settings.up
        poses = {name: parse_pose(exposure, numbers, up) for name, numbers in frame.items()}
        before, self.in_view = self.in_view, {name: pose for name, pose in poses.items() if pose}
        self._names = self._names | self.in_view.keys()
        for name, body in self.bodies.items():
            others = (pose for other, pose in before.items() if other != name)
            if body.take(self.in_view.get(name), others) and name in self.listeners:
                self.listeners[name](body.poses[-1])

    def _read(self) -> None:
        assert self._process.stdout
        unfinished = b""
        while data := os.read(self._process.stdout.fileno(), 1 << 16):
            *lines, unfinished = (unfinished + data).split(b"\n")
            # Frames carry no time, so of several that come at once only the newest can be dated.
            for message in map(json.loads, lines[-1:]):
                if isinstance(message, str):
                    self._error = " ".join(message.split()).rstrip(".")
                else:
                    self.deliver(message)
        self._error = self._error or "its client stopped"

    def _await_bodies(self, timeout: float) -> None:
        uri, deadline, first_seen = self.settings.uri, time.monotonic() + timeout, None
        while missing := [name for name, body in self.bodies.items() if not body.poses]:
            if self._names:
                first_seen = first_seen or self._clock.now()
                if self._clock.now() > first_seen + ROLL_CALL:
                    known = unknown_name("rigid body", missing[0], self._names)
                    raise SalocError(f"{known} A body that the cameras cannot see is not listed.")
            elif time.monotonic() > deadline:
                # VRPN's client gives empty frames when there is no server.
                raise SalocError(
                    f"{uri} sent no rigid body within {timeout:g} s. Check the address, the firewall, and "
                    "that the server is streaming rigid bodies."
                )
            elif self._error:
                raise SalocError(f"Cannot connect to {uri}: {self._error}.")
            time.sleep(0.005)  # the client runs on the wall clock, whichever is ours
            self._clock.sleep(0.01)
