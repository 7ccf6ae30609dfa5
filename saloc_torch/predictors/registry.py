"""Predictors by name."""

from saloc_torch.methods.plugins import Registry

PREDICTORS = Registry(
    "method",
    "saloc_torch.predictors",
    {
        "adaptive": "saloc_torch.predictors.presets:adaptive",
        "pretrained": "saloc_torch.predictors.presets:pretrained",
        "paper": "saloc_torch.predictors.rff.paper:paper",
        "hold": "saloc_torch.predictors.filters.hold:Hold",
        "rff": "saloc_torch.predictors.rff.bank:RFF",
        "kalman-cv": "saloc_torch.predictors.filters.kalman:KalmanCV",
        "kalman-ca": "saloc_torch.predictors.filters.kalman:KalmanCA",
        "imm": "saloc_torch.predictors.filters.imm:IMM",
        "scaled-imm": "saloc_torch.predictors.filters.scaled_imm:ScaledIMM",
        "mlp": "saloc_torch.predictors.neural.networks:MLPExpert",
        "gru": "saloc_torch.predictors.neural.networks:GRUExpert",
        "hedge": "saloc_torch.predictors.mixers.hedge:Hedge",
        "no-regret": "saloc_torch.predictors.mixers.no_regret:NoRegret",
        "fixed-share": "saloc_torch.predictors.mixers.fixed_share:FixedShare",
        "risk-aware": "saloc_torch.predictors.mixers.risk_aware:RiskAware",
        "growing": "saloc_torch.predictors.mixers.growing:Growing",
    },
)
INHERITED = ("dt", "step", "horizon", "dim")
