"""The Lightning Trainer that our commands use."""

import contextlib
import logging
import math
import signal
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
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


class KeepBest(Callback):
    """Calls `save` whenever the module validates best. What it started from competes too.

    `validated` is then given the losses so far, and `stepped` the number of each training step.
    """

    def __init__(
        self,
        save: Callable[[], None],
        validated: Callable[[list[float]], None] | None = None,
        stepped: Callable[[float], None] | None = None,
    ) -> None:
        self._save, self._validated, self._stepped = save, validated, stepped
        self.losses: list[float] = []

    @property
    def state_key(self) -> str:
        return "_KeepBest"  # as a stored last.ckpt has it

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._stepped:
            self._stepped(trainer.global_step)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        loss = math.inf if math.isnan(loss) else loss
        if loss < min(self.losses, default=math.inf):
            self._save()
        self.losses.append(loss)
        if self._validated:
            self._validated(self.losses)

    def state_dict(self) -> dict[str, Any]:
        return {"losses": self.losses}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.losses = state["losses"]


class _Events(TensorBoardLogger):
    def save(self) -> None:
        """Flush, and write no hparams.yaml: the folder has its settings."""
        self.experiment.flush()
