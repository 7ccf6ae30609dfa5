"""Scoring one predictor on tracks, or on all the bodies of a file."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK, Forecast
from saloc_torch.errors import SalocError
from saloc_torch.experiments.forecast.settings import ForecastSettings
from saloc_torch.experiments.parts import make_sensor
from saloc_torch.methods.recipes import Recipe
from saloc_torch.scoring.columns import forecasting
from saloc_torch.scoring.log import Logbook
from saloc_torch.scoring.metrics import Row, Statistics, Summary
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.inbox import Sighting
from saloc_torch.sensing.preparation import batching, calibrate, forecaster_for
from saloc_torch.sensing.roster import Roster
from saloc_torch.simulation.crowds import Crowd, CrowdSensor, others_in
from saloc_torch.simulation.scenarios import HEIGHT, track_of
from saloc_torch.simulation.sensors import CLOCK_SLACK
from saloc_torch.simulation.targets import RATE, Script, SimulatedTarget
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.reader import read_bodies, read_track
from saloc_torch.tracks.recording import SeveralBodiesError, listed
from saloc_torch.tracks.track import Track

EARLY = 5.0  # seconds in which a predictor is still new to its target
MOST_WARNINGS = 10
PROBLEM = MPCProblem()  # for its horizon
Bodies = dict[Any, tuple[Array, Forecast]]
"""The truth and the forecast of each body that is scored, at one tick."""


class UnscorableError(SalocError):
    """A track on which no method could be scored."""


class Subject(NamedTuple):
    """What is forecast: a track, with any other bodies of its file around it; or all the bodies of a file."""

    track: Track | None
    others: dict[str, Track]

    @property
    def duration(self) -> float:
        return max(each.start * (not self.track) + each.duration for each in self.scored)

    @property
    def scored(self) -> list[Track]:
        return [self.track] if self.track else list(self.others.values())

    @property
    def warnings(self) -> list[str]:
        if self.track:
            return list(self.track.warnings)
        said: dict[str, list[str]] = {}
        for name, track in self.others.items():
            for warning in track.warnings:
                said.setdefault(warning, []).append(name)
        lines = [
            f"{text} ({listed(names)})" if len(names) < len(self.others) else text
            for text, names in said.items()
        ]
        return lines[:MOST_WARNINGS] + [f"And {len(lines) - MOST_WARNINGS} more."] * (
            len(lines) > MOST_WARNINGS
        )


def load_track(recipe: Recipe, settings: ForecastSettings) -> Subject:
    """That of a file, a `Track` or an array."""
    try:
        if recipe.kind != "object":
            return _read(recipe.name, settings.track)
        if track := track_of(recipe, settings.track):
            return Subject(track, {})
    except SalocError as error:
        raise UnscorableError(error) from None
    raise UnscorableError(f"{recipe.label} is a scenario, which needs a drone: give it to `run`.")


def _read(path: str, options: TrackOptions) -> Subject:
    try:
        track = read_track(path, options)
    except SalocError as error:
        if isinstance(error.__context__, SeveralBodiesError):
            return Subject(None, read_bodies(path, options))
        raise
    try:
        return Subject(track, others_in(path, options, track) if options.body else {})
    except SalocError as error:
        return Subject(
            replace(track, warnings=(*track.warnings, f"The other bodies are left out. {error}")), {}
        )


class Scores:
    """A method's figures on one subject. Each body is scored just as a run's target is."""

    def __init__(self, subject: Subject, name: str, method: Recipe, settings: ForecastSettings) -> None:
        self.subject, self.duration = subject, min(subject.duration, settings.duration or math.inf)
        self.error: Exception | None = None
        """What stopped the method, if anything did."""
        self._about = {"method": method.label, "file": name, "seed": settings.seed, "duration": self.duration}
        self._whole, self._early, self._scored = Summary(), Summary(), Statistics()
        self._logbooks: dict[Any, tuple[Logbook, float]] = {}

    def add(self, time: float, bodies: Bodies) -> None:
        logbooks = self._logbooks
        for body in logbooks.keys() - bodies.keys():
            logbooks.pop(body)[0].flush()
        for body, (truth, forecast) in bodies.items():
            if not (forecast.status == "waiting" or np.isfinite(forecast.reference).all()):
                raise SalocError(
                    f"{self._about['method']} diverged: its forecast was not finite at {time:.2f} s."
                )
            if body not in logbooks:
                logbooks[body] = Logbook(PROBLEM, [self._record], {}, {"scores": [forecasting]}, 250), time
            (logbook, came), batch = logbooks[body], forecast.as_batch()
            entries = {
                "reference": batch.reference,
                "radius": batch.radius,
                "waiting": batch.status == "waiting",
            }
            logbook.add(entries | {"t": time - came, "truth": truth[None]})

    def figures(self) -> dict[str, Any]:
        """Those of `saloc forecast`, after the last tick."""
        if self.error:
            raise self.error
        self.add(math.inf, {})
        if not self._scored.known:
            raise UnscorableError(
                f"{self._about['file']} has no stretch of {PROBLEM.times[-1]:g} s without a gap, "
                "so nothing can be scored."
            )
        subject, whole = self.subject, self._whole.figures()
        return {
            **self._about,
            "forecasts": self._scored.known,
            **{figure: whole[figure] for figure in ("prediction_error", "radius", "coverage")},
            "early_error": self._early.figures()["prediction_error"],
            "warnings": subject.warnings,
        } | ({} if subject.track else {"bodies": len(Crowd(subject.others, self.duration).names)})

    def _record(self, table: str, block: Row) -> None:
        self._whole.add(table, block)
        self._scored.add(block["prediction_error"])
        if (first := block["t"] < EARLY).any():
            self._early.add(table, {name: values[first] for name, values in block.items()})


def score_track(
    subject: Subject,
    name: str,
    method: Recipe,
    settings: ForecastSettings,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """The figures of `saloc forecast`."""
    replay([scores := Scores(subject, name, method, settings)], method, settings, progress)
    return scores.figures()


def together(all_scores: Sequence[Scores], method: Recipe) -> list[list[Scores]]:
    """The groups that can be rows of one predictor. In a file of many bodies, those are the rows."""
    lone = [each for each in all_scores if not each.subject.others]
    with contextlib.suppress(Exception):  # each track then meets the error itself
        if len(lone) > 1 and batching(method) != "alone":
            return [lone, *([each] for each in all_scores if each not in lone)]
    return [[each] for each in all_scores]


def replay(
    rows: Sequence[Scores],
    method: Recipe,
    settings: ForecastSettings,
    progress: Callable[[float], None] | None = None,
) -> None:
    """Fill in the scores of a group. One on which the method fails harms no other."""
    sensor, seeds = make_sensor(settings), [settings.seed] * len(rows)
    bridges = [max(map(sensor.longest_bridge, each.subject.scored)) for each in rows]
    forecaster = forecaster_for(PROBLEM, method, seeds, settings.device, settings.dtype, bridges)
    for time, found in (_of_tracks if rows[0].subject.track else _of_all)(rows, forecaster, settings):
        for scores, bodies in found.items():
            try:
                scores.add(time, bodies)
            except SalocError as error:
                scores.error = scores.error or error
        if all(each.error for each in rows):
            break
        if progress:
            progress(time)


def _of_tracks(
    rows: Sequence[Scores], forecaster: Forecaster | None, settings: ForecastSettings
) -> Iterator[tuple[float, dict[Scores, Bodies]]]:
    """The other bodies are seen only by a method that can learn from them."""
    sensor, roster, going = make_sensor(settings), None, {}
    for each in rows:
        assert each.subject.track
        script = Script(each.subject.track, each.duration)
        going[each] = SimulatedTarget(script, sensor, settings.seed, PROBLEM).replay()
    if forecaster and (around := rows[0].subject.others) and forecaster.predictor.learns_from_peers:
        roster, others = (
            Roster(forecaster, HEIGHT),
            CrowdSensor(Crowd(around, rows[0].duration), sensor, settings.seed),
        )
    while ticks := {each: tick for each in going if not each.error and (tick := next(going[each], None))}:
        if forecaster and len(ticks) < len(going):
            forecaster.select([row for row, each in enumerate(going) if each in ticks])
        going, ((time, *_), seen) = {each: going[each] for each in ticks}, zip(*ticks.values(), strict=True)
        if roster:
            roster.add([Sighting(*sample[:2]) for sample in seen[0].samples] + others.measure(time), None)
            forecasts = [roster.forecast(time, None)]
        elif forecaster:
            for row, observation in enumerate(seen):
                for sample in observation.samples:
                    forecaster.add(row, sample)
            forecasts = [*map(forecaster.forecast(time).row, range(len(seen)))]
            for row, error in forecaster.failures.items():
                list(going)[row].error = error
        else:
            forecasts = [Forecast(np.array(observation.plan)) for observation in seen]
        yield (
            time,
            {
                each: {None: (own.truth, forecast)}
                for each, own, forecast in zip(going, seen, forecasts, strict=True)
            },
        )


def _of_all(
    rows: Sequence[Scores], forecaster: Forecaster | None, settings: ForecastSettings
) -> Iterator[tuple[float, dict[Scores, Bodies]]]:
    (scores,) = rows
    crowd = Crowd(scores.subject.others, scores.duration)
    sensor = CrowdSensor(crowd, make_sensor(settings), settings.seed)
    roster, nodes = forecaster and Roster(forecaster, HEIGHT), np.rint(PROBLEM.times / TICK).astype(int)
    if roster:
        calibrate(roster.forecaster, None)
    unseen = Forecast(
        np.full((len(nodes), 6), np.nan),
        np.full(PROBLEM.horizon, np.nan) if roster else None,
        status="waiting",
    )
    for tick in range(int(scores.duration / TICK + CLOCK_SLACK) + 1):
        paths, forecasts = crowd.positions(tick + nodes), {}
        if roster:
            roster.add(sensor.measure(tick / RATE), None)
            roster.forecast(tick / RATE, None)
            forecasts = roster.forecasts()
        present = {crowd.names[row]: paths[row] for row in np.flatnonzero(~np.isnan(paths[:, 0, 0])).tolist()}
        if not roster:
            forecasts = {name: Forecast(np.nan_to_num(path)) for name, path in present.items()}
        yield (
            tick / RATE,
            {scores: {name: (path[0], forecasts.get(name, unseen)) for name, path in present.items()}},
        )
