"""One Crazyflie through cflib: its commands and its parameters, beside what it reports."""

import functools
import math
import struct
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

from cflib.crtp.crtpstack import CRTPPort

from saloc_torch.core.arrays import Array
from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock
from saloc_torch.flight.link.connection import connect, disconnect
from saloc_torch.flight.link.telemetry import Telemetry, make_packet

PARAMETER_WRITE, VERSION, GET_FIRMWARE_TAG = 2, 1, b"\x01"
ASK_AGAIN, LONGEST_ASKING = 0.1, 2.5  # seconds; the longest outlasts any fade that a drone survives
# A Flow deck measures speed over height, so the filter's variance of speed grows as this power of height.
FLOW_EXPONENT, FLOW_HEIGHT = 1.5, 1.5  # and m, up to which it is well within the limit
LANDING_ACCEPTED = (0, 1)  # 1 is the answer of a firmware that is landing already


class Link(Telemetry):
    """A connected Crazyflie that streams its state. Opening and closing it send no setpoint.

    No command waits for the radio, and any thread may send one.
    """

    def __init__(self, uri: str, timeout: float, clock: Clock) -> None:
        super().__init__(connect(uri, timeout, clock), clock)
        self.uri = uri
        self.landing_accepted = False
        """Whether the firmware has agreed to `request_landing`."""
        self._written: dict[str, float] = {}
        self._originals: dict[str, float] = {}
        try:
            self._crazyflie.add_port_callback(CRTPPort.SETPOINT_HL, self._on_high_level_reply)
            self.start_streams(timeout, bool(self.parameter("deck.bcLighthouse4")) and not self.has_flow_deck)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        try:
            self.restore_parameters()
        finally:
            disconnect(self._crazyflie)

    def send(self, roll: float, pitch: float, yaw_rate: float, thrust_command: int) -> None:
        """Send a setpoint in rad and rad/s. The firmware's yaw rate has the opposite sign."""
        self._crazyflie.commander.send_setpoint(
            math.degrees(roll), math.degrees(pitch), -math.degrees(yaw_rate), thrust_command
        )

    def send_pose(self, position: Array, quaternion: Array | None = None) -> None:
        """Tell the drone's estimator where it is, and if known, its attitude as x, y, z, w."""
        if quaternion is None:
            self._crazyflie.extpos.send_extpos(*position)
        else:
            self._crazyflie.extpos.send_extpose(*position, *quaternion)

    def request_landing(self, height: float, duration: float) -> None:
        """Have the firmware plan its way down. It flies the plan after `release`, and a setpoint ends it."""
        self._crazyflie.high_level_commander.land(height, duration, yaw=None)

    def release(self) -> None:
        """Give way to the high-level commander. If that has no plan, the motors stop."""
        self._crazyflie.commander.send_notify_setpoint_stop()

    def request_arming(self, armed: bool) -> None:
        self._ask_supervisor(self._crazyflie.supervisor.send_arming_request, armed)

    def emergency_stop(self) -> None:
        """Stop the motors. The firmware then stays locked until it is restarted."""
        self.send(0, 0, 0, 0)
        self._ask_supervisor(self._crazyflie.supervisor.send_emergency_stop)

    @property
    def protocol(self) -> int:
        return self._crazyflie.platform.get_protocol_version()

    @functools.cached_property
    def has_flow_deck(self) -> bool:
        return bool(self.parameter("deck.bcFlow2") or self.parameter("deck.bcFlow"))

    def is_converged(self, max_variance: float) -> bool:
        """Whether the estimate's variance is within a limit, which on a Flow deck grows with height."""
        height = self.latest.state[2] if self.has_flow_deck else 0.0
        return self.health.variance <= max_variance * max(height / FLOW_HEIGHT, 1) ** FLOW_EXPONENT

    def parameter(self, name: str) -> float | None:
        """A firmware parameter as it was on connecting, or as we set it, if the firmware has it."""
        group, _, member = name.partition(".")
        value = self._written.get(name, self._crazyflie.param.values.get(group, {}).get(member))
        return None if value is None else float(value)

    # These wait for the drone's answer, so they are for the ground.

    def firmware_tag(self) -> str | None:
        """What the firmware calls its version, such as `2025.12.1`, if it says."""
        replies = self._ask(CRTPPort.PLATFORM, VERSION, [GET_FIRMWARE_TAG], patience=1.0)
        text = replies.get(GET_FIRMWARE_TAG, b"")[1:].split(b"\0")[0].decode("ascii", "replace")
        return "".join(filter(str.isprintable, text)) or None

    def set_parameter(self, name: str, value: float, restore: bool = True) -> None:
        """Set a parameter. If `restore`, it gets its old value back at the end."""
        if (original := self.parameter(name)) is None:
            raise SalocError(f"The firmware at {self.uri} has no parameter {name}; update it.")
        if restore:
            self._originals.setdefault(name, original)
        if self._write({name: value}):
            raise SalocError(f"{self.uri} did not confirm that {name} is now {value:g}.")

    def restore_parameters(self) -> list[str]:
        """Undo `set_parameter`. Gives the names for which the drone did not confirm it."""
        originals, self._originals = self._originals, {}
        return self._write(originals)

    def _write(self, values: Mapping[str, float]) -> list[str]:
        # cflib's own way waits for ever for a reply that was lost, and holds up all later ones.
        requests = {}
        for name, value in values.items():
            element = self._crazyflie.param.toc.get_element_by_complete_name(name)
            number = value if element.pytype[-1] in "efd" else int(value)
            requests[name] = struct.pack("<H", element.ident) + struct.pack(element.pytype, number)
        echoed = self._ask(CRTPPort.PARAM, PARAMETER_WRITE, list(requests.values()))
        self._written |= {name: values[name] for name, data in requests.items() if data in echoed}
        return [name for name, data in requests.items() if data not in echoed]

    def _ask(
        self, port: int, channel: int, requests: list[bytes], patience: float = LONGEST_ASKING
    ) -> dict[bytes, bytes]:
        """Repeat each request until a reply begins with it. Gives the replies that came in time."""
        replies: dict[bytes, bytes] = {}

        def on_reply(packet: Any) -> None:
            data = bytes(packet.data)
            replies.update({request: data for request in requests if data.startswith(request)})

        self._crazyflie.add_header_callback(on_reply, port, channel)
        deadline, asked = self._clock.now() + patience, -math.inf
        while len(replies) < len(requests) and (now := self._clock.now()) < deadline:
            if now - asked >= ASK_AGAIN:
                asked = now
                for request in [request for request in requests if request not in replies]:
                    self._crazyflie.send_packet(make_packet(port, channel, request))
            self._clock.sleep(0.02)
        self._crazyflie.remove_header_callback(on_reply, port, channel)
        return replies

    def _ask_supervisor(self, request: Callable[..., None], *arguments: bool) -> None:
        # Before protocol 12 cflib uses the older ports, rightly, and warns each time.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The supervisor subsystem")
            request(*arguments)

    def _on_high_level_reply(self, packet: Any) -> None:
        self.landing_accepted |= len(packet.data) == 4 and packet.data[3] in LANDING_ACCEPTED
