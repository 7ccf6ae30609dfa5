"""`saloc forecast`."""

import json

from pydantic import Field

from saloc_torch.cli import terminal
from saloc_torch.experiments.forecast_settings import ForecastSettings
from saloc_torch.tracks.reader import read_track


class ForecastFlags(ForecastSettings):
    as_json: bool = Field(default=False, alias="json")
    """Print the result as one JSON object."""


SETTINGS = ForecastFlags
POSITIONAL = "file"


def main(settings: ForecastFlags) -> int:
    track = read_track(settings.file, settings.track)
    terminal.show_track(track)
    from saloc_torch.experiments.forecast import score_track

    with terminal.progress_bar("Forecasting", track.duration) as progress:
        result = score_track(track, settings, progress)
    if settings.as_json:
        print(json.dumps(result))
    else:
        print(f"{result['method']} on {result['file']}: {result['forecasts']} forecasts scored.")
        terminal.show_figures(result)
    return 0
