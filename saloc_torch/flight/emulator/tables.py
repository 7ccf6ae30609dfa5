"""The firmware's two tables: log variables, streamed in blocks, and parameters."""

import errno
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field

from saloc_torch.flight.emulator.drone import Drone
from saloc_torch.flight.emulator.settings import PARAMETERS

LOG_FORMATS = {1: "B", 2: "H", 3: "I", 4: "b", 5: "h", 6: "i", 7: "f", 8: "e"}
LOG_TYPES = {"stateEstimateZ": 5, "supervisor": 2, "sys": 1, "lighthouse": 1}  # by group; the rest are floats
PARAMETER_UINT8, PARAMETER_FLOAT, READ_ONLY = 0x08, 0x06, 0x40
MAX_BLOCK_BYTES = 26
ITEM, INFO = 2, 3
DELETE, START, STOP, RESET, CREATE, APPEND = 2, 3, 4, 5, 6, 7


def contents(entries: list[tuple[int, str]], request: bytes) -> bytes:
    """The answer to a request for the size of a table of (type, name), or for one entry."""
    if request[0] == INFO:
        return struct.pack("<BHI", INFO, len(entries), zlib.crc32(repr(entries).encode()))
    (index,) = struct.unpack_from("<H", request, 1)
    if index >= len(entries):
        return bytes([ITEM])
    kind, name = entries[index]
    return struct.pack("<BHB", ITEM, index, kind) + name.replace(".", "\0").encode() + b"\0"


@dataclass
class _Block:
    variables: list[tuple[str, str]] = field(default_factory=list)  # name and struct format
    period_ms: int = 0
    due_ms: int = 0


class LogTable:
    def __init__(self, drone: Drone) -> None:
        self._drone = drone
        self.entries = [(LOG_TYPES.get(name.split(".")[0], 7), name) for name in drone.log_values()]
        self._blocks: dict[int, _Block] = {}

    def control(self, request: bytes) -> bytes:
        command, number = request[0], request[1] if len(request) > 1 else 0
        return bytes([command, number, self._error_of(command, number, request[2:])])

    def reset(self) -> None:
        self._blocks.clear()

    def due_packets(self) -> Iterator[bytes]:
        now = self._drone.milliseconds
        for number, block in self._blocks.items():
            if block.period_ms and now >= block.due_ms:
                block.due_ms += block.period_ms
                values = self._drone.log_values({name for name, _ in block.variables})
                head = bytes([number]) + (now % (1 << 24)).to_bytes(3, "little")
                yield head + b"".join(_packed(values[name], form) for name, form in block.variables)

    def _error_of(self, command: int, number: int, arguments: bytes) -> int:
        if command == RESET:
            self.reset()
            return 0
        if command == CREATE:
            if number in self._blocks:
                return errno.EEXIST
            self._blocks[number] = _Block()
        if (block := self._blocks.get(number)) is None:
            return errno.ENOENT
        if command in (CREATE, APPEND):
            return self._append(block, arguments)
        if command == START:
            block.period_ms = 10 * arguments[0]
            block.due_ms = self._drone.milliseconds + block.period_ms
        elif command == STOP:
            block.period_ms = 0
        elif command == DELETE:
            del self._blocks[number]
        else:
            return errno.ENOEXEC
        return 0

    def _append(self, block: _Block, arguments: bytes) -> int:
        for kind, index in struct.iter_unpack("<BH", arguments[: len(arguments) // 3 * 3]):
            if index >= len(self.entries) or kind & 0xF not in LOG_FORMATS:
                return errno.ENOENT
            variables = [*block.variables, (self.entries[index][1], LOG_FORMATS[kind & 0xF])]
            if sum(struct.calcsize(form) for _, form in variables) > MAX_BLOCK_BYTES:
                return errno.E2BIG
            block.variables = variables
        return 0


def _packed(value: float, form: str) -> bytes:
    if form in "fe":
        return struct.pack(f"<{form}", max(-65504, min(65504, value)))
    size = struct.calcsize(form)
    return (int(value) % (1 << 8 * size)).to_bytes(size, "little")  # wraps as a cast in C does


class ParameterTable:
    def __init__(self, values: dict[str, float]) -> None:
        self.values = values
        self.entries = [(_parameter_type(name), name) for name in values]

    def read(self, request: bytes) -> bytes:
        kind, name = self._entry(request)
        return request[:2] + b"\0" + struct.pack("<f" if kind == PARAMETER_FLOAT else "B", self.values[name])

    def write(self, request: bytes) -> bytes | None:
        kind, name = self._entry(request)
        if kind & READ_ONLY:
            return None
        (value,) = struct.unpack_from("<f" if kind == PARAMETER_FLOAT else "B", request, 2)
        if math.isfinite(value):
            self.values[name] = value
        return request

    def _entry(self, request: bytes) -> tuple[int, str]:
        return self.entries[struct.unpack_from("<H", request)[0]]


def _parameter_type(name: str) -> int:
    if isinstance(PARAMETERS[name], float):
        return PARAMETER_FLOAT
    return PARAMETER_UINT8 | READ_ONLY * name.startswith("deck.")
