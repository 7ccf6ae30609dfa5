"""Opening a cflib connection within a time limit."""

import logging
import threading
import time
from typing import Any
from urllib.parse import urlparse

import cflib.crtp
import platformdirs
from cflib.crazyflie import Crazyflie
from cflib.crtp.crtpstack import CRTPPort

from saloc_torch.errors import SalocError
from saloc_torch.flight.clock import Clock, Timer
from saloc_torch.flight.link.radio import resilient_radio

RETRY_AFTER = 2.0  # seconds without an answer after which an attempt is begun again
LONGEST_DOWNLOAD = 120.0  # seconds, for the tables of a drone that keeps answering
LOG_DATA = (CRTPPort.LOGGING, 2)
SETUP_PORTS = (CRTPPort.PLATFORM, CRTPPort.LOGGING, CRTPPort.MEM, CRTPPort.PARAM)

# With no handler at all, Python would print a traceback for each failure that cflib also reports to us.
logging.getLogger("cflib").addHandler(logging.NullHandler())


def check_uri(uri: str) -> None:
    """Raise unless cflib can take this for the address of a Crazyflie."""
    try:
        parts = urlparse(uri)
        valid = parts.scheme in ("radio", "usb", "udp") and bool(parts.hostname)
        valid = valid and (parts.scheme != "udp" or bool(parts.port))
    except ValueError:
        valid = False
    if not valid:
        raise SalocError(
            f"{uri!r} is not a Crazyflie URI such as radio://0/80/2M/E7E7E7E7E7, usb://0 or "
            "udp://127.0.0.1:19850."
        )


def connect(uri: str, timeout: float, clock: Clock) -> Any:
    """A `Crazyflie` with its tables and parameters read. Gives up after `timeout` seconds of silence."""
    check_uri(uri)
    if not cflib.crtp.CLASSES:
        cflib.crtp.init_drivers()
    if urlparse(uri).hostname == "emulator":
        from saloc_torch.flight.emulator.dongle import plug_in

        plug_in()
    timer = Timer(clock)
    while True:
        attempt = _Attempt(uri, clock)
        try:
            if attempt.succeeds(min(RETRY_AFTER, timeout)):
                return attempt.crazyflie
        except BaseException:
            disconnect(attempt.crazyflie)
            raise
        disconnect(attempt.crazyflie)
        if timer.elapsed > timeout:
            raise SalocError(f"Cannot connect to {uri} within {timeout:g} s: {attempt.problem}.")
        clock.sleep(0.2)


def disconnect(crazyflie: Any) -> None:
    """Close without `close_link`'s zero-thrust setpoint, which would drop a drone that another flies."""
    driver, crazyflie.link = crazyflie.link, None

    def close() -> None:
        if driver is not None:
            driver.close()
        crazyflie.close_link()

    # cflib takes up to 2 s to join its threads. Only a USB device must be released before we go on.
    closing = threading.Thread(target=close, daemon=True)
    closing.start()
    closing.join(0 if crazyflie.link_uri.startswith("udp") else 3)


class _Attempt:
    def __init__(self, uri: str, clock: Clock) -> None:
        self.uri, self.problem, self._clock = uri, "no answer", clock
        self.connected = self.failed = False
        self._silence = Timer(clock)
        cache = None if uri.startswith("udp") else str(platformdirs.user_cache_path("saloc-torch") / "cflib")
        self.crazyflie = crazyflie = Crazyflie(rw_cache=cache)
        # cflib's ping thread deadlocks with a failing send, so the link does its own pinging.
        crazyflie.link_statistics.latency.start = lambda: None
        # cflib would close the link for good at the first error, although its drivers carry on.
        crazyflie._link_error_cb = self._on_link_error
        crazyflie.packet_received.add_callback(self._on_packet)
        crazyflie.fully_connected.add_callback(self._on_connected)
        crazyflie.connection_failed.add_callback(self._on_failure)

    def succeeds(self, patience: float) -> bool:
        with resilient_radio(self._clock):
            self.crazyflie.open_link(self.uri)
        if (driver := self.crazyflie.link) is not None and self.uri.startswith("udp"):
            driver.needs_resending = True  # or one lost reply stalls the download for ever
        download = self._silence = Timer(self._clock)
        while not (self.connected or self.failed):
            if download.elapsed > LONGEST_DOWNLOAD or self._silence.elapsed > patience:
                break
            self._clock.sleep(0.01)
        if driver is not None:
            driver.needs_resending = False  # from here on, the link repeats what it needs answered
        return self.connected and not self.failed

    def _on_packet(self, packet: Any) -> None:
        if packet.port in SETUP_PORTS and (packet.port, packet.channel) != LOG_DATA:
            self._silence, self.problem = Timer(self._clock), "it stopped answering"

    def _on_connected(self, uri: str) -> None:
        self.connected = True

    def _on_link_error(self, message: str) -> None:
        if not self.connected:
            self._on_failure(self.uri, message)
        elif self.uri.startswith("usb"):
            time.sleep(0.01)  # that driver's thread reports an unplugged cable without pause

    def _on_failure(self, uri: str, message: str) -> None:
        self.problem = " ".join(message.split("\n\n")[0].replace("Exception:", "- ").split()).rstrip(".")
        self.failed = True
