"""Scoring one predictor on one track, or on all the bodies of a file."""

import math
from collections.abc import Callable, Iterator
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
from saloc_torch.sensing.preparation import calibrate, forecaster_for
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
Tick = tuple[float, dict[Any, tuple[Array, Forecast]]]
"""A time, and the truth and the forecast of each body that is scored."""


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


def score_track(
    subject: Subject,
    name: str,
    method: Recipe,
    settings: ForecastSettings,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """The figures of `saloc forecast`. Each body is replayed and scored just as a run's target is."""
    problem, duration = MPCProblem(), min(subject.duration, settings.duration or math.inf)
    bridge = max(make_sensor(settings).longest_bridge(each) for each in subject.scored)
    forecaster = forecaster_for(problem, method, [settings.seed], settings.device, settings.dtype, [bridge])
    whole, early = Summary(), Summary()
    scored = Statistics()

    def record(table: str, block: Row) -> None:
        whole.add(table, block)
        scored.add(block["prediction_error"])
        if (first := block["t"] < EARLY).any():
            early.add(table, {name: values[first] for name, values in block.items()})

    logbooks: dict[Any, tuple[Logbook, float]] = {}
    for time, bodies in (_of_track if subject.track else _of_all)(subject, duration, forecaster, settings):
        for body in logbooks.keys() - bodies.keys():
            logbooks.pop(body)[0].flush()
        for body, (truth, forecast) in bodies.items():
            if not (forecast.status == "waiting" or np.isfinite(forecast.reference).all()):
                raise SalocError(f"{method.label} diverged: its forecast was not finite at {time:.2f} s.")
            if body not in logbooks:
                logbooks[body] = Logbook(problem, [record], {}, {"scores": [forecasting]}, 250), time
            (logbook, came), batch = logbooks[body], forecast.as_batch()
            entries = {
                "reference": batch.reference,
                "radius": batch.radius,
                "waiting": batch.status == "waiting",
            }
            logbook.add(entries | {"t": time - came, "truth": truth[None]})
        if progress:
            progress(time)

    for logbook, _ in logbooks.values():
        logbook.flush()
    if not scored.known:
        horizon = problem.horizon * problem.step
        raise UnscorableError(
            f"{name} has no stretch of {horizon:g} s without a gap, so nothing can be scored."
        )
    return {
        "method": method.label,
        "file": name,
        "seed": settings.seed,
        "duration": duration,
        "forecasts": scored.known,
        **{figure: whole.figures()[figure] for figure in ("prediction_error", "radius", "coverage")},
        "early_error": early.figures()["prediction_error"],
        "warnings": subject.warnings,
    } | ({} if subject.track else {"bodies": len(Crowd(subject.others, duration).names)})


def _of_track(
    subject: Subject, duration: float, forecaster: Forecaster | None, settings: ForecastSettings
) -> Iterator[Tick]:
    """The other bodies are seen only by a method that can learn from them."""
    assert subject.track
    sensor, roster = make_sensor(settings), None
    target = SimulatedTarget(Script(subject.track, duration), sensor, settings.seed, MPCProblem())
    if forecaster and subject.others and forecaster.predictor.learns_from_peers:
        roster, others = (
            Roster(forecaster, HEIGHT),
            CrowdSensor(Crowd(subject.others, duration), sensor, settings.seed),
        )
    for time, (samples, truth, plan) in target.replay():
        if roster:
            roster.add([Sighting(*sample[:2]) for sample in samples] + others.measure(time), None)
            forecast = roster.forecast(time, None)
        elif forecaster:
            for sample in samples:
                forecaster.add(0, sample)
            forecast = forecaster.forecast(time).row(0)
            for error in forecaster.failures.values():
                raise error
        else:
            forecast = Forecast(np.array(plan))
        yield time, {None: (truth, forecast)}


def _of_all(
    subject: Subject, duration: float, forecaster: Forecaster | None, settings: ForecastSettings
) -> Iterator[Tick]:
    crowd, problem = Crowd(subject.others, duration), MPCProblem()
    sensor = CrowdSensor(crowd, make_sensor(settings), settings.seed)
    roster, nodes = forecaster and Roster(forecaster, HEIGHT), np.rint(problem.times / TICK).astype(int)
    if roster:
        calibrate(roster.forecaster, None)
    unseen = Forecast(
        np.full((len(nodes), 6), np.nan),
        np.full(problem.horizon, np.nan) if roster else None,
        status="waiting",
    )
    for tick in range(int(duration / TICK + CLOCK_SLACK) + 1):
        paths, forecasts = crowd.positions(tick + nodes), {}
        if roster:
            roster.add(sensor.measure(tick / RATE), None)
            roster.forecast(tick / RATE, None)
            forecasts = roster.forecasts()
        present = {crowd.names[row]: paths[row] for row in np.flatnonzero(~np.isnan(paths[:, 0, 0])).tolist()}
        if not roster:
            forecasts = {name: Forecast(np.nan_to_num(path)) for name, path in present.items()}
        yield tick / RATE, {name: (path[0], forecasts.get(name, unseen)) for name, path in present.items()}
