"""Scoring a predictor on a recorded track, with no drone."""

import array
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from saloc_torch.control.problem import MPCProblem
from saloc_torch.errors import SalocError
from saloc_torch.experiments.forecast_settings import ForecastSettings
from saloc_torch.experiments.parts import longest_bridge, make_sensor
from saloc_torch.forecasting.forecasters import PlanReader
from saloc_torch.forecasting.preparation import make_forecaster
from saloc_torch.recipes import resolve_method
from saloc_torch.scoring.metrics import Row, known_mean
from saloc_torch.scoring.scorer import Scorer
from saloc_torch.sightings import TICK
from saloc_torch.simulation.targets import ReplayedTarget
from saloc_torch.tracks.track import Track


def score_track(
    track: Track, settings: ForecastSettings, progress: Callable[[float], None] | None = None
) -> dict[str, Any]:
    """The figures of `saloc forecast`. The track is replayed and scored just as in a run."""
    problem = MPCProblem()
    method, sensor = resolve_method(settings.method), make_sensor(settings, settings.noise, settings.seed)
    forecaster = make_forecaster(
        method,
        settings.seed,
        problem.step,
        problem.horizon,
        settings.device,
        settings.dtype,
        longest_bridge(sensor, track),
    )
    target = ReplayedTarget(track, problem, sensor)
    columns: dict[str, array.array[float]] = defaultdict(lambda: array.array("d"))

    def record(table: str, row: Row) -> None:
        for name, value in row.items() if table == "scores" else ():
            columns[name].append(value)

    scorer = Scorer(problem, record)
    for tick in range(int(track.duration / TICK + 1e-6) + 1):
        time = round(tick * TICK, 9)
        sighting = target.sense(time, np.zeros(9))
        if isinstance(forecaster, PlanReader):
            forecaster.plan = sighting.plan
        forecast = forecaster.forecast(time, sighting.samples, None)
        if forecast.status != "waiting" and not np.isfinite(forecast.reference).all():
            raise SalocError(f"{method.label} diverged: its forecast was not finite at {time:.2f} s.")
        scorer.add(time, sighting.truth, forecast)
        if progress:
            progress(time)

    scores = {name: np.array(values) for name, values in columns.items()}
    if not (scored := int(np.isfinite(scores.get("prediction_error", [])).sum())):
        horizon = problem.horizon * problem.step
        raise SalocError(
            f"{settings.file} has no stretch of {horizon:g} s without a gap, so nothing can be scored."
        )
    return {
        "method": method.label,
        "file": str(settings.file),
        "seed": settings.seed,
        "duration": track.duration,
        "forecasts": scored,
        **{name: known_mean(scores, name) for name in ("prediction_error", "radius", "coverage")},
        "warnings": list(track.warnings),
    }
