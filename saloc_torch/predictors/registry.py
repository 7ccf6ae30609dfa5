"""Predictors by name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from saloc_torch.errors import SalocError, check_seed
from saloc_torch.plugins import Registry, Spec, check_options, make, split_spec
from saloc_torch.predictors.base import Common, Predictor

PREDICTORS = Registry(
    "method",
    "saloc_torch.predictors",
    {
        "adaptive": "saloc_torch.predictors.presets:adaptive",
        "paper": "saloc_torch.predictors.presets:paper",
        "hold": "saloc_torch.predictors.filters.hold:Hold",
        "rff": "saloc_torch.predictors.rff.bank:RFF",
        "kalman-cv": "saloc_torch.predictors.filters.kalman:KalmanCV",
        "kalman-ca": "saloc_torch.predictors.filters.kalman:KalmanCA",
        "imm": "saloc_torch.predictors.filters.imm:IMM",
        "mlp": "saloc_torch.predictors.neural.networks:MLPExpert",
        "gru": "saloc_torch.predictors.neural.networks:GRUExpert",
        "hedge": "saloc_torch.predictors.mixers.hedge:Hedge",
    },
)
INHERITED = ("dt", "step", "horizon", "dim")


def build(spec: Spec, build_expert: Callable[..., Predictor] | None = None, /, **common: Any) -> Predictor:
    """The predictor that `spec` describes. Options in the spec win over those in `common`.

    The option `experts` is a list of specs. Each takes its timing from the mixer, and a seed of its own.
    """
    name, options = split_spec(spec)
    maker = PREDICTORS.find(name)
    options = {"label": name.rpartition(":")[2], **common, **options}
    check_options(name, maker, options, also=Common.__annotations__)
    if "experts" in options:
        if not isinstance(options["experts"], list | tuple):
            raise SalocError(f"{name}'s experts must be a list, not {options['experts']!r}.")
        check_seed(options.get("seed", 0))
        timing = {key: options[key] for key in INHERITED if key in options}
        seeds = np.random.SeedSequence(options.get("seed", 0)).generate_state(len(options["experts"]))
        options["experts"] = [
            expert
            if isinstance(expert, Predictor)
            else (build_expert or build)(expert, **timing, seed=int(seed))
            for expert, seed in zip(options["experts"], seeds, strict=True)
        ]
    predictor = make(name, maker, options)
    if not isinstance(predictor, Predictor):
        raise SalocError(f"{name} made a {type(predictor).__name__}, not a saloc_torch.Predictor.")
    return predictor
