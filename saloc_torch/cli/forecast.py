"""`saloc forecast`."""

import json
import sys
from typing import TYPE_CHECKING, Any

from pydantic import Field

from saloc_torch.cli import terminal
from saloc_torch.cli.compare import do_missing
from saloc_torch.experiments.forecast.settings import ForecastSettings

if TYPE_CHECKING:
    from saloc_torch.experiments.forecast.benchmark import Benchmark, Recording


class ForecastFlags(ForecastSettings):
    as_json: bool = Field(default=False, alias="json", exclude=True)
    """Print the result as one JSON object."""


SETTINGS = ForecastFlags
POSITIONAL = "file"


def main(settings: ForecastFlags) -> int:
    from saloc_torch.experiments.forecast.benchmark import Benchmark, recordings

    tracks, is_benchmark = recordings(settings)
    result = _benchmark(Benchmark(settings, tracks)) if is_benchmark else _score(tracks[0], settings)
    if settings.as_json:
        print(json.dumps(result))
    elif is_benchmark:
        _show_families(result)
    else:
        print(f"{result['method']} on {result['file']}: {result['forecasts']} forecasts scored.")
        terminal.show_figures(result)
    return 0


def _score(recording: "Recording", settings: ForecastSettings) -> dict[str, Any]:
    from saloc_torch.experiments.forecast.scoring import load_track, score_track
    from saloc_torch.methods.recipes import resolve_method

    track = load_track(recording.recipe, settings)
    if track.track:
        terminal.show_track(track.track)
    else:
        print(f"Scoring all {len(track.others)} bodies; --track.body picks one.", file=sys.stderr)
        for warning in track.warnings:
            terminal.warn(warning)
    with terminal.progress_bar(
        "Forecasting", min(track.duration, settings.duration or track.duration)
    ) as progress:
        return score_track(track, recording.name, resolve_method(settings.method), settings, progress)


def _benchmark(benchmark: "Benchmark") -> dict[str, Any]:
    from saloc_torch.report.families import Families

    with benchmark.claimed():
        do_missing(benchmark, "Forecasting")
        result = benchmark.report()
    families = Families(result["results"])
    for line in (*families.warnings(), *families.complaints()):
        terminal.warn(line)
    return result


def _show_families(result: dict[str, Any]) -> None:
    from saloc_torch.report.families import OVERALL, Families

    families = Families(result["results"])
    first, width = families.methods[0], max(map(len, families.methods))
    print("Prediction error in m: the geometric mean over a family's tracks, with its 95% interval.")
    for family in families.columns:
        print(f"  {family}" + ("" if family is OVERALL else f" ({families.count(family)})"))
        for method in families.methods:
            ratio = "" if method == first else f"  {families.ratio(method, first, family).text()} × {first}"
            print(f"    {method:<{width}}  {families.error(method, family).text():<26}{ratio}".rstrip())
    print(f"Report: {result['folder']}/report.html")
