"""The drone's radio. It speaks only when spoken to: each packet that it hears gets one back."""

from collections import deque

ACKNOWLEDGED, UNANSWERED = b"\x01", b"\0"  # the status byte with which a Crazyradio begins each reply
UNPLUGGED = b"\xff"
FRAME_TAG = b"radio"  # starts a datagram from the emulated dongle; no packet of cflib's does
SAFELINK = b"\xff\x05\x01"
UP_BIT, DOWN_BIT = 0x08, 0x04
IDLE = b"\xf3\x01\x28"  # with nothing to say, it gives the signal's strength
QUEUE_LENGTH = 200
TIME_OUT = 1.0  # seconds without a packet after which the firmware stops logging


def is_null(header: int) -> bool:
    """Whether a packet only polls, or answers a poll."""
    return header & 0xF3 == 0xF3


class Radio:
    """With safelink, cflib's default, an alternating bit each way has every packet arrive exactly once."""

    def __init__(self) -> None:
        self.queue: deque[bytes] = deque()
        self._safelink = False
        self._up, self._down = UP_BIT, DOWN_BIT
        self._reply = IDLE

    def send(self, packet: bytes) -> None:
        if len(self.queue) < QUEUE_LENGTH:
            self.queue.append(packet)

    def hear(self, packet: bytes) -> tuple[bool, bytes]:
        """Whether the packet is new to the firmware, and the packet that goes back."""
        if packet == SAFELINK:
            self._safelink, self._up, self._down = True, UP_BIT, DOWN_BIT
            return False, SAFELINK
        up, down = packet[0] & UP_BIT, packet[0] & DOWN_BIT
        is_new = not self._safelink or up != self._up
        if not self._safelink or down != self._down:
            reply = self.queue.popleft() if self.queue else IDLE
            self._reply = bytes([reply[0] & ~(UP_BIT | DOWN_BIT) | down]) + reply[1:]
        self._up, self._down = up, down
        return is_new, self._reply
