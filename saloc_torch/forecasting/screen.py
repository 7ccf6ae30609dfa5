"""Stops a wild sample before interpolation spreads it over ticks, where it would pass for motion."""

import math
from collections.abc import Iterable, Iterator

from saloc_torch.predictors.guard import PLAUSIBLE_SPEED, SMOOTHING, WILD_FACTOR
from saloc_torch.sightings import Sample


class Screen:
    """Holds a sample with an implausible step back until the next shows what it was."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._passed: Sample | None = None
        self._held: Sample | None = None
        self._usual_speed, self._steps = 0.0, 0

    def passed(self, samples: Iterable[Sample]) -> Iterator[tuple[Sample, bool]]:
        """Each sound sample, and whether the target jumped to it. Stale and non-finite ones are dropped."""
        for sample in samples:
            passed, held = self._passed, self._held
            newest = held or passed
            if not math.isfinite(sample.time + sample.position.sum()) or (
                newest and sample.time <= newest.time
            ):
                continue
            self._held = None
            if passed is None or self._is_plausible(passed, sample):
                yield self._pass(sample), False
            elif held is None:
                self._held = sample
            elif self._is_plausible(held, sample):
                self._passed = held
                yield held, True
                yield self._pass(sample), False
            elif _distance(passed, sample) > _distance(passed, held):  # the target is that fast
                yield self._pass(held), False
                yield self._pass(sample), False
            else:
                yield self._pass(sample), False

    def _pass(self, sample: Sample) -> Sample:
        if self._passed:
            self._steps += 1
            change = self._speed(self._passed, sample) - self._usual_speed
            self._usual_speed += max(SMOOTHING, 1 / self._steps) * change
        self._passed = sample
        return sample

    def _is_plausible(self, earlier: Sample, later: Sample) -> bool:
        return (
            not self._steps
            or self._speed(earlier, later) <= WILD_FACTOR * self._usual_speed + PLAUSIBLE_SPEED
        )

    def _speed(self, earlier: Sample, later: Sample) -> float:
        # Over less than a tick, a step is mostly noise.
        return _distance(earlier, later) / max(later.time - earlier.time, self._dt)


def _distance(one: Sample, other: Sample) -> float:
    return math.dist(one.position.tolist(), other.position.tolist())
