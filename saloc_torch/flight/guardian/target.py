"""A real target, known by the positions that it reports."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import LONGEST_BRIDGE, Sample
from saloc_torch.flight.link.crazyflie import Link

FIT_SPAN = 0.15  # seconds of samples that give the target's velocity
CLOCK_SLACK = 0.1  # seconds by which a timestamp may lie in the future
SILENCE = "The target reports no converged, recent position. A source's times must be time.monotonic()."


def samples_from_link(link: Link, max_variance: float) -> list[Sample]:
    readings, is_sound = link.receive(), link.is_converged(max_variance) and not link.is_blinded
    return [Sample(time, state[:3]) for time, state, _ in readings if is_sound]


class RealTarget:
    """Gathers samples at every tick of a flight, so that separation is kept before and after tracking too."""

    def __init__(self, read: Callable[[], list[Sample]], silence: str = SILENCE) -> None:
        self._read, self.silence = read, silence
        self._recent: deque[Sample] = deque(maxlen=64)
        self._unseen: deque[Sample] = deque(maxlen=256)

    def poll(self, now: float) -> None:
        for sample in sorted(self._read(), key=lambda sample: sample.time):
            newest = self._recent[-1].time if self._recent else -math.inf
            if newest < sample.time <= now + CLOCK_SLACK and math.isfinite(sample.position.sum()):
                self._recent.append(sample)
                self._unseen.append(sample)
        while len(self._recent) > 2 and self._recent[0].time < self._recent[-1].time - FIT_SPAN:
            self._recent.popleft()

    def take_samples(self) -> list[Sample]:
        """Those that the tracker has yet to see."""
        return [self._unseen.popleft() for _ in range(len(self._unseen))]

    def is_lost(self, now: float) -> bool:
        return not self._recent or now - self._recent[-1].time > LONGEST_BRIDGE

    def motion(self, now: float) -> Array | None:
        """Position and velocity (6,), on a line through the newest samples. A lost target stays put."""
        if not self._recent:
            return None
        if len(self._recent) < 2 or self.is_lost(now):
            return np.append(self._recent[-1].position, np.zeros(3))
        times = np.array([sample.time for sample in self._recent])
        positions = np.array([sample.position for sample in self._recent])
        spread = times - times.mean()
        velocity = spread @ positions / max(spread @ spread, 1e-5)
        return np.append(positions.mean(0) + velocity * (now - times.mean()), velocity)
