"""Tune the paper's method on your own recordings: `python tune_on_recordings.py [TRACK ...]`.

With no file, it makes one up. `saloc tune --scenarios TRACK ...` does the same, for longer and with logs.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from lightning.pytorch import Trainer

from saloc_torch import MotionData, Tuner, make_predictor


def generated_recording(path: Path) -> str:
    t = np.arange(0, 16, 0.01)
    rows = np.column_stack((t, 0.5 * t, np.sin(0.04 * t**2), 1 + 0.1 * np.sin(t)))
    np.savetxt(path, rows, delimiter=",", header="t,x,y,z", comments="")
    return str(path)


with tempfile.TemporaryDirectory() as folder:
    recordings = sys.argv[1:] or [generated_recording(Path(folder, "flight.csv"))]

    # The last quarter of each recording is kept for validation.
    data = MotionData(scenarios=recordings, clip=3, batch_size=2, batches=2)
    tuner = Tuner("paper", parameters=["log_eta", "log_sigma"], learning_rate=0.2, window=0.5)
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
    )

    before = trainer.validate(tuner, data, verbose=False)[0]["val_loss"]
    trainer.fit(tuner, data)
    after = trainer.callback_metrics["val_loss"].item()
    print(f"Prediction error on the held-out motion: {before:.3f} m before, {after:.3f} m after.")
    # prints ... 0.31 m before, 0.21 m after.

    # A checkpoint is a method, here and as `--method tuned.ckpt` in every command.
    trainer.save_checkpoint(Path(folder, "tuned.ckpt"), weights_only=True)
    model = make_predictor(Path(folder, "tuned.ckpt"))
    print("Learning rates:", model.experts[0].log_eta.exp())
