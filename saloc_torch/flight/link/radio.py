"""cflib's radio driver, fitted so that a fade or a pulled dongle passes, and no send waits."""

import contextlib
import errno
import functools
import math
import queue
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import cflib.crtp
from cflib.crtp import radiodriver
from cflib.crtp.crtpstack import CRTPPort
from cflib.drivers import crazyradio
from usb.core import USBError
from usb.util import dispose_resources

from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock

SHELF_LIFE = 0.1  # seconds after which an unsent setpoint, pose or ping is dropped
REOPEN_PAUSE = 0.002  # seconds between looks for a missing dongle, or cflib's threads would spin
EXTERNAL_POSE = b"\x08"
NULL = 0xF3  # the header of a packet that only polls, or answers a poll; its other two bits are the link's
GET_STATUS = 0  # the standard request that every USB device answers
UDEV_ADVICE = "On Linux, add a udev rule that gives your user USB device 1915:7777, and plug it in again."


class Outbox:
    """Stands in for the driver's send queue, which holds one packet and makes the next wait for 2 s.

    A setpoint, pose or ping replaces the last of its kind. Other packets keep their order, without repeats.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock, self._filled = clock, threading.Condition()
        self._packets: dict[tuple[int, bytes], tuple[Any, float]] = {}
        self._last_expiry = math.inf

    def put(self, packet: Any, *_: object) -> None:
        perishable = _is_perishable(packet)
        kind = packet.header, b"" if perishable else bytes(packet.data)
        with self._filled:
            self._packets[kind] = packet, self._clock.now() + (SHELF_LIFE if perishable else math.inf)
            self._filled.notify()

    def get(self, block: bool = True, timeout: float = 0.0) -> Any:
        with self._filled:
            self._filled.wait_for(lambda: not self.empty(), timeout)
            if not self._packets:
                raise queue.Empty
            packet, self._last_expiry = self._packets.pop(next(iter(self._packets)))
            return packet

    def unless_stale(self, data: Sequence[int]) -> Sequence[int]:
        """The driver repeats its last packet until that is answered. Once it is stale, send a poll."""
        return [data[0] | NULL] if self._clock.now() > self._last_expiry else data

    def empty(self) -> bool:
        with self._filled:
            now = self._clock.now()
            self._packets = {kind: entry for kind, entry in self._packets.items() if entry[1] >= now}
            return not self._packets


def _is_perishable(packet: Any) -> bool:
    if packet.port == CRTPPort.LOCALIZATION:
        return packet.channel == 0 or packet.data[:1] == EXTERNAL_POSE  # the rest includes the emergency stop
    return packet.channel == 0 and packet.port in (CRTPPort.COMMANDER, CRTPPort.LINKCTRL)


class _Inbox(queue.SimpleQueue[Any]):
    """Stands in for the driver's receive queue. It drops the empty answer that most polls get."""

    def put(self, item: Any, block: bool = True, timeout: float | None = None) -> None:
        if item.header & NULL != NULL:
            super().put(item)


class _Driver(radiodriver.RadioDriver):
    def __init__(self, clock: Clock) -> None:
        self._inbox, self._outbox = _Inbox(), Outbox(clock)
        super().__init__()

    in_queue = property(lambda self: self._inbox, lambda self, ignored: None)
    out_queue = property(lambda self: self._outbox, lambda self, ignored: None)

    def connect(self, *arguments: Any) -> None:
        super().connect(*arguments)
        send = self._radio.send_packet
        self._radio.send_packet = lambda data: send(self._outbox.unless_stale(data))
        # cflib would average the signal's strength with NumPy at every poll, and hold up commands meanwhile.
        self._thread._radio_link_statistics.update = lambda *_: None


class _Dongle:
    """Stands in for a `Crazyradio`, and opens it again after a USB error, so that its loss is a fade.

    cflib would let that error end the thread that all drones on the dongle wait for.
    """

    DR_250KPS, DR_1MPS, DR_2MPS = range(3)

    def __init__(self, devid: int) -> None:
        self._radio: Any = crazyradio.Crazyradio(devid=devid)
        self.version = self._radio.version
        self._settings: dict[str, Any] = {}
        # Its number passes to another dongle while it is away.
        try:
            self._identity = {"devid": devid, "serial": self._radio.dev.serial_number}
        except (USBError, ValueError, AttributeError):
            self._identity = {"devid": devid}

    def __getattr__(self, setter: str) -> Any:
        """`set_channel`, `set_address` and the like, which take effect with the next packet."""
        if not setter.startswith("set_"):
            raise AttributeError(setter)
        return functools.partial(self._settings.__setitem__, setter)

    def send_packet(self, data: Sequence[int]) -> Any:
        """The drone's acknowledgement, or None while the dongle is away."""
        with contextlib.suppress(Exception):  # cflib raises a bare one when it finds no dongle
            if self._radio is None:
                self._radio = crazyradio.Crazyradio(**self._identity)
            for setter, value in self._settings.items():
                if setter != "set_arc" or value != self._radio.arc:  # the others skip repeats by themselves
                    getattr(self._radio, setter)(value)
            if (acknowledgement := self._radio.send_packet(data)) is not None:
                return acknowledgement
        self.close()
        time.sleep(REOPEN_PAUSE)
        return None

    def close(self) -> None:
        radio, self._radio = self._radio, None
        with contextlib.suppress(USBError, AttributeError):
            radio.close()


@contextlib.contextmanager
def resilient_radio(clock: Clock) -> Iterator[None]:
    """A radio link that cflib opens within this block has the outbox and the dongle above."""
    driver = functools.partial(_Driver, clock)
    original, radiodriver.Crazyradio = radiodriver.Crazyradio, _Dongle
    cflib.crtp.CLASSES.insert(0, driver)
    try:
        yield
    finally:
        cflib.crtp.CLASSES.remove(driver)
        radiodriver.Crazyradio = original


def describe_dongles() -> str:
    """Which Crazyradios are plugged in. Raises if one may not be opened. A flight on it is not disturbed."""
    try:
        devices = crazyradio._find_devices()
    except (USBError, ValueError) as error:  # pyusb's NoBackendError is a ValueError
        raise SalocError(f"USB devices cannot be listed: {error}.") from None
    found = []
    for number, device in enumerate(devices):
        name = f"radio://{number} (firmware {device.bcdDevice >> 8:x}.{device.bcdDevice & 0xFF:02x})"
        try:
            device.ctrl_transfer(
                0x80, GET_STATUS, data_or_wLength=2
            )  # cflib's way of opening it would reset it
        except USBError as error:
            advice = f" {UDEV_ADVICE}" if error.errno in (errno.EACCES, errno.EPERM) else ""
            raise SalocError(f"{name} is found, but cannot be opened: {error.strerror}.{advice}") from None
        finally:
            with contextlib.suppress(USBError, AttributeError):
                dispose_resources(device)
        found.append(f"{name} is found and may be opened")
    return "; ".join(found) or "none is found; only a flight over radio:// needs one"
