"""A drone's height and climb from its accelerometer alone, for when its estimate has failed.

The model cannot give them: an error of 2% in the mass turns a descent into a hover.
"""

import math

from saloc_torch.control.vehicles.crazyflie import GRAVITY
from saloc_torch.core.arrays import Array
from saloc_torch.flight.link.telemetry import Reading

LONGEST_GAP = 0.15  # seconds between two readings that are still integrated
BIAS_MEMORY = 10.0  # seconds of flight from which the bias is learned
UNBIASED = 1.0  # seconds with no bias that it starts from, so that the first readings do not mislead it
SMOOTHING = 0.5  # of each reading, against the motors' vibration
FALLING = 0.93  # g. The floor holds a drone up with 1 g, whatever its thrust


class Accelerometer:
    """Follows the readings that are believed, which show its bias, and carries on from the last of them."""

    def __init__(self, reading: Reading) -> None:
        self.time, self.height, self.climb = reading.time, reading.state[2], reading.state[5]
        self._acceleration, self._lift = 0.0, 1.0
        self._drift = self._span = 0.0

    @property
    def is_falling(self) -> bool:
        return self._lift - self._bias / GRAVITY < FALLING

    @property
    def _bias(self) -> float:
        return self._drift / (self._span + UNBIASED)

    def follow(self, reading: Reading, learn: bool) -> None:
        dt, gain = self._integrate(reading, reading.state)
        if learn and 0 < dt < LONGEST_GAP:
            kept = math.exp(-dt / BIAS_MEMORY)
            self._drift = kept * self._drift + gain - (reading.state[5] - self.climb)
            self._span = kept * self._span + dt
        self.height, self.climb = reading.state[2], reading.state[5]

    def carry_on(self, reading: Reading, modelled: Array) -> None:
        """The state (9,) by the model gives the tilt, and bridges a gap in the readings."""
        dt, gain = self._integrate(reading, modelled)
        if dt < LONGEST_GAP:
            gain -= self._bias * dt
            self.height, self.climb = self.height + (self.climb + gain / 2) * dt, self.climb + gain
        else:
            self.height, self.climb = modelled[2], modelled[5]

    def _integrate(self, reading: Reading, state: Array) -> tuple[float, float]:
        """The seconds since the last reading, and the climb that it felt itself gain in them."""
        dt, before = reading.time - self.time, self._acceleration
        self._acceleration = GRAVITY * (reading.lift * math.cos(state[6]) * math.cos(state[7]) - 1)
        self.time, self._lift = reading.time, self._lift + SMOOTHING * (reading.lift - self._lift)
        return dt, dt * (before + self._acceleration) / 2
