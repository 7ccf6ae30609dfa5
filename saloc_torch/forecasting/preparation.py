"""From a method to a forecaster that is ready for its first tick."""

import copy

import torch

from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.forecasting.forecasters import Forecaster, OnlineForecaster, PlanReader
from saloc_torch.methods.build import OPTIMAL, build
from saloc_torch.methods.recipes import Recipe
from saloc_torch.predictors.registry import PREDICTORS
from saloc_torch.sightings import TICK

DTYPES = ("float32", "float64")


def make_forecaster(
    method: Recipe,
    seed: int = 0,
    step: float = 0.1,
    horizon: int = 10,
    device: str = "cpu",
    dtype: str = "float32",
    longest_bridge: float | None = None,
) -> Forecaster:
    """The method's forecaster, on its device, and warm: two ticks have been run and forgotten."""
    if method.name == OPTIMAL:
        for option in method.options.keys() - {"label"}:
            raise unknown_name(f"{OPTIMAL} option", option, ["label"])
        return PlanReader()
    if method.kind == "name" and method.name not in PREDICTORS.locations():
        raise unknown_name("method", method.name, [*PREDICTORS.locations(), OPTIMAL])
    if dtype not in DTYPES:
        raise unknown_name("dtype", dtype, DTYPES)
    timing = {"dt": TICK, "step": step, "horizon": horizon}
    predictor = build(method, seed=seed, **timing)
    for key, needed in (timing | {"dim": 3}).items():
        if getattr(predictor, key) != needed:
            raise SalocError(
                f"{predictor.label} has {key}={getattr(predictor, key)}, but the loop needs {needed}."
            )
    if predictor.guard.stream_shape:
        raise SalocError(
            f"{predictor.label} is following a batch of streams; reset() it to follow one target."
        )
    # A user's own predictor stays where they put it, unless they ask for more than the default.
    own = isinstance(method.given, torch.nn.Module)
    predictor.to(
        None if own and device == "cpu" else find_device(device),
        None if own and dtype == DTYPES[0] else getattr(torch, dtype),
    )
    trial = copy.deepcopy(predictor) if own else predictor
    with torch.no_grad():
        for _ in range(2):
            trial.update(torch.zeros(3), torch.zeros(9))
        if (shape := tuple(trial.predict().shape)) != (horizon, 3):
            raise SalocError(f"{predictor.label} forecasts shape {shape}, not {(horizon, 3)}.")
    trial.reset()
    return OnlineForecaster(predictor, longest_bridge)


def find_device(name: str) -> torch.device:
    """The torch device of this name, if this machine has it."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise SalocError(f"Cannot use device {name!r}: {cause}. `saloc doctor` lists the devices.") from None
    return device
