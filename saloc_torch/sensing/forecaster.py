"""From what is seen of a batch of targets to the MPC's references."""

import copy
import math
from collections.abc import Sequence
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np
import torch

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import LONGEST_OVERRUN, Forecast, Pool, Sample
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.clocks import Sampling, agreed, some
from saloc_torch.predictors.gate import USUAL_FACTOR
from saloc_torch.predictors.mixers.mixer import Mixer
from saloc_torch.predictors.neural.expert import NeuralExpert
from saloc_torch.sensing.lessons import Lesson
from saloc_torch.sensing.streams import Sensing, Stream


class Forecaster:
    """Runs one predictor on each row's sightings, and moves each forecast on by its age.

    Args:
        predictor: each row is one of its streams.
        bridges: for each row, the longest gap to interpolate across; None follows its sensor.
    """

    with_pool = False
    """Whether each forecast of a mixer comes with those of its experts, and any with what was logged."""
    most_ticks = math.inf
    """For a row in one call. The rest wait for the next, so that a slow sensor's sample stalls no loop."""

    def __init__(self, predictor: Predictor, bridges: Sequence[float | None] = (None,)) -> None:
        self.predictor, self._bridges = predictor, list(bridges)
        self.sensing = Sensing(predictor.dt, bridges, predictor.scale_free)
        self.failures: dict[int, Exception] = {}
        """By row, what its predictor raised. Such a row's forecast is NaN until it is reset."""
        self._lessons: dict[Stream, Lesson] = {}
        self._is_catching_up = False
        rows = len(bridges)
        self._state = {
            "time": np.full(rows, -math.inf),  # of the last tick
            "shift": np.zeros((rows, 3)),  # from the predictor's frame to that of the ticks
            "experienced": np.full(rows, predictor.outlier_gate.started),
            "path": np.zeros((rows, predictor.horizon + 1, 3)),
        }
        if predictor.calibration is not None:
            self._state["radius"] = np.zeros((rows, predictor.horizon))
        # Inference mode saves a quarter of a tick, but bars an expert from training by autograd.
        self._without_graph = torch.no_grad if _may_train_by_autograd(predictor) else torch.inference_mode

    @property
    def streams(self) -> list[Stream]:
        return self.sensing.streams

    def observe(self, times: Array, positions: Array, covariances: Array | None = None) -> None:
        """Note a sighting for each row: (rows,), (rows, 3) and (rows, 3, 3). A NaN position is none."""
        positions, stamps = np.array(positions), times.tolist()
        for row in np.flatnonzero(np.isfinite(positions.sum(1))).tolist():
            self.add(
                row, Sample(stamps[row], positions[row], None if covariances is None else covariances[row])
            )

    def add(self, row: int, sample: Sample) -> None:
        """Note one finite sighting."""
        self.sensing.streams[row].arrived.append(sample)

    def forecast(self, times: Array | float, pursuers: Array | None = None) -> Forecast:
        """Each row's forecast from its time on, given the pursuers' states (rows, n) in space, if known."""
        self.learn(times, pursuers)
        return self.read(times, pursuers)

    def read(self, times: Array | float, pursuers: Array | None = None) -> Forecast:
        """The forecasts of the ticks that have been taken."""
        predictor, state = self.predictor, self._state
        ages, offset = np.maximum(times - state["time"], 0), (self.sensing.offset + state["shift"])[:, None]
        path, radius, pool = state["path"] + offset, state.get("radius"), None
        for row, stream in enumerate(self.streams if self.most_ticks < math.inf else ()):
            if stream.due:  # until it has caught up, its forecast sets out from the newest sighting
                offset[row] = self.sensing.offset[row] + stream.due[-1].position - state["path"][row, 0]
                path[row] = state["path"][row] + offset[row]
                ages[row] = max(0, np.broadcast_to(times, len(ages))[row] - stream.due[-1].time)
        status, oldest = np.array(["tracking"] * len(ages), object), max(ages.tolist())
        if self.with_pool and isinstance(predictor, Mixer) and predictor.outlier_gate.started:
            pool = self._pool(predictor, path[:, None, :1], offset[:, None])
        if oldest > predictor.dt:
            lost = ages > [stream.resampler.longest_bridge for stream in self.streams]
            status[lost] = "coasting"
            status[lost & (ages >= (predictor.horizon + LONGEST_OVERRUN) * predictor.step)] = "holding"
        if oldest == math.inf:
            status[waiting := np.isinf(ages)] = "waiting"
            path[waiting], ages[waiting] = math.nan if pursuers is None else pursuers[waiting, None, :3], 0
            radius = None if radius is None else np.where(waiting[:, None], math.nan, radius)
        if self.failures:
            path[list(self.failures)], status[list(self.failures)] = math.nan, "tracking"
        forecast = Forecast.along(path, predictor.step, radius, pool, ages, status)
        if self.with_pool and (logged := predictor._take_logged()):
            values = _on_host(list(logged.values()), len(ages))
            return forecast._replace(
                logged={name: each[:, 0] for name, each in zip(logged, values, strict=True)}
            )
        return forecast

    def learn(self, times: Array | float, pursuers: Array | None = None) -> None:
        """Take the ticks that the sightings so far settle."""
        if self.with_pool and not self.predictor._is_logging:
            self.predictor._take_logged()
        with self._without_graph():
            self.sensing.settle()
            before = self._take_lessons() if self._lessons or self._is_catching_up else None
            streams, most = self.sensing.streams, math.ceil(min(self.most_ticks, 1e9))
            for row in self.failures:
                streams[row].due.clear()
            counts = [min(len(stream.due), most) for stream in streams]
            # The furthest behind begin, so that streams tick together with those that are at the same time.
            for count, rest in pairwise(sorted({0, *counts}, reverse=True)):
                mask = [own >= count and row not in self.failures for row, own in enumerate(counts)]
                self._take(count - rest, np.array(mask), pursuers)
            if any(counts) and self.predictor.outlier_gate.started:
                self.predictor._note_sampling(Sampling())
                try:
                    self._fetch()
                except Exception as error:
                    self._set_aside(error)
            if before:  # a stream that was taken back keeps its last forecast until it has caught up
                behind = self._state["time"] < before["time"] - self.predictor.dt
                self._is_catching_up = bool(behind.any())
                for name, values in before.items():
                    self._state[name][behind] = values[behind]

    def lesson(self, row: int) -> Lesson | None:
        """What a row has learned, if it has begun."""
        time, origin = self._state["time"][row], self.sensing.offset[row] + self._state["shift"][row]
        if time == -math.inf or self._is_catching_up or row in self.failures:
            return None
        return Lesson.of(self.predictor, row, float(time), origin)

    def teach(self, row: int, lesson: Lesson) -> None:
        """Let a row carry on from a lesson in place of what it has learned, once its sightings pass that."""
        self._lessons[self.streams[row]] = lesson

    def is_being_taught(self, row: int) -> bool:
        return self.streams[row] in self._lessons

    def calibrate(self, coverage: float) -> None:
        """From now on, give each forecast a radius that holds the target this share of the time."""
        if self.predictor.calibration is None:
            self._state["radius"] = np.zeros((len(self.streams), self.predictor.horizon))
        self.predictor.calibrate(coverage)

    def reset(self, mask: np.ndarray) -> None:
        """Let these rows begin again, with nothing learned."""
        with self._without_graph():
            self._forget(mask)
        self._renew(mask)
        self._state["experienced"][mask] = False
        if "radius" in self._state:
            self._state["radius"][mask] = 0

    def select(self, rows: Sequence[int], new: int = 0) -> None:
        """From now on hold these rows. The last `new` are newcomers, with only what their row learned."""
        with self._without_graph():
            self.sensing.select(rows := list(rows))
            self.predictor.select_streams(rows)
            self.predictor.restart(mask := np.arange(len(rows)) >= len(rows) - new, same_target=False)
        self._state = {name: values[rows] for name, values in self._state.items()}
        self._bridges = [self._bridges[row] for row in rows]
        self.failures = {at: self.failures[row] for at, row in enumerate(rows) if row in self.failures}
        self._renew(mask)

    def _take_lessons(self) -> dict[str, Array]:
        """Gives the forecasts as they stand."""
        state, waiting, self._lessons = self._state, self._lessons, {}
        for row, stream in enumerate(self.streams):
            if not (lesson := waiting.get(stream)):
                continue
            if (
                stream.trusted <= lesson.time
                or len(stream.recent) < 2
                or not self.predictor.outlier_gate._kept
            ):
                self._lessons[stream] = lesson
                if self.predictor.outlier_gate._kept and state["time"][row] == -math.inf:
                    stream.due.clear()  # to start it would be wasted work
                continue
            lesson.put(self.predictor, row, len(self.streams))
            stream.rewind(Sample(lesson.time, lesson.position - self.sensing.offset[row]))
            state["path"][row] += state["shift"][row] - (shift := lesson.origin - self.sensing.offset[row])
            state["shift"][row], state["experienced"][row] = shift, True
        return {name: state[name].copy() for name in ("time", "path", "radius") if name in state}

    def _forget(self, mask: np.ndarray) -> None:
        """A user's own `reset` may take no mask."""
        self.predictor.reset() if len(mask) == 1 else Predictor.reset(self.predictor, mask)

    def _renew(self, mask: np.ndarray) -> None:
        self._state["time"][mask], self._state["shift"][mask] = -math.inf, 0
        for row in np.flatnonzero(mask).tolist():
            self.sensing.renew(row, self._bridges[row])
            self.failures.pop(row, None)

    def _take(self, count: int, mask: np.ndarray, pursuers: Array | None) -> None:
        """So many ticks for each of these rows, which are parted from the others only once."""
        predictor, state, streams = self.predictor, self._state, self.sensing.streams
        ticks = {
            row: [each.due.popleft() for _ in range(count)] for row, each in enumerate(streams) if mask[row]
        }
        for row, own in ticks.items():
            if streams[row].opening:
                self._open(row, own[0].position)
            state["time"][row] = own[-1].time
        contexts, is_read = None, any(map(attrgetter("reads_context"), predictor._tree))
        if is_read and pursuers is not None and not all(map(math.isnan, pursuers[:, 0].tolist())):
            contexts = pursuers.copy()
            contexts[:, :3] -= self.sensing.offset + state["shift"]

        def update(rows: Any) -> None:
            rows = list(ticks) if rows is ... else rows.tolist()
            index = 0 if len(streams) == 1 and not predictor.outlier_gate.stream_shape else ...
            context = None if contexts is None else torch.from_numpy(contexts[rows][index])
            for at_once in zip(*(ticks[row] for row in rows), strict=True):
                _, positions, samplings = zip(*at_once, strict=True)
                predictor._note_sampling(_together(samplings))
                predictor.update(torch.from_numpy((positions - state["shift"][rows])[index]), context)

        vars(predictor.outlier_gate)["is_screened"] = True  # past nn.Module's __setattr__, which is slow
        try:
            errors = predictor.attempt(update, mask)
        finally:
            vars(predictor.outlier_gate)["is_screened"] = False
        for row, error in errors.items():
            self.failures[row] = error
            streams[row].due.clear()

    def _open(self, row: int, position: Array) -> None:
        """Prepare a stream for a tick that does not follow on from its last."""
        predictor, state, stream = self.predictor, self._state, self.streams[row]
        mask, gate = np.arange(len(self.streams)) == row, predictor.outlier_gate
        opening, stream.opening = stream.opening, None
        state["experienced"][row] |= opening == "resumed"
        if not state["experienced"][row]:
            self._forget(mask)
        elif np.broadcast_to(gate.ticks, mask.shape)[row]:
            expected = (gate.position + gate.offset + gate.velocity)[row].numpy(force=True)
            if opening == "first" and math.dist(position, expected) <= USUAL_FACTOR * gate.usual_step[row]:
                return  # a predictor that was handed over in mid-stream
            if any(type(module).learned is None for module in predictor._tree):
                state["shift"][row] = position - expected  # a part that cannot restart sees an unbroken path
            predictor.restart(mask)

    def _fetch(self) -> None:
        predictor = self.predictor
        tensors = [predictor.position(), predictor.predict()]
        if predictor.calibration is not None:
            tensors.append(predictor.radius())
        position, ahead, *radius = _on_host(tensors, len(self.streams))
        self._state["path"] = np.concatenate((position, ahead), axis=1).reshape(len(ahead), -1, 3)
        if radius:
            # A stream's first tick has no step to go by, so the radius from before its gap stands.
            if some(first := predictor.outlier_gate.ticks == 1):
                radius[0] = np.where(np.reshape(first, (-1, 1)), self._state["radius"], radius[0])
            self._state["radius"] = radius[0]

    def _set_aside(self, error: Exception) -> None:
        """After a forecast has raised: fail the rows that raise alone, or else all, and fetch the others."""
        rows, failed = range(len(self.streams)), {}
        for row in rows if len(rows) > 1 else ():
            try:
                (alone := copy.deepcopy(self.predictor)).select_streams([row])
                alone.predict()
            except Exception as own:
                failed[row] = own
        self.failures = (failed or dict.fromkeys(rows, error)) | self.failures
        if len(self.failures) < len(rows):
            self._forget(np.isin(rows, list(failed)))
            self._fetch()

    def _pool(self, mixer: Mixer, here: Array, offset: Array) -> Pool:
        with self._without_graph():
            tensors = {
                "weights": mixer.expert_weights(),
                "paths": mixer.expert_forecasts(),
                **mixer._standing(),
            }
            parts = dict(zip(tensors, _on_host(list(tensors.values()), len(here)), strict=True))
            troubled = any(part.__dict__.get("_causes") for part in mixer._tree)
            causes = np.array(mixer.experts_set_aside()) if troubled else None
        weights = parts.pop("weights")
        ahead = parts.pop("paths").reshape(*weights.shape, -1, 3) + offset
        paths = np.concatenate((here.repeat(weights.shape[1], 1), ahead), 2)
        others = {name: values[:, 0] for name, values in parts.items()}
        return Pool(mixer.expert_names, weights, paths, set_aside=causes, **others)


def _together(samplings: Sequence[Sampling]) -> Sampling:
    if samplings.count(samplings[0]) == len(samplings):
        return samplings[0]
    return Sampling(*(agreed(np.array(each)) for each in zip(*samplings, strict=True)))


def _on_host(tensors: list[torch.Tensor], rows: int) -> list[Array]:
    """Each tensor as (rows, numbers), in one transfer from their device."""
    if tensors[0].is_cpu:
        return [tensor.numpy(force=True).reshape(rows, -1).astype(float) for tensor in tensors]
    flat = [tensor.reshape(rows, -1) for tensor in tensors]
    ends = np.cumsum([each.shape[1] for each in flat])
    return np.split(torch.cat(flat, dim=1).numpy(force=True).astype(float), ends[:-1], axis=1)


def _may_train_by_autograd(predictor: Predictor) -> bool:
    return any(
        isinstance(module, NeuralExpert) or not type(module).__module__.startswith(("saloc_torch.", "torch."))
        for module in predictor.modules()
    )
