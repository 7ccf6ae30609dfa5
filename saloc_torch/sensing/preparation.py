"""From a method to a forecaster that is ready for its first tick."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import torch

from saloc_torch.control.obstacles import Avoid
from saloc_torch.control.problem import MPCProblem
from saloc_torch.core.sightings import TICK
from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.methods.build import OPTIMAL, build
from saloc_torch.methods.recipes import Recipe
from saloc_torch.predictors.base import Predictor
from saloc_torch.predictors.online import stack_seeds
from saloc_torch.predictors.registry import PREDICTORS
from saloc_torch.sensing.forecaster import Forecaster
from saloc_torch.sensing.fusion import FusingForecaster

DTYPES = ("float32", "float64")
PROBE_TICKS = 60
COVERAGE = 0.9


def make_forecaster(
    method: Recipe,
    seeds: Sequence[int] = (0,),
    step: float = 0.1,
    horizon: int = 10,
    device: str = "cpu",
    dtype: str = "float32",
    bridges: Sequence[float | None] | None = None,
) -> Forecaster | None:
    """The method's forecaster with a row for each seed, on its device, and warm. None for `optimal`.

    `batching` says which rows may share one.
    """
    if method.name == OPTIMAL:
        for option in method.options.keys() - {"label"}:
            raise unknown_name(f"{OPTIMAL} option", option, ["label"])
        return None
    if method.kind == "name" and method.name not in PREDICTORS.locations():
        raise unknown_name("method", method.name, [*PREDICTORS.locations(), OPTIMAL])
    if dtype not in DTYPES:
        raise unknown_name("dtype", dtype, DTYPES)
    timing = {"dt": TICK, "step": step, "horizon": horizon}
    made = {seed: build(method, seed=seed, **timing) for seed in dict.fromkeys(seeds)}
    predictor = made[seeds[0]]
    for key, needed in (timing | {"dim": 3}).items():
        if getattr(predictor, key) != needed:
            raise SalocError(
                f"{predictor.label} has {key}={getattr(predictor, key)}, but the loop needs {needed}."
            )
    if predictor.outlier_gate.stream_shape:
        raise SalocError(
            f"{predictor.label} is following a batch of streams; reset() it to follow one target."
        )
    if len({each.seed for each in made.values()}) > 1 and not stack_seeds([made[seed] for seed in seeds]):
        raise SalocError(f"{predictor.label} cannot give each stream of a batch its own seed.")
    # A user's own predictor stays where they put it, unless they ask for more than the default.
    own = isinstance(method.given, torch.nn.Module)
    predictor.to(
        None if own and device == "cpu" else find_device(device),
        None if own and dtype == DTYPES[0] else getattr(torch, dtype),
    )
    if len(seeds) > 1 and predictor.outlier_gate.started:
        predictor.select_streams([0] * len(seeds))
    _warm_up(copy.deepcopy(predictor) if predictor.outlier_gate.started else predictor, len(seeds))
    return FusingForecaster(predictor, bridges or [None] * len(seeds))


def forecaster_for(
    problem: MPCProblem,
    method: Recipe,
    seeds: Sequence[int],
    device: str,
    dtype: str,
    bridges: Sequence[float | None] | None = None,
) -> Forecaster | None:
    """The method's forecaster over the problem's horizon, with a radius if `keep_away` grows with that."""
    cautious = problem.follow.keep_away and problem.follow.caution
    if cautious and method.kind == "name" and method.name != OPTIMAL:
        method = replace(method, options={"coverage": COVERAGE} | method.options)
    forecaster = make_forecaster(method, seeds, problem.step, problem.horizon, device, dtype, bridges)
    if forecaster and problem.avoid:
        calibrate(forecaster, problem.avoid)
    if cautious and forecaster and forecaster.predictor.calibration is None:
        warnings.warn(
            f"{method.label} has no radius, so keep_away is a fixed margin. Give it a `coverage`, "
            "or set follow.caution to 0.",
            RuntimeWarning,
            stacklevel=3,
        )
    return forecaster


def calibrate(forecaster: Forecaster, avoid: Avoid | None) -> None:
    """See that its forecasts have a radius, at the risk that `avoid` allows."""
    if avoid or forecaster.predictor.calibration is None:
        forecaster.calibrate(1 - avoid.risk if avoid else COVERAGE)


def _warm_up(predictor: Predictor, rows: int) -> None:
    streams = (rows,) * (rows > 1)
    with torch.no_grad():
        for _ in range(2):
            predictor.update(torch.zeros(*streams, 3), torch.zeros(*streams, 9))
        if (shape := tuple(predictor.predict().shape[len(streams) :])) != (predictor.horizon, 3):
            raise SalocError(f"{predictor.label} forecasts shape {shape}, not {(predictor.horizon, 3)}.")
    predictor.reset()


def batching(method: Recipe, step: float = 0.1, horizon: int = 10) -> Literal["alone", "seed", "all"]:
    """Which of a method's runs may be rows of one forecaster: none, those of one seed, or all."""
    if method.name == OPTIMAL:
        return "all"
    one, other = (build(method, seed=seed, dt=TICK, step=step, horizon=horizon) for seed in (0, 1))
    if not keeps_streams_apart(one):
        return "alone"
    both = copy.deepcopy(one)
    if one.seed == other.seed or (stack_seeds([both, other]) and _gives_the_same(both, [one, other])):
        return "all"
    return "seed"


def keeps_streams_apart(predictor: Predictor) -> bool:
    """Whether each stream gives what it would give alone, even if they tick at different times."""
    return _gives_the_same(predictor, [predictor, predictor])


def _gives_the_same(batch: Predictor, singles: Sequence[Predictor]) -> bool:
    """Ours are tested to. A user's class is tried, on streams that start and pause at different times."""
    if not any(module._foreign for module in batch._tree):
        return True
    batch, *singles = (copy.deepcopy(each).to("cpu", torch.float64) for each in (batch, *singles))
    for each in (batch, *singles):
        each.reset()
    path = torch.arange(PROBE_TICKS).view(-1, 1, 1).mul(TICK * torch.arange(1.0, 7).view(2, 3)).sin()
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            for tick, positions in enumerate(path):
                mask = np.array([tick % 11 != 5, tick > 2])
                with batch.only(mask) as rows:
                    batch.update(positions[rows], positions[rows].repeat(1, 3) / 2)
                for row in np.flatnonzero(mask):
                    singles[row].update(positions[row], positions[row].repeat(3) / 2)
                if (
                    tick % 10 == 9
                ):  # once with equal clocks, on which a user's class sees both streams at once
                    alone = torch.stack([each.predict() for each in singles])
                    if not torch.allclose(batch.predict(), alone, atol=1e-6):
                        return False
            return True
    except Exception:
        return False


def find_device(name: str) -> torch.device:
    """The torch device of this name, if this machine has it."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise SalocError(f"Cannot use device {name!r}: {cause}. `saloc doctor` lists the devices.") from None
    return device
