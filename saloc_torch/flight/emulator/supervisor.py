"""The firmware's supervisor: the state machine of arming, the watchdog and the tumble check.

It follows supervisor.c and supervisor_state_machine.c: today's for protocol 12, and CrazySim's for 7.
"""

import math
from enum import Enum, auto

from saloc_torch.flight.emulator.stabilizer import Setpoint

PERIOD_MS = 40  # it makes at most one transition in this time
LEVEL_AFTER, LOCK_AFTER = 0.5, 2.0  # seconds without a setpoint
FLYING_UNTIL = 2.0  # seconds after the last thrust
DISARM_AFTER_LANDING, DISARM_IF_UNUSED = 3.0, 30.0  # seconds
UPSIDE_DOWN, TILTED = (-0.2, 0.1), (0.5, 1.0)  # the tilt's cosine, and the seconds for which it is borne


class State(Enum):
    UNCHECKED = auto()
    CHECKED = auto()
    ARMING = auto()
    READY = auto()
    FLYING = auto()
    LEVELLING = auto()
    LANDED = auto()
    RESET = auto()
    FREE_FALL = auto()
    LOCKED = auto()
    CRASHED = auto()


AIRBORNE = (State.FLYING, State.LEVELLING)
CAN_FLY = (*AIRBORNE, State.READY, State.LANDED)


class FirmwareSupervisor:
    def __init__(self, protocol: int, auto_arming: bool) -> None:
        self.protocol, self.auto_arming = protocol, auto_arming
        self.state, self.status = State.UNCHECKED, 0
        self.armed = self.can_fly = self.tumbled = self.crashed = self.emergency_stop = False
        self._entered = self._upright_time = 0.0
        self._thrust_time = -math.inf

    def request_arming(self, armed: bool) -> bool:
        if armed and not self.armed and self.state is not State.CHECKED:
            return False
        self.armed = armed
        return True

    def recover(self) -> bool:
        self.crashed = self.crashed and self.tumbled
        return not self.crashed

    def allowed(self, setpoint: Setpoint) -> Setpoint:
        """What the stabilizer is given."""
        if self.state is State.LEVELLING:
            return Setpoint(thrust=setpoint.thrust)
        return setpoint if self.can_fly else Setpoint()

    def update(self, time: float, motors_run: bool, setpoint_age: float, uprightness: float) -> None:
        if motors_run:
            self._thrust_time = time
        if uprightness >= TILTED[0]:
            self._upright_time = time
        tilted_for = time - self._upright_time
        self.tumbled = any(uprightness < cosine and tilted_for > s for cosine, s in (UPSIDE_DOWN, TILTED))
        state = self._next_state(time - self._entered, time - self._thrust_time < FLYING_UNTIL, setpoint_age)
        if state is not self.state:
            self.state, self._entered, self.can_fly = state, time, state in CAN_FLY
            self.crashed |= state is State.CRASHED
            if not (self.can_fly or state is State.ARMING):
                # It arms itself only on entering this state, so a disarm that comes just after it stands.
                self.armed = self.auto_arming and state is State.CHECKED
        bits = state is State.CHECKED, self.armed, self.auto_arming, self.can_fly, state in AIRBORNE
        faults = self.tumbled, state is State.LOCKED, self.crashed
        self.status = sum(bit << i for i, bit in enumerate((*bits, *faults)))  # supervisor.info

    def _next_state(self, lasted: float, is_flying: bool, age: float) -> State:
        """The first transition whose condition holds."""
        stop, tumbled, disarmed, is_old = (
            self.emergency_stop,
            self.tumbled,
            not self.armed,
            self.protocol < 12,
        )
        drops = stop or age > LOCK_AFTER or (is_old and disarmed)
        match self.state:
            case State.UNCHECKED:
                rules = {State.FREE_FALL: stop, State.CHECKED: not tumbled}
            case State.CHECKED:
                armed = State.READY if is_old else State.ARMING
                rules = {State.FREE_FALL: stop, State.UNCHECKED: tumbled, armed: self.armed}
            case State.ARMING:
                rules = {State.FREE_FALL: stop, State.UNCHECKED: tumbled or disarmed, State.READY: True}
            case State.READY:
                gives_up = tumbled or disarmed or (not is_old and lasted > DISARM_IF_UNUSED)
                rules = {State.FREE_FALL: stop, State.UNCHECKED: gives_up, State.FLYING: is_flying}
            case State.FLYING:
                rules = {State.FREE_FALL: drops, State.CRASHED: tumbled, State.RESET: disarmed}
                rules |= {State.LEVELLING: age > LEVEL_AFTER, State.LANDED: not is_flying}
            case State.LEVELLING:
                rules = {State.FREE_FALL: drops or tumbled, State.FLYING: age <= LEVEL_AFTER}
            case State.LANDED:
                resets = lasted > DISARM_AFTER_LANDING or (disarmed and not is_old)
                rules = {State.RESET: resets, State.FLYING: is_flying}
            case State.RESET:
                rules = {State.UNCHECKED: True}
            case State.CRASHED:
                rules = {State.UNCHECKED: not (self.crashed or tumbled), State.LOCKED: stop}
            case State.FREE_FALL | State.LOCKED:
                rules = {State.LOCKED: True}
        return next((state for state, holds in rules.items() if holds), self.state)
