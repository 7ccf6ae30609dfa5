"""The Lightning Trainer that our commands use."""

import contextlib
import logging
import signal
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment


@contextlib.contextmanager
def quiet_trainer(folder: Path, device: torch.device, **options: Any) -> Iterator[Trainer]:
    """One that logs to `folder`, prints no tips, and does not end its caller's process on a signal."""
    logger = logging.getLogger("lightning.pytorch")
    level, interrupt = logger.level, signal.getsignal(signal.SIGINT)
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield Trainer(
                accelerator=device.type,
                devices=[device.index or 0] if device.type == "cuda" else 1,
                plugins=[LightningEnvironment()],  # one process, even inside a cluster's job
                logger=_Events(folder, name="", version="", default_hp_metric=False),
                num_sanity_val_steps=0,
                enable_progress_bar=False,
                enable_model_summary=False,
                **options,
            )
    except SystemExit:
        signal.signal(signal.SIGINT, interrupt)
        raise KeyboardInterrupt from None
    finally:
        logger.setLevel(level)


class _Events(TensorBoardLogger):
    def save(self) -> None:
        """Flush, and write no hparams.yaml: the folder has its settings."""
        self.experiment.flush()
