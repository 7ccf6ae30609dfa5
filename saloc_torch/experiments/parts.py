"""From settings to the parts of a loop."""

import time
from pathlib import Path
from typing import Any

import torch

from saloc_torch.control.problem import MPCProblem
from saloc_torch.errors import SalocError, unknown_name
from saloc_torch.experiments.run_settings import MethodSettings
from saloc_torch.forecasting.forecasters import Forecaster, Learner, PlanReader
from saloc_torch.methods import (
    CHECKPOINT_SUFFIX,
    YAML_SUFFIXES,
    checkpoint_label,
    expand_method,
    make_predictor,
)
from saloc_torch.plugins import Spec, split_spec
from saloc_torch.predictors.registry import PREDICTORS
from saloc_torch.report.run_folder import slug
from saloc_torch.sightings import LONGEST_BRIDGE, TICK
from saloc_torch.simulation.targets import names_a_file

OPTIMAL = "optimal"


def make_forecaster(
    method: Spec,
    seed: int,
    settings: MethodSettings,
    problem: MPCProblem,
    longest_bridge: float = LONGEST_BRIDGE,
) -> Forecaster:
    """The method's forecaster, on its device, and warm: two ticks have been run and forgotten."""
    name, options = split_spec(method)
    if name == OPTIMAL:
        for option in options.keys() - {"label"}:
            raise unknown_name(f"{OPTIMAL} option", option, ["label"])
        return PlanReader()
    if not (
        ":" in name or name.endswith((CHECKPOINT_SUFFIX, *YAML_SUFFIXES)) or name in PREDICTORS.locations()
    ):
        raise unknown_name("method", name, [*PREDICTORS.locations(), OPTIMAL])
    timing = {"dt": TICK, "step": problem.step, "horizon": problem.horizon}
    predictor = make_predictor(method, seed=seed, **timing)
    for key, needed in (timing | {"dim": 3}).items():
        if getattr(predictor, key) != needed:
            raise SalocError(
                f"{predictor.label} has {key}={getattr(predictor, key)}, but the loop needs {needed}."
            )
    predictor.to(find_device(settings.device), getattr(torch, settings.dtype))
    with torch.no_grad():
        for _ in range(2):
            predictor.update(torch.zeros(3), torch.zeros(9))
        if (shape := tuple(predictor.predict().shape)) != (problem.horizon, 3):
            raise SalocError(f"{predictor.label} forecasts shape {shape}, not {(problem.horizon, 3)}.")
    predictor.reset()
    return Learner(predictor, longest_bridge)


def find_device(name: str) -> torch.device:
    """The torch device of this name, if this machine has it."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise SalocError(f"Cannot use device {name!r}: {cause}. `saloc doctor` lists the devices.") from None
    return device


def label(spec: Spec) -> str:
    """What reports call a method or a scenario."""
    name, options = split_spec(spec)
    if "label" in options:
        return str(options["label"])
    if name.endswith(CHECKPOINT_SUFFIX):
        return checkpoint_label(name)
    if ":" in Path(name).name and not Path(name).exists():
        return name.rpartition(":")[2]
    return Path(name).stem if names_a_file(name) and (Path(name).is_file() or "/" in name) else name


def pinned(spec: Any) -> Any:
    """A method or scenario that means the same from any folder: YAML is read in, and paths are absolute."""
    if isinstance(spec := expand_method(spec), dict):
        experts = spec.get("experts")
        nested = {"experts": [pinned(expert) for expert in experts]} if isinstance(experts, list) else {}
        return spec | {"name": pinned(spec["name"])} | nested
    file, colon, attribute = spec.rpartition(":") if ".py:" in spec else (spec, "", "")
    is_file = names_a_file(file) and Path(file).is_file()
    return f"{Path(file).absolute()}{colon}{attribute}" if is_file else spec


def new_folder(*names: str) -> Path:
    """A folder under runs/ that did not exist. It is made at once, so that no other process can take it."""
    stem = "_".join((time.strftime("%Y%m%d-%H%M%S"), *map(slug, names)))
    attempt = 1
    while True:
        folder = Path("runs", stem if attempt == 1 else f"{stem}_{attempt}")
        try:
            folder.parent.mkdir(exist_ok=True)
        except OSError as error:
            raise SalocError(
                f"Cannot make the folder runs: {error.strerror}. Choose one with --out."
            ) from None
        try:
            folder.mkdir()
        except FileExistsError:
            attempt += 1
        else:
            return folder
