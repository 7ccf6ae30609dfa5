"""The paper's method, and the other ways in which it can be read."""

import math
from collections.abc import Sequence
from typing import Any, Unpack

from saloc_torch.predictors.base import Common
from saloc_torch.predictors.inputs import Choice
from saloc_torch.predictors.mixers.hedge import Hedge
from saloc_torch.predictors.mixers.mixer import SHARED_TIMING
from saloc_torch.predictors.rff.bank import RFF
from saloc_torch.predictors.schedule import Schedule

PAPER_ETAS = (0.25, 0.1, 0.15, 0.1)
PAPER_SIGMAS = (0.1, 1.0, 0.1, 1.5)
PERIOD = 0.25  # seconds in a round of Hedge


def paper(
    *,
    eta: float | Sequence[float] = PAPER_ETAS,
    sigma: float | Sequence[float] = PAPER_SIGMAS,
    history: int | Sequence[int] = 10,
    features: int | Sequence[int] = 50,
    rate: float | None = None,
    forgetting: float | None = None,
    schedule: Schedule = "constant",
    mix: str = "draw",
    score: str = "refit",
    sharpness: float = 4.0,
    inputs: Choice = "absolute",
    chained: bool = True,
    spacing: float | None = None,
    feature_scale: float | None = None,
    weight_radius: float = 100.0,
    native: bool = True,
    **common: Unpack[Common],
) -> Hedge:
    """Four chained RFF predictors under Hedge. The options are those of `Hedge` and `RFF`.

    `rate` is 0.2 and `forgetting` 0.98, but with `schedule="theorem"` they are those of Hedge's own bound:
    √(8·ln P / rounds so far), and 1.
    """
    options: dict[str, Any] = {key: value for key, value in common.items() if key in (*SHARED_TIMING, "seed")}
    options |= {"chained": chained, "spacing": spacing, "feature_scale": feature_scale, "inputs": inputs}
    bank = RFF(
        eta, sigma, history, features, schedule=schedule, weight_radius=weight_radius, label="P", **options
    )
    usual_rate, usual_forgetting = 0.2, 0.98
    if schedule == "theorem":
        usual_rate, usual_forgetting = math.sqrt(8 * PERIOD * math.log(max(2, len(bank.member_names)))), 1.0
    return Hedge(
        [bank],
        rate=usual_rate if rate is None else rate,
        forgetting=usual_forgetting if forgetting is None else forgetting,
        schedule=schedule,
        period=PERIOD,
        mix=mix,
        score=score,
        sharpness=sharpness,
        **common,
    )._use_kernels(native)
