"""Where a predictor that was pickled by 0.1 looks for its outlier gate."""

from saloc_torch.predictors.gate import OutlierGate

Guard = OutlierGate
