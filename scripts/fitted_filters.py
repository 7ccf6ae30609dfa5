"""Strong rivals for a forecast benchmark: filters whose process noise is fitted to the other families."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import saloc_torch
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.forecast.scoring import EARLY
from saloc_torch.experiments.forecast.settings import ForecastSettings
from saloc_torch.experiments.parts import make_sensor
from saloc_torch.report.comparison_folder import Result
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.simulation.targets import Script, SimulatedTarget

FILTERS = ("kalman-cv", "kalman-ca", "imm", "scaled-imm")
GAINS = 2.0 ** np.arange(-7, 7)  # factors on the process noise


def fitted_rows(name: str, paths: Sequence[Path], flags: dict[str, Any]) -> list[Result]:
    """Each track's scores, at the gain that is best for the families that it is not in."""
    errors = np.array([errors_by_gain(name, path, ForecastSettings(file=[path], **flags)) for path in paths])
    families = np.array([path.parent.name for path in paths])
    by_family = {family: np.log(errors[families == family, 0]).mean(0) for family in families}
    rows = []
    for path, family, (whole, early) in zip(paths, families.tolist(), errors, strict=True):
        best = np.argmin(sum(logs for other, logs in by_family.items() if other != family))
        about = {"method": name, "family": family, "file": str(path), "status": "finished"}
        rows.append(
            about | {"gain": GAINS[best], "prediction_error": whole[best], "early_error": early[best]}
        )
    return rows


def errors_by_gain(name: str, path: Path, settings: ForecastSettings) -> Array:
    """What `saloc forecast` gives as prediction_error and early_error, (2, gains). A gain is a stream."""
    told = {"native": False} if name == "scaled-imm" else {"noise": settings.noise, "samples_only": True}
    model = saloc_torch.make_predictor({"name": name, **told}).double()
    spread = model.get_buffer("process_covariance")
    model.process_covariance = spread * torch.tensor(GAINS**2).view(-1, *[1] * (4 if spread.ndim > 2 else 2))

    track, sensor = saloc_torch.read_track(path), make_sensor(settings)
    target = SimulatedTarget(Script(track, track.duration), sensor, settings.seed, MPCProblem())
    forecaster = Forecaster(model, [target.longest_bridge] * len(GAINS))
    times = TICK * np.arange(int(min(track.duration, settings.duration or np.inf) / TICK + 1e-6) + 1)
    truth, forecasts = np.empty((len(times), 3)), np.empty((len(times), len(GAINS), model.horizon, 3))
    for tick, time in enumerate(times.round(9)):
        sighting = target.sense(time, np.zeros(9))
        for row, sample in itertools.product(range(len(GAINS)), sighting.samples):
            forecaster.add(row, sample)
        truth[tick], forecasts[tick] = sighting.truth[:3], forecaster.forecast(time).reference[:, 1:, :3]
    scored = np.arange(len(times) - model.horizon * model.stride)
    future = truth[scored[:, None] + model.stride * np.arange(1, model.horizon + 1)]
    errors = np.sqrt(np.square(forecasts[scored] - future[:, None]).sum(3).mean(2))
    return np.array([np.nanmean(errors, 0), np.nanmean(errors[times[scored] < EARLY], 0)])
