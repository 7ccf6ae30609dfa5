"""Sightings that differ in quality, direction or delay.

A predictor takes one even stream, and cannot go back for a sighting that comes late. So such a body gets a
second stream, which waits for the late sightings and weighs all by their covariances. The first is prompt and
the second is accurate, and the forecast is the blend of the two that has done best.
"""

import copy
import functools
import math
from collections import deque
from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast, Sample, with_velocities
from saloc_torch.predictors.base import Predictor
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.lessons import Lesson

EYE = np.eye(3)
UNSTATED = 0.01**2 * EYE  # for a sighting with no covariance among others that have one
LEAST = 1e-10 * EYE
UNLIKE = 2.0  # the ratio of two variances from which it pays to tell them apart
LATEST = 0.6  # seconds behind the newest sighting; to wait for later ones costs more than they tell
SENSOR_MEMORY = 1.0  # seconds for which a sensor's delay and quality are remembered
POOR = 4.0  # a sighting with this many times the best variance only informs the filter
JERKS = np.geomspace(1e-2, 1e4, 7)  # m²/s⁵: the filters' process noises
JERK_MEMORY, BLEND_MEMORY = 3.0, 30.0  # seconds
DOUBT = 3.0  # scores' worth of belief, at first, that teammates' sightings are of no use
FEW_SCORES = 50
IMPLAUSIBLE = 100.0  # a squared Mahalanobis distance


class FusingForecaster(Forecaster):
    """A `Forecaster` that uses the sightings' covariances, and those of teammates.

    That costs nothing while all are alike. A team's forecast is a blend that starts from the lone one.
    """

    def __init__(self, predictor: Predictor, bridges: Sequence[float | None] = (None,)) -> None:
        super().__init__(predictor, bridges)
        self._layers = self._own, self._team = Layer(), Layer()
        self._last: dict[int, Sample] = {}

    @property
    def _seconds(self) -> list[Forecaster]:
        return [layer.forecaster for layer in self._layers if layer.forecaster]

    def add(self, row: int, sample: Sample) -> None:
        self.borrow(row, sample)
        if fusion := self._team.fusions.get(row):
            fusion.arrived.append(sample)
            fusion.view = _covariance(sample)

    def borrow(self, row: int, sample: Sample) -> None:
        """Use a sighting that was heard in place of one of the row's own."""
        super().add(row, sample)
        if row in self._own.fusions:
            self._own.fusions[row].arrived.append(sample)
        elif sample.covariance is not None or row in self._last:
            if _tells_apart(sample, last := self._last.get(row, sample._replace(time=-math.inf))):
                self._own.engage(self, row).arrived += [last, sample] if row in self._last else [sample]
            self._last[row] = sample

    def hear(self, row: int, samples: Sequence[Sample], until: float) -> None:
        """Note teammates' sightings. No more are waited for from before `until`."""
        if samples and row not in self._team.fusions:
            self._team.engage(self, row).doubt = DOUBT
        if fusion := self._team.fusions.get(row):
            fusion.arrived += samples
            fusion.until = until

    def teach(self, row: int, lesson: Lesson) -> None:
        super().teach(row, lesson)
        for layer in self._layers:
            if layer.forecaster and row in layer.fusions:
                layer.forecaster.teach(row, lesson)
                layer.fusions[row].forget_scores()

    def learn(self, times: Array | float, pursuers: Array | None = None) -> None:
        super().learn(times, pursuers)
        for layer in self._layers:
            if layer.fusions:
                layer.learn(times, pursuers, self.most_ticks)
        for row, fusion in self._own.fusions.items():
            self.streams[row].counts["late"] = fusion.late

    def read(self, times: Array | float, pursuers: Array | None = None) -> Forecast:
        forecast = super().read(times, pursuers)
        for layer in self._layers:
            if layer.fusions and layer.forecaster:
                forecast = layer.blended(forecast, times, pursuers)
                self.failures |= layer.forecaster.failures
        return forecast

    def calibrate(self, coverage: float) -> None:
        super().calibrate(coverage)
        for second in self._seconds:
            second.calibrate(coverage)

    def reset(self, mask: np.ndarray) -> None:
        super().reset(mask)
        for second in self._seconds:
            second.reset(mask)
        self._move({row: row for row in np.flatnonzero(~mask).tolist()})

    def select(self, rows: Sequence[int], new: int = 0) -> None:
        super().select(rows, new)
        for second in self._seconds:
            second.select(rows, new)
        self._move({row: at for at, row in enumerate(rows[: len(rows) - new])})

    def _move(self, places: dict[int, int]) -> None:
        for layer in self._layers:
            layer.fusions = {places[row]: each for row, each in layer.fusions.items() if row in places}
        self._last = {places[row]: each for row, each in self._last.items() if row in places}


class Layer:
    """The second streams of a forecaster's rows, for those that have one."""

    def __init__(self) -> None:
        self.forecaster: Forecaster | None = None
        self.fusions: dict[int, Fusion] = {}

    def engage(self, first: Forecaster, row: int) -> "Fusion":
        predictor, rows = first.predictor, len(first.streams)
        if not self.forecaster:
            # No tensor is ever written into, so the copy can share them.
            shared = {id(each): each for each in (*predictor.parameters(), *predictor.buffers())}
            self.forecaster = Forecaster(copy.deepcopy(predictor, shared), first._bridges)
            self.forecaster.select(range(rows), new=rows)
        self.fusions[row] = Fusion(predictor)
        return self.fusions[row]

    def learn(self, times: Array | float, pursuers: Array | None, most_ticks: float) -> None:
        assert self.forecaster
        streams, self.forecaster.most_ticks = self.forecaster.streams, most_ticks
        now = np.broadcast_to(times, len(streams))
        for row, fusion in self.fusions.items():
            streams[row].arrived += fusion.settled(now[row])
        self.forecaster.learn(times, pursuers)

    def blended(self, prompt: Forecast, times: Array | float, pursuers: Array | None) -> Forecast:
        assert self.forecaster
        fused, path = self.forecaster.read(times, pursuers), prompt.reference[..., :3].copy()
        radius = None if prompt.radius is None else prompt.radius.copy()
        now = np.broadcast_to(times, len(path))
        for row, fusion in self.fusions.items():
            if self.forecaster.is_being_taught(row):
                continue
            if prompt.status[row] != "waiting" and fused.status[row] in ("tracking", prompt.status[row]):
                path[row], shares = fusion.blended(now[row], path[row], fused.reference[row, :, :3])
                if radius is not None and fused.radius is not None:
                    radius[row] += shares[1:] * (fused.radius[row] - radius[row])
        return prompt._replace(reference=with_velocities(path, self.forecaster.predictor.step), radius=radius)


class Fusion:
    """For one body: what its second stream is fed, and how much that stream's forecast counts."""

    def __init__(self, predictor: Predictor) -> None:
        step, horizon = predictor.step, predictor.horizon
        # A predictor that measures the noise itself takes it to be alike in all directions. So its second
        # stream gets the steps across the poorest direction alone, and the first answers for that one.
        self._withholds, self._withheld = predictor.scale_free, np.zeros(3)
        self._filtered: Array | None = None
        self.arrived: list[Sample] = []
        self.late, self.doubt, self._scores = 0, 0.0, np.zeros((horizon + 1, 1))
        self.until: float | None = None
        """The time up to which all sightings are in, if that is known."""
        self.view: Array | None = None
        """The covariance of the prompt sightings, where others are mixed with them."""
        self._waiting: list[Sample] = []
        self._newest = self._settled = self._scored = -math.inf
        self._delays: deque[tuple[float, float]] = deque()
        self._variances: deque[tuple[float, float]] = deque()
        self._filter = JerkFilters()
        self._step, self._leads = step, step * np.arange(horizon + 1)
        self._issued: deque[tuple[float, Array, Array]] = deque()  # time, prompt path, fused less prompt
        self._sums = np.zeros((2, horizon + 1, 2))  # for least squares, by lead and by direction
        self._directions = np.stack((EYE, 0 * EYE))  # projections: the good directions, and the poorest

    def settled(self, now: float) -> list[Sample]:
        """The fused samples up to the time for which no sighting is still expected."""
        for sample in self.arrived:
            if 0 < self._newest - sample.time <= LATEST:
                self._delays.append((now, now - sample.time))
            if sample.time > self._settled:
                self._waiting.append(sample)
            self.late += sample.time <= self._settled
        self._newest = max([self._newest, *(sample.time for sample in self.arrived)])
        self.arrived.clear()
        until = now - max(_recent(self._delays, now), default=-math.inf) if self.until is None else self.until
        waiting, samples = self._waiting, []
        waiting.sort(key=attrgetter("time"))
        while waiting and waiting[0].time <= until + 1e-9:
            count = sum(each.time < waiting[0].time + 0.45 * TICK for each in waiting)
            group, waiting[:count], self._settled = waiting[:count], [], waiting[count - 1].time
            if merged := self._merged(group):
                samples.append(merged)
        return samples

    def blended(self, now: float, prompt: Array, fused: Array) -> tuple[Array, Array]:
        """The path (horizon + 1, 3) between these two, and the second's share at each lead."""
        apart = fused + self._withheld - prompt
        if not self._issued or now >= self._issued[-1][0] + self._step - 1e-6:
            self._issued.append((now, prompt.copy(), apart))
            while now - self._issued[0][0] > self._leads[-1] + 2 * LATEST:
                self._issued.popleft()
        gained, moved = self._sums
        # Long forecasts are scored late, and until then go by the short ones.
        at_first = np.array([1.0, not self._withholds])
        overall = np.divide(gained.sum(0), moved.sum(0), out=at_first, where=moved.sum(0) > 0)
        shares = np.divide(gained, moved, out=overall * np.ones_like(moved), where=moved > 0).clip(0, 1)
        if self.doubt:
            shares *= self._scores / (self._scores + self.doubt)
        else:  # few scores tell which stream is better, but not yet how to mix them
            better = overall > 0.5
            shares = better + (shares - better) * self._scores / (self._scores + FEW_SCORES)
        return prompt + np.einsum("lk,kij,lj->li", shares, self._directions, apart), shares[:, 0]

    def forget_scores(self) -> None:
        self._issued.clear()
        self._sums[:] = self._scores[:] = 0

    def _merged(self, group: Sequence[Sample]) -> Sample | None:
        """One sample for sightings of one moment, with its poor directions filled in from the past."""
        group = list({(each.time, *each.position[:2].tolist()): each for each in group}.values())
        informations = np.linalg.inv([_covariance(each) + LEAST for each in group])
        weights = np.trace(informations, axis1=1, axis2=2)
        times = np.array([each.time for each in group])
        time = group[0].time + weights @ (times - times[0]) / weights.sum()
        positions = np.outer(time - times, self._filter.velocity) + [each.position for each in group]
        covariance = np.linalg.inv(informations.sum(0))
        position = positions[0] + covariance @ np.einsum("nij,nj->i", informations, positions - positions[0])
        variances, axes = np.linalg.eigh(covariance)
        filtered = self._filter.update(time, position, covariance, covariance - variances[0] * EYE)
        self._variances.append((time, variances[0]))
        if variances[0] > POOR * min(_recent(self._variances, time)):
            return None
        view = _covariance(group[0]) if self.view is None and len(group) > 1 else self.view
        own = (variances, axes) if view is None else np.linalg.eigh(view)
        poorest = np.outer(own[1][:, 2], own[1][:, 2]) * (own[0][2] > UNLIKE * own[0][1])
        self._directions = np.stack((EYE - poorest, poorest))
        self._score(Sample(time, position))  # the filtered one would side with the stream that it feeds
        if self._withholds and view is None and self._filtered is not None:
            self._withheld = self._withheld + poorest @ (filtered - self._filtered)
        self._filtered = filtered
        return Sample(time, filtered - self._withheld)

    def _score(self, truth: Sample) -> None:
        """Learn the second stream's share from the forecasts that were issued for this sample."""
        if truth.time < self._scored + self._step - 1e-6 or not self._issued:
            return
        self._scored = truth.time
        times, prompts, aparts = map(np.array, zip(*self._issued, strict=True))
        leads = (truth.time - times) / self._step
        nearness = np.maximum(0, 1 - np.abs(leads[:, None] - np.arange(len(self._leads))))
        nearness[(leads < 0) | (leads > len(self._leads) - 1)] = 0
        self._scores += nearness.sum(0)[:, None]
        miss, apart = (np.einsum("nl,nli->ni", nearness, each) for each in (truth.position - prompts, aparts))
        products = np.einsum("sni,kij,nj->snk", np.stack((miss, apart)), self._directions, apart)
        # Over their size, so that neither an outlier nor a wild spell decides.
        size = np.sqrt(np.square(miss).sum(1) + np.square(apart).sum(1) + 1e-24)
        self._sums = self._sums * math.exp(-self._step / BLEND_MEMORY) + (nearness.T / size) @ products


class JerkFilters:
    """Kalman filters of position, velocity and acceleration, weighted by their recent likelihood."""

    def __init__(self) -> None:
        self._time, self.velocity = -math.inf, np.zeros(3)
        self._states, self._covariances = np.zeros((len(JERKS), 9)), np.zeros((len(JERKS), 9, 9))
        self._surprise = np.zeros(len(JERKS))

    def update(self, time: float, position: Array, covariance: Array, excess: Array) -> Array:
        """Take a measurement, and give it back with the `excess` of its covariance filtered out."""
        dt, self._time = min(time - self._time, 10.0), time
        transition, noise = _jerk_model(round(dt, 6))
        states = self._states @ transition.T
        spreads = transition @ self._covariances @ transition.T + JERKS[:, None, None] * noise
        cross, miss = spreads[..., :3], (position - states[:, :3])[..., None]
        inverse = np.linalg.inv(cross[:, :3] + covariance)
        distances = (miss * (inverse @ miss)).sum((1, 2))
        if dt > SENSOR_MEMORY or not distances.min() < IMPLAUSIBLE:
            self._states[:], self._covariances[:] = np.pad(position, (0, 6)), 4 * np.eye(9)
            self._covariances[:, :3, :3], self.velocity = covariance, np.zeros(3)
            return position
        surprise = np.minimum(distances, IMPLAUSIBLE) - np.linalg.slogdet(inverse)[1]
        self._surprise = self._surprise * math.exp(-dt / JERK_MEMORY) + surprise
        weights = np.exp((self._surprise.min() - self._surprise) / 2)
        weights /= weights.sum()
        gain = cross @ inverse
        self._states, spreads = states + (gain @ miss)[..., 0], spreads - gain @ cross.swapaxes(1, 2)
        self._covariances = (spreads + spreads.swapaxes(1, 2)) / 2
        self.velocity = weights @ self._states[:, 3:6]
        return position - weights @ (excess @ np.linalg.solve(cross[:, :3] + excess + LEAST, miss))[..., 0]


@functools.lru_cache(64)
def _jerk_model(dt: float) -> tuple[Array, Array]:
    """The transition over `dt`, and the covariance that a unit of white jerk adds."""
    reach = np.array([dt * dt / 2, dt, 1])
    noise = np.outer(reach, reach) * dt / np.add.outer([2.5, 1.5, 0.5], [2.5, 1.5, 0.5])
    return np.kron([[1, dt, dt * dt / 2], [0, 1, dt], [0, 0, 1]], EYE), np.kron(noise, EYE)


def _covariance(sample: Sample) -> Array:
    return UNSTATED if sample.covariance is None else sample.covariance


def _tells_apart(sample: Sample, last: Sample) -> bool:
    """Whether these two differ in quality, by direction or from each other, or come from two sensors."""
    if sample.time <= last.time:
        return not np.array_equal(sample.position, last.position)
    variances = np.linalg.eigvalsh(np.stack((_covariance(sample), _covariance(last))))
    return bool(variances.max() > UNLIKE * variances.min())


def _recent(values: deque[tuple[float, float]], now: float) -> list[float]:
    while values and values[0][0] < now - SENSOR_MEMORY:
        values.popleft()
    return [value for _, value in values]
