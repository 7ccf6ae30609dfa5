"""The frames of a motion capture server, sorted into rigid bodies."""

import importlib.util
import threading
import time
from collections import deque
from collections.abc import Callable

from saloc_torch.core.sightings import Sample
from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.link.mocap.body import Body, Pose, parse_pose
from saloc_torch.flight.link.mocap.natnet import Frame, NatNetClient
from saloc_torch.flight.link.mocap.packaged import PackagedClient
from saloc_torch.flight.link.mocap.settings import MocapSettings, parse_server

ROLL_CALL = 1.0  # seconds for which a body may be hidden before its name counts as unknown
ON_THE_FLOOR = 0.15  # m
LONGEST_CLOSING = 2.0  # seconds; looking up a host's name cannot be interrupted
IN_VIEW = 0.05  # seconds for which a pose is current; VRPN reports each body on its own


class Stream:
    """Making it waits until the named bodies are seen. It gives a silent server `timeout` seconds."""

    def __init__(self, settings: MocapSettings, timeout: float, clock: Clock) -> None:
        assert settings.uri is not None
        self.settings, self._clock = settings, clock
        self.bodies = {name: Body(name) for name in settings.names}
        self.listeners: dict[str, Callable[[Pose], None]] = {}
        """By body, what is called with each pose that is believed, on the stream's own thread."""
        self.in_view: dict[str, Pose] = {}
        """The current pose of every body, believed or not."""
        self.last_frame: float | None = None
        self._names: set[str] = set()
        self._error: str | None = None
        self._client = _connect(*parse_server(settings.uri), timeout)
        self._reader = threading.Thread(target=self._read, name="saloc-mocap", daemon=True)
        self._reader.start()
        try:
            self._await_bodies(timeout)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._client.close()
        self._reader.join(LONGEST_CLOSING)

    @property
    def warnings(self) -> list[str]:
        """What is amiss with the server, though its frames may still come."""
        return list(self._client.warnings.copy().values())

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

    def deliver(self, frame: Frame) -> None:
        self.last_frame = now = self._clock.now()
        exposure, up = now - self.settings.latency, self.settings.up
        poses = {name: pose for name, numbers in frame.items() if (pose := parse_pose(exposure, numbers, up))}
        before = self.in_view
        self.in_view = {name: pose for name, pose in before.items() if pose.time > exposure - IN_VIEW} | poses
        self._names = self._names | poses.keys()
        for name, body in self.bodies.items():
            if name in poses or name not in self.in_view:
                others = (pose for other, pose in before.items() if other != name)
                if body.take(poses.get(name), others) and (listener := self.listeners.get(name)):
                    listener(body.poses[-1])

    def _read(self) -> None:
        try:
            for frame in self._client.frames():
                self.deliver(frame)
            self._error = "its client stopped"
        except (OSError, UnicodeError) as error:
            self._error = " ".join((getattr(error, "strerror", None) or str(error)).split()).rstrip(".")

    def _await_bodies(self, timeout: float) -> None:
        uri, deadline, first_seen = self.settings.uri, time.monotonic() + timeout, None
        while missing := [name for name, body in self.bodies.items() if not body.poses]:
            if self._names:
                first_seen = first_seen or self._clock.now()
                if self._clock.now() > first_seen + ROLL_CALL:
                    known = unknown_name("rigid body", missing[0], self._names)
                    raise SalocError(f"{known} A body that the cameras cannot see is not listed.")
            elif time.monotonic() > deadline:
                advice = " ".join(self.warnings or [self._client.advice()])
                raise SalocError(f"{uri} sent no rigid body within {timeout:g} s. {advice}")
            elif self._error:
                raise SalocError(f"Cannot connect to {uri}: {self._error}.")
            time.sleep(0.005)  # the client runs on the wall clock, whichever is ours
            self._clock.sleep(0.01)


def _connect(system: str, host: str, port: int, timeout: float) -> NatNetClient | PackagedClient:
    if system == "optitrack":
        return NatNetClient(host, port)
    if importlib.util.find_spec("motioncapture") is None:
        raise SalocError(f"{system}:// needs a further package: pip install 'motioncapture>=1.1,<2'.")
    return PackagedClient(system, host, port, timeout)
