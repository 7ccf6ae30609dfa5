"""The settings of a forecast with no drone."""

from pathlib import Path

from saloc_torch.experiments.run_settings import MethodSettings, Noise, SensorSettings
from saloc_torch.recipes import Choice
from saloc_torch.tracker_settings import Seed


class ForecastSettings(SensorSettings, MethodSettings):
    """A predictor scored on a recorded track."""

    file: Path
    """The track: CSV with a header, TUM or EuRoC."""
    method: Choice = "adaptive"
    """A method's name, a checkpoint, a YAML file, or a class as file.py:Class."""
    seed: Seed = 0
    """Seeds the predictor and the noise."""
    noise: Noise = 0.0
    """Standard deviation in m of noise to add to each coordinate that the predictor sees."""
