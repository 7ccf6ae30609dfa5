"""The emulated drone behind a UDP port or the emulated dongle, over a link that delays and loses packets."""

import contextlib
import random
import select
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Self

from saloc_torch.errors import SalocError
from saloc_torch.flight.emulator.cameras import Cameras
from saloc_torch.flight.emulator.crtp import CrtpServices
from saloc_torch.flight.emulator.drone import STEP_MS, Drone, Truth
from saloc_torch.flight.emulator.natnet import LOOPBACK, listen
from saloc_torch.flight.emulator.radio import (
    ACKNOWLEDGED,
    FRAME_TAG,
    SAFELINK,
    TIME_OUT,
    UNANSWERED,
    UNPLUGGED,
    Radio,
    is_null,
)
from saloc_torch.flight.emulator.settings import EmulatorSettings

TRUTH_PERIOD_MS = 20


class Emulator:
    """A software Crazyflie at `uri`, and at `radio_uri` behind an emulated Crazyradio.

    In a `with` block it runs on the wall clock, in a thread. Without one, `step` runs it in lockstep.
    `on_truth` is given its true state 50 times a second. With `cameras`, it joins another emulator's.
    """

    def __init__(
        self,
        settings: EmulatorSettings,
        on_truth: Callable[[Truth], object] = lambda truth: None,
        cameras: Cameras | None = None,
    ) -> None:
        self.settings, self.on_truth = settings, on_truth
        self.drone = Drone(settings)
        self.services = CrtpServices(self.drone)
        self.packets_sent = 0
        self._random = random.Random(settings.seed)
        self._uplink: deque[tuple[float, bytes]] = deque()
        self._downlink: deque[tuple[float, bytes]] = deque()
        self.client: Any = None  # its UDP address, or None while it comes by radio
        self._radio, self._last_heard = Radio(), 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self.serve, daemon=True)
        self._socket = listen(settings.port)
        self.cameras = cameras
        if cameras:
            cameras.drones.append(self.drone)
        elif settings.mocap:
            try:
                self.cameras = Cameras(self.drone)
            except SalocError:
                self._socket.close()
                raise
        self._own_cameras = None if cameras else self.cameras
        self.port: int = self._socket.getsockname()[1]
        self.uri, self.radio_uri = f"udp://{LOOPBACK}:{self.port}", f"radio://emulator/80/2M/{self.port}"

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        self._socket.close()
        if self._own_cameras:
            self._own_cameras.server.close()

    def serve(self) -> None:
        """Keep step with the wall clock until closed."""
        start = time.monotonic() - self.drone.time
        while not self._closing.is_set():
            self.step()
            while (early := start + self.drone.time - time.monotonic()) > 0:
                if select.select([self._socket], [], [], early)[0]:
                    self._receive()

    def step(self) -> None:
        """Let 4 ms pass."""
        drone = self.drone
        self._receive()
        while self._has_arrived(self._uplink):
            packet = self._uplink.popleft()[1]
            if (self.client is None or self._is_heard()) and (reply := self.services.answer(packet)):
                self._transmit(self._downlink, reply)
        drone.step()
        if self._own_cameras:
            self._own_cameras.step()
        # Over UDP nothing polls. CrazySim's link never times out, and ours does when a radio's would.
        if self.client and (self.settings.protocol < 12 or (self._is_heard() and self._is_answered())):
            self._last_heard = drone.time
        for packet in list(self.services.log_packets()):
            if drone.time - self._last_heard > TIME_OUT:
                self.services.log.reset()
                self._radio.queue.clear()
                self._downlink.clear()
            else:
                self._transmit(self._downlink, packet)
        while self._has_arrived(self._downlink):
            packet = self._downlink.popleft()[1]
            if self.client is None:
                self._radio.send(packet)
            elif self._is_answered():
                self.packets_sent += not is_null(packet[0])
                self._socket.sendto(packet, self.client)
        if drone.milliseconds % TRUTH_PERIOD_MS == 0:
            self.on_truth(drone.truth())

    def exchange(self, packet: bytes) -> bytes:
        """What a Crazyradio reports after sending this packet: a status byte, and the drone's packet."""
        if self.drone.suffered("unplug"):
            return UNPLUGGED
        if not (packet and self._is_heard()) or self._is_lost():
            return UNANSWERED
        if self.client or packet == SAFELINK:
            self.client, self.packets_sent = None, 0
        is_new, reply = self._radio.hear(packet)
        if is_new:
            self._last_heard = self.drone.time
            if not is_null(packet[0]):
                self._transmit(self._uplink, packet)
        if not self._is_answered() or self._is_lost():
            return UNANSWERED
        self.packets_sent += not is_null(reply[0])
        return ACKNOWLEDGED + reply

    def _receive(self) -> None:
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while True:
                datagram, sender = self._socket.recvfrom(64)
                if datagram.startswith(FRAME_TAG):
                    split = len(FRAME_TAG) + 1  # the tag, and a count that the reply repeats
                    self._socket.sendto(datagram[:split] + self.exchange(datagram[split:]), sender)
                else:
                    if sender != self.client:
                        self.client, self.packets_sent = sender, 0
                    self._transmit(self._uplink, datagram)

    def _is_heard(self) -> bool:
        return not self.drone.suffers_any("link-loss", "deafness", "unplug")

    def _is_answered(self) -> bool:
        return not self.drone.suffers_any("link-loss", "silence", "unplug")

    def _is_lost(self) -> bool:
        return self._random.random() < self.settings.loss

    def _transmit(self, queue: deque[tuple[float, bytes]], packet: bytes) -> None:
        settings = self.settings
        if self.client is None or not self._is_lost():  # the radio loses its packets in `exchange`
            delay = settings.latency / 2 + self._random.uniform(0, settings.jitter)
            queue.append((self.drone.time + delay, packet))

    def _has_arrived(self, queue: deque[tuple[float, bytes]]) -> bool:
        return bool(queue) and queue[0][0] < self.drone.time + STEP_MS / 2000
