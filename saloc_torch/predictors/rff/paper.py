"""The paper's method, and the other ways in which it can be read."""

from typing import Any, Unpack

from saloc_torch.predictors.base import Common
from saloc_torch.predictors.mixers.hedge import Hedge
from saloc_torch.predictors.mixers.mixer import SHARED_TIMING
from saloc_torch.predictors.rff.bank import RFF

PAPER_ETAS = (0.25, 0.1, 0.15, 0.1)
PAPER_SIGMAS = (0.1, 1.0, 0.1, 1.5)


def paper(
    *,
    mix: str = "draw",
    score: str = "refit",
    rate: float = 0.2,
    sharpness: float = 4.0,
    chained: bool = True,
    spacing: float | None = None,
    feature_scale: float | None = None,
    weight_radius: float = 100.0,
    native: bool = True,
    **common: Unpack[Common],
) -> Hedge:
    """Four chained RFF predictors under Hedge. The options are those of `Hedge` and `RFF`."""
    shared: dict[str, Any] = {key: value for key, value in common.items() if key in (*SHARED_TIMING, "seed")}
    options: dict[str, Any] = {
        "chained": chained,
        "spacing": spacing,
        "feature_scale": feature_scale,
        "weight_radius": weight_radius,
    }
    bank = RFF(PAPER_ETAS, PAPER_SIGMAS, label="P", **options | shared)
    return Hedge([bank], mix=mix, score=score, rate=rate, sharpness=sharpness, **common)._use_kernels(native)
