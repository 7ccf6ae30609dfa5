"""The drone's end of CRTP: a packet in, its answer out."""

import errno
import math
import struct
from collections.abc import Iterator

from saloc_torch.flight.emulator.drone import Drone
from saloc_torch.flight.emulator.stabilizer import Setpoint
from saloc_torch.flight.emulator.tables import LogTable, ParameterTable, contents

CONSOLE, PARAM, SETPOINT, MEMORY, LOG, LOCALIZATION, GENERIC, HIGH_LEVEL, SUPERVISOR = 0, *range(2, 10)
PLATFORM, LINK = 13, 15
ARM, RECOVER, EMERGENCY_STOP, GET_STATUS, RESPONSE = 1, 2, 3, 12, 0x80
STOP, TAKE_OFF, LAND = 3, 7, 8
EXTERNAL_POSE = 8


def _packet(port: int, channel: int, data: bytes) -> bytes:
    return bytes([port << 4 | 0x0C | channel]) + data


class CrtpServices:
    def __init__(self, drone: Drone) -> None:
        self._drone, self._supervisor, self._commander = drone, drone.supervisor, drone.commander
        self.log, self.parameters = LogTable(drone), ParameterTable(drone.parameters)

    def log_packets(self) -> Iterator[bytes]:
        return (_packet(LOG, 2, data) for data in self.log.due_packets())

    def answer(self, packet: bytes) -> bytes | None:
        try:
            port, channel, data = packet[0] >> 4, packet[0] & 3, packet[1:]
            if (port, channel) == (GENERIC, 0) and data[0]:
                return _packet(CONSOLE, 0, b"That setpoint is not flown\n")
            reply = self._reply(port, channel, data)
        except (IndexError, struct.error):
            return None  # too short to mean anything
        return None if reply is None else _packet(port, channel, reply)

    def _reply(self, port: int, channel: int, data: bytes) -> bytes | None:
        supervisor = self._supervisor
        if port == LINK:
            return (data, b"Bitcraze Crazyflie".ljust(30, b"\0"), None, b"")[channel]
        if port == LOG and channel < 2:
            return self.log.control(data) if channel else contents(self.log.entries, data)
        if port == PARAM and channel < 3:
            if channel == 0:
                return contents(self.parameters.entries, data)
            return self.parameters.read(data) if channel == 1 else self.parameters.write(data)
        if (port, channel) == (MEMORY, 0):
            return bytes([data[0], 0])  # it has no memories
        if (port, channel) == (PLATFORM, 1):
            texts = (f"{text}\0".encode() for text in (self._drone.settings.firmware, self._drone.model_name))
            return data[:1] + (struct.pack("<i", supervisor.protocol), *texts)[data[0]][:29]
        if port == HIGH_LEVEL:
            return data[:3].ljust(3, b"\0") + bytes([self._plan(data)])
        if (port, channel) == (PLATFORM, 0):
            as_crazysim = supervisor.protocol < 12 and supervisor.auto_arming  # echoes, and does nothing
            return data if as_crazysim else data[:1] + self._arm_or_recover(data)
        if port == SUPERVISOR and supervisor.protocol >= 12:
            return self._supervise(channel, data)
        if (port, channel) == (SETPOINT, 0):
            self._take_setpoint(*struct.unpack("<fffH", data))
        elif (port, channel) == (GENERIC, 0):
            self._commander.receive(Setpoint())
        elif (port, channel) == (GENERIC, 1) and data[0] == 0:
            self._commander.relax()
        elif (port, channel) == (LOCALIZATION, 1) and data[0] == EMERGENCY_STOP:
            supervisor.emergency_stop = True
        elif (port, channel) == (LOCALIZATION, 0):
            self._take_pose(struct.unpack("<3f", data))
        elif (port, channel, data[0]) == (LOCALIZATION, 1, EXTERNAL_POSE):
            self._take_pose(struct.unpack("<7f", data[1:]))
        return None

    def _take_pose(self, pose: tuple[float, ...]) -> None:
        if self._drone.estimator and math.isfinite(sum(pose)):
            self._drone.estimator.correct(pose[:3], pose[3:])

    def _take_setpoint(self, roll: float, pitch: float, yaw_rate: float, thrust: int) -> None:
        if math.isfinite(roll + pitch + yaw_rate):
            # On the wire, pitch and yaw rate are left-handed.
            angles = (math.radians(roll), -math.radians(pitch), -math.radians(yaw_rate))
            self._commander.receive(Setpoint(*angles, thrust))
        else:
            self._supervisor.emergency_stop = True  # a real drone would be lost

    def _plan(self, data: bytes) -> int:
        if data[0] == STOP:
            self._commander.plan = None
            return 0
        if data[0] not in (TAKE_OFF, LAND):
            return errno.ENOEXEC
        _group, height, _yaw, _keep_yaw, duration = struct.unpack("<Bff?f", data[1:])
        return self._commander.climb(self._drone.estimate()[:3], height, duration, data[0] == LAND)

    def _supervise(self, channel: int, data: bytes) -> bytes | None:
        if (channel, data[0]) == (0, GET_STATUS):
            return struct.pack("<BH", RESPONSE | GET_STATUS, self._supervisor.status)
        if channel == 1 and data[0] in (ARM, RECOVER):
            return bytes([RESPONSE | data[0]]) + self._arm_or_recover(data)
        if (channel, data[0]) == (1, EMERGENCY_STOP):
            self._supervisor.emergency_stop = True
        return None

    def _arm_or_recover(self, data: bytes) -> bytes:
        supervisor = self._supervisor
        if data[0] == ARM:
            return bytes([supervisor.request_arming(bool(data[1])), supervisor.armed])
        return bytes([supervisor.recover(), not supervisor.crashed]) if data[0] == RECOVER else data[1:]
