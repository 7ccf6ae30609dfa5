"""What is known of a target, and the beat at which it is learned from, scored and recorded."""

from typing import NamedTuple

from saloc_torch.arrays import Array

TICK = 0.02  # seconds
LONGEST_BRIDGE = 0.5  # seconds; samples further apart are a gap, unless their sensor is that slow


class Sample(NamedTuple):
    """A measured position (3,), and the time at which it was true."""

    time: float
    position: Array
