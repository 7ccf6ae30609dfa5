"""The named methods that are pools of experts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from saloc_torch.errors import unknown_name
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.filters.kalman import KalmanCA, KalmanCV
from saloc_torch.predictors.filters.scaled_imm import ScaledIMM
from saloc_torch.predictors.filters.wiener import WienerBank
from saloc_torch.predictors.mixers.mixer import SHARED_TIMING
from saloc_torch.predictors.mixers.relative_hedge import RelativeHedge
from saloc_torch.predictors.regression.bank import KINEMATIC, SPECTRAL, Member, RidgeBank
from saloc_torch.predictors.regression.recall import Recall
from saloc_torch.predictors.rff.paper import paper as paper  # stored class paths may look for it here

REGRESSIONS = {
    "rff-axes": Member(SPECTRAL, {"disagreement": 120, "braking": 320, "axis-rff": 5500}, memory=100),
    "rff-shape": Member(
        KINEMATIC,
        {"velocities": 3, "displacement": 3, "disagreement": 10, "shape-rff": 600},
        memory=10,
        history=3,
    ),
    "linear-long": Member(
        KINEMATIC,
        {"velocities": 1, "displacement": 1, "disagreement": 1},
        memory=30,
        history=8,
        per_axis=True,
    ),
}
PRIOR = {"rff-axes": 5.0}  # the best on irregular motion, where the errors are slowest to tell
ADAPTIVE_PARTS = ("imm", "wiener", *REGRESSIONS, "recall", "rff")


def adaptive(*, without: Sequence[str] = (), native: bool = True, **common: Unpack[Common]) -> RelativeHedge:
    """The default method: an IMM, Wiener filters, regressions on what they leave, and a recall of the past.

    Args:
        without: parts to leave out, for ablations. `kalman-ca` stands in for `imm`, `kalman-cv` for `wiener`.
        native: on a CPU, when no gradient is asked for, run the busiest parts in C.
    """
    without = [without] if isinstance(without, str) else without
    for part in without:
        if part not in ADAPTIVE_PARTS:
            raise unknown_name("part", part, ADAPTIVE_PARTS)
    shared = _for_experts(common)
    members = {
        name: _without_rff(member) if "rff" in without else member
        for name, member in REGRESSIONS.items()
        if name not in without
    }
    kinematic = (
        KalmanCA(label="kalman-ca", **shared) if "imm" in without else ScaledIMM(label="imm", **shared)
    )
    spectral = (
        KalmanCV(label="kalman-cv", **shared) if "wiener" in without else WienerBank(label="wiener", **shared)
    )
    bank: Predictor = RidgeBank(kinematic, spectral, members, **shared)
    if "recall" not in without:
        bank = Recall(
            bank, "rff-shape" if "rff-shape" in members else kinematic.label, label="recall", **shared
        )
    common.setdefault("coverage", 0.9)
    return RelativeHedge([bank], prior=PRIOR, **common)._use_kernels(native)


def _without_rff(member: Member) -> Member:
    return replace(member, ridges={name: ridge for name, ridge in member.ridges.items() if "rff" not in name})


def _for_experts(common: Common) -> dict[str, Any]:
    return {key: value for key, value in common.items() if key in (*SHARED_TIMING, "seed")}
