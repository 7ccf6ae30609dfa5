"""What stands between a setpoint and the motors: arming, the watchdog and the tumble check."""

import math

from saloc_torch.flight.emulator.stabilizer import Setpoint
from saloc_torch.flight.link.status import Status

LEVEL_AFTER, LOCK_AFTER = 0.5, 2.0  # seconds without a setpoint
FLYING_UNTIL = 2.0  # seconds after the last thrust
DISARM_AFTER_LANDING, DISARM_IF_UNUSED = 3.0, 30.0
UPSIDE_DOWN, TILTED = (-0.2, 0.1), (0.5, 1.0)  # the tilt's cosine, and the seconds for which it is borne


class Interlocks:
    def __init__(self, protocol: int, auto_arming: bool) -> None:
        self.protocol, self.auto_arming = protocol, auto_arming
        self.armed = auto_arming
        self.flying = self.tumbled = self.crashed = self.locked = False
        self._time = self._upright_time = 0.0
        self._thrust_time = -math.inf
        self._disarm_time = math.inf

    @property
    def status(self) -> Status:
        sound = not (self.tumbled or self.crashed or self.locked)
        bits = (sound and not self.armed, self.armed, self.auto_arming, self.can_fly, self.flying)
        return Status(sum(bit << i for i, bit in enumerate((*bits, self.tumbled, self.locked, self.crashed))))

    @property
    def can_fly(self) -> bool:
        return self.armed and not (self.tumbled or self.crashed or self.locked)

    def request_arming(self, armed: bool) -> bool:
        if armed == self.armed:
            return True
        if armed and Status.CAN_BE_ARMED not in self.status:
            return False
        if self.flying and self.protocol < 12:
            self.locked = True
        self.armed, self._thrust_time = armed, -math.inf
        self._disarm_time = self._time + DISARM_IF_UNUSED if self.protocol >= 12 else math.inf
        return True

    def recover(self) -> bool:
        self.crashed = self.crashed and self.tumbled
        return not self.crashed

    def allowed_setpoint(self, time: float, setpoint: Setpoint, age: float, uprightness: float) -> Setpoint:
        """What the stabilizer is given at this time, for a setpoint that is `age` seconds old."""
        self._time = time
        if uprightness >= TILTED[0]:
            self._upright_time = time
        tilted_for = time - self._upright_time
        self.tumbled = any(uprightness < cosine and tilted_for > s for cosine, s in (UPSIDE_DOWN, TILTED))
        self.crashed |= self.flying and self.tumbled
        self.locked |= self.flying and age > LOCK_AFTER
        if self.tumbled or self.crashed or self.locked:
            self.armed = self.flying = False
            return Setpoint()
        self.armed = self.auto_arming or (self.armed and time < self._disarm_time)
        if self.armed and setpoint.thrust:
            self._thrust_time = time
        # While the watchdog levels it, the firmware never counts the drone as landed.
        watchdog = self.flying and age > LEVEL_AFTER
        self.flying = self.armed and (watchdog or time - self._thrust_time < FLYING_UNTIL)
        if self.flying:
            self._disarm_time = time + DISARM_AFTER_LANDING
        if not self.armed:
            return Setpoint()
        return Setpoint(thrust=setpoint.thrust) if watchdog else setpoint
