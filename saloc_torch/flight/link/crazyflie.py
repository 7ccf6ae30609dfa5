"""One Crazyflie through cflib, in the MPC's frame and units and on our clock."""

import math
import statistics
import struct
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from cflib.crazyflie.log import LogConfig
from cflib.crtp.crtpstack import CRTPPacket, CRTPPort

from saloc_torch.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.link.connection import connect, disconnect
from saloc_torch.flight.link.status import Status

# Position and velocity as 16-bit millimetres, so that a whole state fits one 26-byte packet.
MOTION = tuple(f"stateEstimateZ.{name}" for name in ("x", "y", "z", "vx", "vy", "vz"))
ATTITUDE = tuple(f"stateEstimate.{name}" for name in ("roll", "pitch", "yaw"))
TO_SI = np.array([1e-3] * 6 + [math.radians(sign) for sign in (1, -1, 1)])  # the firmware's pitch is inverted
VARIANCES = ("kalman.varPX", "kalman.varPY", "kalman.varPZ")
STATUS, BATTERY = "supervisor.info", "pm.vbat"
STATE_PERIOD_MS, HEALTH_PERIOD_MS = 20, 100
PING = struct.Struct("<Bd")
PING_TAG, PING_PERIOD = 1, 0.05  # cflib's own pings are tagged 0
MAX_UNREAD = 100


class Reading(NamedTuple):
    """The drone's estimate of its state (9,), and when on our clock it was true."""

    time: float
    state: Array


class Health(NamedTuple):
    status: Status
    variance: float
    """The Kalman filter's largest velocity variance in m²/s². It grows when no position comes in."""
    battery: float | None
    """Volts, where the firmware reports them."""


class Link:
    """A connected Crazyflie that streams its state. Opening and closing it send no setpoint."""

    health: Health
    latest: Reading

    def __init__(self, uri: str, timeout: float, clock: Clock) -> None:
        self.uri, self._clock = uri, clock
        self._unread: deque[Reading] = deque(maxlen=MAX_UNREAD)
        self._offsets: deque[float] = deque(maxlen=5)
        self._round_trips: deque[float] = deque(maxlen=25)
        self._last_stamp, self._last_ping = -1, -math.inf
        self.latency = 0.0
        """Seconds that a packet takes one way: half the median round trip."""
        self.last_heard = -math.inf
        """When we sent the newest packet that the drone is known to have received."""
        self._crazyflie = connect(uri, timeout, clock)
        try:
            self._start_streams(timeout)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        disconnect(self._crazyflie)

    @property
    def protocol(self) -> int:
        return self._crazyflie.platform.get_protocol_version()

    def parameter(self, name: str) -> float | None:
        """A firmware parameter as it was on connecting, if the firmware has it."""
        group, _, member = name.partition(".")
        value = self._crazyflie.param.values.get(group, {}).get(member)
        return None if value is None else float(value)

    def receive(self) -> list[Reading]:
        """The readings since the last call, oldest first. Calling it also keeps `latency` up to date."""
        now = self._clock.now()
        if now - self._last_ping >= PING_PERIOD:
            self._last_ping = now
            packet = CRTPPacket()
            packet.set_header(CRTPPort.LINKCTRL, 0)
            packet.data = PING.pack(PING_TAG, now)
            self._crazyflie.send_packet(packet)
        return [self._unread.popleft() for _ in range(len(self._unread))]

    def send(self, roll: float, pitch: float, yaw_rate: float, thrust_command: int) -> None:
        """Send a setpoint in rad and rad/s. The firmware's yaw rate has the opposite sign."""
        self._crazyflie.commander.send_setpoint(
            math.degrees(roll), math.degrees(pitch), -math.degrees(yaw_rate), thrust_command
        )

    def request_arming(self, armed: bool) -> None:
        self._ask_supervisor(self._crazyflie.supervisor.send_arming_request, armed)

    def emergency_stop(self) -> None:
        """Stop the motors. The firmware then stays locked until it is restarted."""
        self.send(0, 0, 0, 0)
        self._ask_supervisor(self._crazyflie.supervisor.send_emergency_stop)

    def _ask_supervisor(self, request: Callable[..., None], *arguments: bool) -> None:
        # Before protocol 12 cflib uses the older ports, rightly, and warns each time.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The supervisor subsystem")
            request(*arguments)

    def _start_streams(self, timeout: float) -> None:
        has = self._has_variable
        if missing := [name for name in (*MOTION, *ATTITUDE, *VARIANCES, STATUS) if not has(name)]:
            raise SalocError(f"The firmware at {self.uri} does not log {', '.join(missing)}; update it.")
        self._crazyflie.add_header_callback(self._on_echo, CRTPPort.LINKCTRL, 0)
        self._stream((*MOTION, *ATTITUDE), STATE_PERIOD_MS, self._on_state)
        self._stream((STATUS, *VARIANCES, *filter(has, [BATTERY])), HEALTH_PERIOD_MS, self._on_health)
        deadline = self._clock.now() + timeout
        while not (hasattr(self, "health") and hasattr(self, "latest") and self._round_trips):
            if self._clock.now() > deadline:
                raise SalocError(f"{self.uri} connected but sent no state within {timeout:g} s.")
            self.receive()
            self._clock.sleep(0.02)

    def _has_variable(self, name: str) -> bool:
        return self._crazyflie.log.toc.get_element(*name.split(".")) is not None

    def _stream(self, names: Sequence[str], period_ms: int, callback: Callable[..., None]) -> None:
        block = LogConfig(names[0], period_ms)
        for name in names:
            block.add_variable(name)
        block.data_received_cb.add_callback(callback)
        self._crazyflie.log.add_config(block)
        block.start()

    # The rest runs on cflib's thread.

    def _on_state(self, stamp: int, values: dict[str, float], block: Any) -> None:
        if 0 <= self._last_stamp - stamp < 1000:
            return  # overtaken on the way. A larger step back is the 24-bit stamp wrapping.
        if stamp < self._last_stamp:
            self._offsets.clear()
        self._last_stamp = stamp
        # The quickest recent packet ties the drone's clock to ours; a simulator's clock drifts fast.
        self._offsets.append(self._clock.now() - stamp / 1000)
        state = TO_SI * [values[name] for name in (*MOTION, *ATTITUDE)]
        self.latest = Reading(stamp / 1000 + min(self._offsets) - self.latency, state)
        self._unread.append(self.latest)

    def _on_health(self, stamp: int, values: dict[str, Any], block: Any) -> None:
        variance = float(np.max([values[name] for name in VARIANCES]))
        self.health = Health(Status(values[STATUS] & 0xFF), variance, values.get(BATTERY) or None)

    def _on_echo(self, packet: Any) -> None:
        if len(packet.data) == PING.size and packet.data[0] == PING_TAG:
            self.last_heard = PING.unpack(packet.data)[1]
            self._round_trips.append(self._clock.now() - self.last_heard)
            self.latency = statistics.median(self._round_trips) / 2
