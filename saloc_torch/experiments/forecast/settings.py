"""The settings of a forecast with no drone."""

from numbers import Real
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from saloc_torch.control.settings import Seed
from saloc_torch.core.settings import Settings
from saloc_torch.errors import MAX_DURATION
from saloc_torch.experiments.compare.settings import BatchSettings, SweepSettings
from saloc_torch.experiments.run_settings import MethodSettings, Noise, SensorSettings
from saloc_torch.methods.recipes import Choice


def _listed(value: Any) -> Any:
    """One track as a list of one. A list of rows of numbers is one track."""
    several = isinstance(value, list | tuple) and not (value and _is_row(value[0]))
    return value if several else [value]


def _is_row(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(part, Real) for part in value)
    return getattr(value, "ndim", None) == 1


class _Subject(Settings):
    file: Annotated[list[Choice], BeforeValidator(_listed), Field(min_length=1)]
    """A track's file; or several, or folders of them, in which each subfolder is a family."""
    method: Choice = "adaptive"
    """A method's name, a checkpoint, a YAML file, or a class as file.py:Class."""
    methods: list[Choice] = Field(default=[])
    """Several methods, in place of --method. Ratios are against the first."""
    seed: Seed = 0
    """Seeds the predictor and the noise."""
    duration: Annotated[float, Field(gt=1, le=MAX_DURATION)] | None = None
    """Seconds of each track to use: by default all."""
    noise: Noise = 0.0
    """Standard deviation in m of noise to add to each coordinate that the predictor sees."""

    @model_validator(mode="after")
    def _check_methods(self) -> Self:
        if self.methods and self.method != "adaptive":
            raise ValueError("Give method or methods, not both.")
        return self


class ForecastSettings(MethodSettings, BatchSettings, SweepSettings, SensorSettings, _Subject):
    """Predictors scored on recorded tracks."""
