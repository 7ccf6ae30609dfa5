"""The forecaster that a Tracker's problem calls for."""

import warnings
from dataclasses import replace

from saloc_torch.control.problem import MPCProblem
from saloc_torch.forecasting.forecasters import Forecaster, OnlineForecaster
from saloc_torch.forecasting.preparation import make_forecaster
from saloc_torch.methods.build import OPTIMAL
from saloc_torch.methods.recipes import Recipe
from saloc_torch.tracker_settings import DeviceSettings

COVERAGE = 0.9


def forecaster_for(
    problem: MPCProblem, method: Recipe, seed: int, where: DeviceSettings, longest_bridge: float | None = None
) -> Forecaster:
    """The method's forecaster over the problem's horizon, with a radius if `keep_away` grows with that."""
    cautious = problem.follow.keep_away and problem.follow.caution
    if cautious and method.kind == "name" and method.name != OPTIMAL:
        method = replace(method, options={"coverage": COVERAGE} | method.options)
    forecaster = make_forecaster(
        method, seed, problem.step, problem.horizon, where.device, where.dtype, longest_bridge
    )
    if cautious and isinstance(forecaster, OnlineForecaster) and forecaster.predictor.calibration is None:
        warnings.warn(
            f"{method.label} has no radius, so keep_away is a fixed margin. Give it a `coverage`, "
            "or set follow.caution to 0.",
            RuntimeWarning,
            stacklevel=3,
        )
    return forecaster
