"""What a Crazyflie reports, in the MPC's frame and units and on our clock."""

import math
import statistics
import struct
from collections import deque
from collections.abc import Callable, Sequence
from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np
from cflib.crazyflie.log import LogConfig
from cflib.crtp.crtpstack import CRTPPacket, CRTPPort

from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock

# Position and velocity as 16-bit millimetres, and the lift as a 16-bit float, so all fit one 26-byte packet.
MOTION = tuple(f"stateEstimateZ.{name}" for name in ("x", "y", "z", "vx", "vy", "vz"))
ATTITUDE = tuple(f"stateEstimate.{name}" for name in ("roll", "pitch", "yaw"))
LIFT = "acc.z"
TO_SI = np.array([1e-3] * 6 + [math.radians(sign) for sign in (1, -1, 1)])  # the firmware's pitch is inverted
VARIANCES = ("kalman.varPX", "kalman.varPY", "kalman.varPZ")
STATUS, BATTERY = "supervisor.info", "pm.vbat"
LIGHTHOUSE, TO_ESTIMATOR = "lighthouse.status", 2
STATE_PERIOD_MS, HEALTH_PERIOD_MS = 20, 100
LIGHTHOUSE_PERIOD_MS = 40  # for health, with that deck; the firmware takes up to 0.4 s to call it blind
RESTART_AFTER, RESTART_PERIOD = 0.5, 0.2  # seconds of silence from a log block, and between requests for it
PING = struct.Struct("<Bd")
PING_TAG, PING_PERIOD = 1, 0.05  # cflib's own pings are tagged 0
MAX_UNREAD = 100


class Status(IntFlag):
    """The bits of the firmware's log variable `supervisor.info`."""

    CAN_BE_ARMED = 1 << 0
    ARMED = 1 << 1
    AUTO_ARMED = 1 << 2
    CAN_FLY = 1 << 3
    FLYING = 1 << 4
    TUMBLED = 1 << 5
    LOCKED = 1 << 6
    CRASHED = 1 << 7


class Reading(NamedTuple):
    """The drone's estimate of its state (9,), and when on our clock it was true."""

    time: float
    state: Array
    lift: float
    """What its accelerometer feels along its upward axis, in g. This does not pass through the estimator."""


class Health(NamedTuple):
    status: Status
    variance: float
    """The Kalman filter's largest velocity variance in m²/s². It grows when no position comes in."""
    battery: float | None
    """Volts, where the firmware reports them."""


def make_packet(port: int, channel: int, data: bytes) -> Any:
    return CRTPPacket(port << 4 | channel, data)


class Telemetry:
    """Keeps a drone's state and health streaming, and times the link. Its callbacks run on cflib's thread."""

    health: Health
    latest: Reading

    def __init__(self, crazyflie: Any, clock: Clock) -> None:
        self._crazyflie, self._clock = crazyflie, clock
        self._unread: deque[Reading] = deque(maxlen=MAX_UNREAD)
        self._round_trips: deque[float] = deque(maxlen=25)
        self._blocks: list[_Block] = []
        self._drone_clock = DroneClock()
        self._last_ping = -math.inf
        self.latency = 0.0
        """Seconds that a packet takes one way: half the median round trip."""
        self.last_heard = -math.inf
        """When we sent the newest packet that the drone is known to have received."""
        self.is_blinded = self._has_seen_stations = False
        """Whether its Lighthouse deck has given it positions, and has stopped."""

    def start_streams(self, timeout: float, lighthouse: bool) -> None:
        crazyflie, clock, uri = self._crazyflie, self._clock, self._crazyflie.link_uri
        has = crazyflie.log.toc.get_element
        if missing := [
            name for name in (*MOTION, *ATTITUDE, LIFT, *VARIANCES, STATUS) if not has(*name.split("."))
        ]:
            raise SalocError(f"The firmware at {uri} does not log {', '.join(missing)}; update it.")
        optional = (BATTERY, LIGHTHOUSE) if lighthouse else (BATTERY,)
        health = (STATUS, *VARIANCES, *(name for name in optional if has(*name.split("."))))
        health_period = LIGHTHOUSE_PERIOD_MS if LIGHTHOUSE in health else HEALTH_PERIOD_MS
        crazyflie.add_header_callback(self._on_echo, CRTPPort.LINKCTRL, 0)
        self._blocks = [
            _Block(crazyflie, clock, (*MOTION, *ATTITUDE, LIFT), STATE_PERIOD_MS, self._on_state),
            _Block(crazyflie, clock, health, health_period, self._on_health),
        ]
        deadline = clock.now() + timeout
        while not (hasattr(self, "health") and hasattr(self, "latest") and self._round_trips):
            if clock.now() > deadline:
                raise SalocError(f"{uri} connected but sent no state within {timeout:g} s.")
            self.receive()
            clock.sleep(0.02)

    @property
    def last_report(self) -> float:
        """When the stream that has been silent for longest last brought something."""
        return min(block.last_data for block in self._blocks)

    def receive(self) -> list[Reading]:
        """The readings since the last call, oldest first. Call it often: it also keeps the link up."""
        now = self._clock.now()
        if now - self._last_ping >= PING_PERIOD:
            self._last_ping = now
            self._crazyflie.send_packet(make_packet(CRTPPort.LINKCTRL, 0, PING.pack(PING_TAG, now)))
        for block in self._blocks:
            block.keep_running(now)
        return [self._unread.popleft() for _ in range(len(self._unread))]

    def _on_state(self, stamp: int, values: dict[str, float], block: Any) -> None:
        if (time := self._drone_clock.convert(stamp / 1000, self._clock.now())) is not None:
            state = TO_SI * [values[name] for name in (*MOTION, *ATTITUDE)]
            self.latest = Reading(time - self.latency, state, values[LIFT])
            self._unread.append(self.latest)

    def _on_health(self, stamp: int, values: dict[str, Any], block: Any) -> None:
        sees_stations = values.get(LIGHTHOUSE) == TO_ESTIMATOR
        self._has_seen_stations |= sees_stations
        self.is_blinded = self._has_seen_stations and not sees_stations
        variance = float(np.max([values[name] for name in VARIANCES]))
        self.health = Health(Status(values[STATUS] & 0xFF), variance, values.get(BATTERY) or None)

    def _on_echo(self, packet: Any) -> None:
        if len(packet.data) == PING.size and packet.data[0] == PING_TAG:
            self.last_heard = PING.unpack(packet.data)[1]
            self._round_trips.append(self._clock.now() - self.last_heard)
            self.latency = statistics.median(self._round_trips) / 2


class DroneClock:
    """Turns the drone's timestamps into the times at which packets arrive if nothing holds them up."""

    def __init__(self) -> None:
        self._offsets: deque[float] = deque(maxlen=5)
        self._offset = math.inf
        self._stamp = self._arrival = -math.inf

    def convert(self, stamp: float, arrival: float) -> float | None:
        """None for a packet that was overtaken on the way."""
        if 0 <= self._stamp - stamp < 1:
            return None
        if stamp < self._stamp:  # the 24-bit stamp wrapped, or the drone was restarted
            self._offsets.clear()
            self._offset = math.inf
        # The quickest recent packet ties the clocks, since a simulator's may run slow. But after a fade, old
        # packets come in a rush, and must stay old.
        period, waited = abs(stamp - self._stamp), arrival - self._arrival
        drift = min(waited, 2 * period) if waited > 0.75 * period else 0.0
        self._offsets.append(arrival - stamp)
        self._offset = min(*self._offsets, self._offset + drift)
        self._stamp, self._arrival = stamp, arrival
        return stamp + self._offset


class _Block:
    """A log block that is set up again when it falls silent. The firmware deletes it after a 1 s fade."""

    def __init__(
        self, crazyflie: Any, clock: Clock, names: Sequence[str], period_ms: int, on_data: Callable[..., None]
    ) -> None:
        self.last_data = self._last_request = -math.inf
        self._config = LogConfig(names[0], period_ms)
        for name in names:
            self._config.add_variable(name, "FP16" if name == LIFT else None)
        self._config.data_received_cb.add_callback(on_data)
        self._config.data_received_cb.add_callback(lambda *_: setattr(self, "last_data", clock.now()))
        crazyflie.log.add_config(self._config)

    def keep_running(self, now: float) -> None:
        if now - self.last_data > RESTART_AFTER and now - self._last_request > RESTART_PERIOD:
            self._last_request = now
            # Both at once saves a round trip. For a block that still exists, the first does nothing.
            self._config.added = True
            self._config.create()
            self._config.start()
