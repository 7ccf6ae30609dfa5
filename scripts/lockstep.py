"""A clock on which emulators and cflib run in lockstep, so that a busy machine cannot change a flight."""

import contextlib
import re
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self
from unittest import mock

import usb.core
from cflib.crtp.radiodriver import RadioDriver, RadioManager
from cflib.crtp.udpdriver import UdpDriver

from saloc_torch.flight.clock import Clock
from saloc_torch.flight.emulator.cameras import Cameras
from saloc_torch.flight.emulator.dongle import plug_in
from saloc_torch.flight.emulator.drone import STEP_MS, Truth
from saloc_torch.flight.emulator.radio import UNANSWERED, UNPLUGGED, is_null
from saloc_torch.flight.emulator.server import Emulator
from saloc_torch.flight.emulator.settings import EmulatorSettings
from saloc_torch.flight.link.mocap.stream import Stream

# Real seconds. A radio that is left waiting goes on alone, so that cflib can join its thread.
LONGEST_PARKING, LONGEST_REOPENING, LONGEST_HANDLING = 0.1, 1.0, 5.0
LONGEST_READ = 0.05  # closing a link waits for its reader, which would block for a second


@dataclass
class _Client:
    """An open cflib driver."""

    emulator: Emulator
    address: Any  # of its UDP socket; None for the radio
    handled: int = 0
    is_handling: bool = False

    def is_behind(self) -> bool:
        return self.emulator.client == self.address and self.handled < self.emulator.packets_sent


class Lockstep(Clock):
    """In its `with` block, time passes only in `sleep`, which waits for cflib to handle each packet,
    and for the motion capture client to deliver each frame.

    The dongle, the only one there is, makes one exchange with each drone in a step of 4 ms.
    """

    def __init__(self) -> None:
        self.emulators: dict[int, Emulator] = {}
        self.on_step: list[Callable[[], object]] = []
        self._cameras: Cameras | None = None
        self._steps = self._exchanges_left = 0
        self._clients: dict[Any, _Client] = {}
        self._unplugged = self._closed = self._is_streaming = False
        self._frames_delivered = 0
        lock = threading.Lock()
        self._stepped, self._progressed = threading.Condition(lock), threading.Condition(lock)
        self._patches = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._patches.enter_context(mock.patch.object(usb.core, "find", lambda **query: []))
        self._patches.enter_context(mock.patch.object(RadioManager, "_radios", []))
        plug_in(self._exchange)
        for driver_class in (RadioDriver, UdpDriver):
            self._watch(driver_class)
        self._watch_stream()
        return self

    def __exit__(self, *error: object) -> None:
        with self._stepped:
            self._closed = True
            self._stepped.notify_all()
        self._patches.close()
        for emulator in self.emulators.values():
            emulator.close()

    def add(
        self, settings: EmulatorSettings, on_truth: Callable[[Truth], object] = lambda _: None
    ) -> Emulator:
        """An emulator on a free port. Its own time starts at 0, so add it before any passes.

        With `mocap`, it joins the cameras that there are.
        """
        ports = {"port": 0, "cameras": {"port": 0}} if settings.mocap else {"port": 0}
        emulator = Emulator(settings.changed(**ports), on_truth, self._cameras if settings.mocap else None)
        self._cameras = self._cameras or emulator.cameras
        self.emulators[emulator.port] = emulator
        return emulator

    def now(self) -> float:
        return self._steps * STEP_MS / 1000

    def sleep(self, seconds: float) -> None:
        for _ in range(round(seconds * 1000 / STEP_MS)):
            with self._progressed:
                self._run_radio()
                self._steps += 1
                for emulator in self.emulators.values():
                    emulator.step()
                self._await_cflib()
                self._await_frames()
            for callback in list(self.on_step):
                callback()
        time.sleep(0)  # cflib fetches parameters on a thread that is not waited for

    def _run_radio(self) -> None:
        self._exchanges_left = self._radio_clients()
        self._stepped.notify_all()
        if self._unplugged:
            if any(emulator.drone.suffered("unplug") for emulator in self.emulators.values()):
                return
            self._progressed.wait_for(
                lambda: not (self._unplugged and self._radio_clients()), LONGEST_REOPENING
            )
        self._progressed.wait_for(
            lambda: self._exchanges_left <= 0 or self._unplugged or not self._radio_clients(),
            LONGEST_HANDLING,
        )

    def _radio_clients(self) -> int:
        return sum(client.address is None for client in self._clients.values())

    def _await_cflib(self) -> None:
        clients = self._clients.values()
        if not self._progressed.wait_for(lambda: not any(map(_Client.is_behind, clients)), LONGEST_HANDLING):
            for client in clients:
                client.handled = client.emulator.packets_sent  # nobody reads that driver any more

    def _await_frames(self) -> None:
        if self._cameras:
            sent = self._cameras.server.frames_sent
            self._is_streaming &= self._progressed.wait_for(
                lambda: not self._is_streaming or self._frames_delivered >= sent, LONGEST_HANDLING
            )

    def _watch_stream(self) -> None:
        deliver, close = Stream.deliver, Stream.close

        def watched_deliver(stream: Stream, frame: dict[str, list[float]]) -> None:
            deliver(stream, frame)
            with self._progressed:
                self._frames_delivered = self._cameras.server.frames_sent if self._cameras else 0
                self._is_streaming = True
                self._progressed.notify_all()

        def watched_close(stream: Stream) -> None:
            close(stream)
            with self._progressed:
                self._is_streaming = False
                self._progressed.notify_all()

        self._patches.enter_context(mock.patch.multiple(Stream, deliver=watched_deliver, close=watched_close))

    def _exchange(self, port: int, packet: bytes) -> bytes:
        with self._stepped:
            if packet:
                self._stepped.wait_for(
                    lambda: self._exchanges_left > 0 or self._closed or not self._radio_clients(),
                    LONGEST_PARKING,
                )
                self._exchanges_left -= 1
            reply = self.emulators[port].exchange(packet) if port in self.emulators else UNANSWERED
            self._unplugged = reply == UNPLUGGED
            self._progressed.notify_all()
            return reply

    def _watch(self, driver_class: Any) -> None:
        """Learn when a driver opens and closes, and when its reader is done with a packet."""
        connect, close, receive = driver_class.connect, driver_class.close, driver_class.receive_packet

        def watched_connect(driver: Any, uri: str, *callbacks: Any) -> None:
            connect(driver, uri, *callbacks)
            port = re.search(r"(\d+)(\?.*)?$", uri)
            if port and (emulator := self.emulators.get(int(port[1]))):
                address = driver.socket.getsockname() if driver_class is UdpDriver else None
                with self._progressed:
                    self._clients[driver] = _Client(emulator, address)

        def watched_close(driver: Any) -> None:
            with self._progressed:
                self._clients.pop(driver, None)
                self._progressed.notify_all()
                self._stepped.notify_all()
            close(driver)

        def watched_receive(driver: Any, wait: float = 0) -> Any:
            client = self._clients.get(driver)
            if client and client.is_handling:  # cflib asks for the next packet when it is done with the last
                with self._progressed:
                    client.handled += 1
                    self._progressed.notify_all()
            packet = receive(driver, min(wait, LONGEST_READ))
            if client:
                client.is_handling = packet is not None and not is_null(packet.header)
            return packet

        watched: Any = {"connect": watched_connect, "close": watched_close, "receive_packet": watched_receive}
        self._patches.enter_context(mock.patch.multiple(driver_class, **watched))
