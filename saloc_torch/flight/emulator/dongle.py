"""An emulated Crazyradio. Only the USB device is emulated: cflib's own radio driver runs on top of it.

cflib finds it by its serial, as radio://emulator/80/2M/PORT. A drone's address is its emulator's UDP port.
"""

import contextlib
import errno
import socket
import time
from array import array
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import usb.core
from cflib.drivers.crazyradio import CRADIO_PID, SET_RADIO_ADDRESS

from saloc_torch.flight.emulator.radio import FRAME_TAG, UNANSWERED, UNPLUGGED

Air = Callable[[int, bytes], bytes]
"""Carries a packet to the emulator at a port, and gives the dongle's reply. An empty packet only asks
whether the dongle is plugged in."""

EXCHANGE_TIME, RETRIES_TIME = 0.001, 0.0025  # seconds for a packet that is answered, and one that is not
LONGEST_WAIT = 0.02  # for an emulator that is busy, or gone


class LoopbackAir:
    """Reaches emulators in any process of this machine, at the pace of a real dongle."""

    def __init__(self) -> None:
        self._count = 0
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(LONGEST_WAIT)

    def __call__(self, port: int, packet: bytes) -> bytes:
        began, reply = time.monotonic(), UNANSWERED
        self._count = (self._count + 1) % 256
        head = FRAME_TAG + bytes([self._count])
        with contextlib.suppress(OSError):
            self._socket.sendto(head + packet, ("127.0.0.1", port))
            while not (datagram := self._socket.recv(64)).startswith(head):
                pass  # a late reply to an earlier packet
            reply = datagram.removeprefix(head)
        time.sleep(
            max(began + (RETRIES_TIME if reply == UNANSWERED else EXCHANGE_TIME) - time.monotonic(), 0)
        )
        return reply


class Dongle:
    """What pyusb gives for a Crazyradio. Once it has been unplugged, each call fails for good."""

    bcdDevice = 0x0500  # noqa: N815
    serial_number = "EMULATOR"
    _ctx = SimpleNamespace(dispose=lambda device: None)

    def __init__(self, air: Air) -> None:
        self.air = air
        self.unplugged_by: int | None = None
        self._port, self._packet = 0, b""

    def set_configuration(self, number: int) -> None:
        self._check_plugged_in()

    def reset(self) -> None:
        self._check_plugged_in()

    def ctrl_transfer(self, kind: int, request: int, data_or_wLength: Sequence[int], **_: int) -> None:  # noqa: N803
        self._check_plugged_in()
        if request == SET_RADIO_ADDRESS:
            digits = bytes(data_or_wLength).hex()
            self._port = int(digits) if digits.isdecimal() and int(digits) < 1 << 16 else 0

    def write(self, endpoint: int, data: Sequence[int], timeout: int) -> None:
        self._check_plugged_in()
        self._packet = bytes(data)

    def read(self, endpoint: int, size: int, timeout: int) -> Sequence[int]:
        if not self._port:
            time.sleep(RETRIES_TIME)
            return array("B", UNANSWERED)
        reply = self.air(self._port, self._packet)
        if reply == UNPLUGGED:
            self.unplugged_by = self._port
        self._check_plugged_in()
        return array("B", reply)

    def _check_plugged_in(self) -> None:
        if self.unplugged_by is not None:
            raise usb.core.USBError("No such device (it may have been disconnected)", -4, errno.ENODEV)


class _Finder:
    """Stands in for `usb.core.find`. Real dongles come first, so that their numbers stay as they were."""

    def __init__(self, find: Callable[..., Any], air: Air) -> None:
        self._find, self.dongle = find, Dongle(air)

    def __call__(self, **query: Any) -> Any:
        if query.get("idProduct") != CRADIO_PID or not query.get("find_all"):
            return self._find(**query)
        found = []
        with contextlib.suppress(usb.core.NoBackendError):
            found = list(self._find(**query))
        if (port := self.dongle.unplugged_by) is not None:
            if self.dongle.air(port, b"") == UNPLUGGED:
                return found
            self.dongle = Dongle(self.dongle.air)
        return [*found, self.dongle]


def plug_in(air: Air | None = None) -> None:
    """Let cflib find the emulated dongle in this process. A second call changes nothing."""
    if not isinstance(usb.core.find, _Finder):
        usb.core.find = _Finder(usb.core.find, air or LoopbackAir())
