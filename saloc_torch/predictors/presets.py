"""The named methods that are pools of experts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from saloc_torch.errors import unknown_name
from saloc_torch.predictors.base import Common, Predictor
from saloc_torch.predictors.filters.kalman import KalmanCA, KalmanCV
from saloc_torch.predictors.filters.scaled_imm import ScaledIMM
from saloc_torch.predictors.filters.wiener import WienerBank
from saloc_torch.predictors.mixers.mixer import SHARED_TIMING
from saloc_torch.predictors.mixers.no_regret import NoRegret
from saloc_torch.predictors.neural.pretrained import PretrainedExpert
from saloc_torch.predictors.neural.weights import SHIPPED
from saloc_torch.predictors.regression.bank import KINEMATIC, NEURAL, SPECTRAL, Member, RidgeBank
from saloc_torch.predictors.regression.recall import Recall
from saloc_torch.predictors.rff.paper import paper as paper  # stored class paths may look for it here

REGRESSIONS = {
    "rff-axes": Member(
        SPECTRAL,
        {"disagreement": 120, "braking": 320, "axis-rff": 1400, "shape-rff": 1100, "velocities": 3000},
        memory=100,
        history=3,
    ),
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
HEAD_START = {"wiener": 100.0, "rff-axes": 100.0}  # they weigh noise against motion from the first samples
ADAPTIVE_PARTS = ("imm", "wiener", *REGRESSIONS, "recall", "rff", "peers")

NETWORK_FIT = {
    "network-fit": replace(
        REGRESSIONS["rff-axes"], base=NEURAL, ridges={"network": 100, **REGRESSIONS["rff-axes"].ridges}
    ),
}
NETWORK_PRIOR = {"network": 5.0, "network-fit": 5.0}
NETWORK_HEAD_START = {"network": 100.0, "network-fit": 100.0}
PRETRAINED_PARTS = (*ADAPTIVE_PARTS, *NETWORK_FIT)


def adaptive(
    *,
    without: Sequence[str] = (),
    experts: Sequence[Predictor] = (),
    native: bool = True,
    **common: Unpack[Common],
) -> NoRegret:
    """The default method: an IMM, Wiener filters, regressions on what they leave, and a recall of the past.

    Args:
        without: parts to leave out, for ablations. `kalman-ca` stands in for `imm`, `kalman-cv` for `wiener`.
        experts: more for its pool.
        native: on a CPU, when no gradient is asked for, run the busiest parts in C.
    """
    return _pool(None, _checked_parts(without, ADAPTIVE_PARTS), experts, native, common)


def pretrained(
    *,
    weights: str | Path = SHIPPED,
    without: Sequence[str] = (),
    experts: Sequence[Predictor] = (),
    native: bool = True,
    **common: Unpack[Common],
) -> NoRegret:
    """`adaptive`'s pool, a network that has learned beforehand, and a regression on what that leaves.

    Args:
        weights: the network's, from `saloc pretrain`.
        without, experts, native: as for `adaptive`.
    """
    without = _checked_parts(without, PRETRAINED_PARTS)
    network = PretrainedExpert(weights=weights, label="network", **_for_experts(common))
    return _pool(network, without, experts, native, common)


def _pool(
    network: Predictor | None,
    without: Sequence[str],
    experts: Sequence[Predictor],
    native: bool,
    common: Common,
) -> NoRegret:
    shared = _for_experts(common)
    members = {
        name: _without_rff(member) if "rff" in without else member
        for name, member in (REGRESSIONS | NETWORK_FIT if network else REGRESSIONS).items()
        if name not in without
    }
    kinematic = (
        KalmanCA(label="kalman-ca", **shared) if "imm" in without else ScaledIMM(label="imm", **shared)
    )
    spectral = (
        KalmanCV(label="kalman-cv", **shared) if "wiener" in without else WienerBank(label="wiener", **shared)
    )
    bank: Predictor = RidgeBank(kinematic, spectral, members, network, **shared)
    if "recall" not in without:
        bank = Recall(
            bank, "rff-shape" if "rff-shape" in members else kinematic.label, label="recall", **shared
        )
    common.setdefault("coverage", 0.9)
    prior, head_start = (NETWORK_PRIOR, NETWORK_HEAD_START) if network else (PRIOR, HEAD_START)
    pool = NoRegret([bank, *experts], prior=prior, head_start=head_start, **common)
    pool.learns_from_peers = "peers" not in without
    return pool._use_kernels(native)


def _checked_parts(parts: Sequence[str], known: Sequence[str]) -> Sequence[str]:
    for part in (parts := [parts] if isinstance(parts, str) else parts):
        if part not in known:
            raise unknown_name("part", part, known)
    return parts


def _without_rff(member: Member) -> Member:
    return replace(member, ridges={name: ridge for name, ridge in member.ridges.items() if "rff" not in name})


def _for_experts(common: Common) -> dict[str, Any]:
    return {key: value for key, value in common.items() if key in (*SHARED_TIMING, "seed")}
