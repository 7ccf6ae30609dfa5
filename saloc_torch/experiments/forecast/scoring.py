"""Scoring one predictor on one track."""

from collections.abc import Callable
from typing import Any

import numpy as np

from saloc_torch.control.problem import MPCProblem
from saloc_torch.errors import SalocError
from saloc_torch.experiments.forecast.settings import ForecastSettings
from saloc_torch.experiments.parts import make_sensor
from saloc_torch.methods.recipes import Recipe
from saloc_torch.scoring.columns import forecasting
from saloc_torch.scoring.log import Logbook
from saloc_torch.scoring.metrics import Row, Statistics, Summary
from saloc_torch.sensing.preparation import forecaster_for
from saloc_torch.simulation.scenarios import track_of
from saloc_torch.simulation.targets import Script, SimulatedTarget
from saloc_torch.tracks.reader import read_track
from saloc_torch.tracks.track import Track

EARLY = 5.0  # seconds in which a predictor is still new to its target


class UnscorableError(SalocError):
    """A track on which no method could be scored."""


def load_track(recipe: Recipe, settings: ForecastSettings) -> Track:
    """The track of a file, a `Track` or an array."""
    try:
        if recipe.kind != "object":
            return read_track(recipe.name, settings.track)
        if track := track_of(recipe, settings.track):
            return track
    except SalocError as error:
        raise UnscorableError(error) from None
    raise UnscorableError(f"{recipe.label} is a scenario, which needs a drone: give it to `run`.")


def score_track(
    track: Track,
    name: str,
    method: Recipe,
    settings: ForecastSettings,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """The figures of `saloc forecast`. The track is replayed and scored just as in a run."""
    problem, sensor = MPCProblem(), make_sensor(settings)
    duration = min(track.duration, settings.duration or track.duration)
    target = SimulatedTarget(Script(track, duration), sensor, settings.seed, problem)
    where = settings.device, settings.dtype
    forecaster = forecaster_for(problem, method, [settings.seed], *where, [target.longest_bridge])
    whole, early = Summary(), Summary()
    scored = Statistics()

    def record(table: str, block: Row) -> None:
        whole.add(table, block)
        scored.add(block["prediction_error"])
        if (first := block["t"] < EARLY).any():
            early.add(table, {name: values[first] for name, values in block.items()})

    logbook = Logbook(problem, [record], {}, {"scores": [forecasting]}, 250)
    for time, sighting in target.replay():
        entries: dict[str, Any] = {"reference": np.array([sighting.plan]), "waiting": [False]}
        if forecaster:
            for sample in sighting.samples:
                forecaster.add(0, sample)
            forecast = forecaster.forecast(time)
            for error in forecaster.failures.values():
                raise error
            entries = {
                "reference": forecast.reference,
                "radius": forecast.radius,
                "waiting": forecast.status == "waiting",
            }
            if not (entries["waiting"][0] or np.isfinite(forecast.reference).all()):
                raise SalocError(f"{method.label} diverged: its forecast was not finite at {time:.2f} s.")
        logbook.add(entries | {"t": time, "truth": sighting.truth[None]})
        if progress:
            progress(time)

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
        "warnings": list(track.warnings),
    }
