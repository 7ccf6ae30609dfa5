"""`saloc forecast` from Python."""

import warnings
from typing import Any

from saloc_torch.experiments.forecast.benchmark import Benchmark, recordings
from saloc_torch.experiments.forecast.scoring import load_track, score_track
from saloc_torch.experiments.forecast.settings import ForecastSettings
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.report.families import Families


def forecast(file: Any = None, /, method: Any = "adaptive", **flags: Any) -> dict[str, Any]:
    """Score a method on a track, with no drone. Gives what `saloc forecast --json` prints.

    Args:
        file: a path, a `Track` or an array of t, x, y(, z). With a folder, a list of tracks or `methods`,
            the result has `families` and `results`, and a report is written to its `folder`.
        method: as for `make_predictor`. The score is a copy's.
        flags: those of the command, such as `noise` and `sensor_rate`. Without a first argument,
            `track` stands for it; with one, it holds the options for reading it.

    >>> line = [[tick / 50, tick / 100, 0] for tick in range(100)]
    >>> round(forecast(line, method="hold")["prediction_error"], 2)
    0.31
    """
    if file is None and (file := flags.pop("file", None)) is None:
        file = flags.pop("track", None)
    settings = ForecastSettings(file=file, method=method, **flags)
    tracks, is_benchmark = recordings(settings)
    if not is_benchmark:
        (name, _, recipe), *_ = tracks
        return score_track(load_track(recipe, settings), name, resolve_method(settings.method), settings)
    benchmark = Benchmark(settings, tracks)
    with benchmark.claimed():
        benchmark.run()
        result = benchmark.report()
    for complaint in Families(result["results"]).complaints():
        warnings.warn(complaint, RuntimeWarning, stacklevel=2)
    return result
