"""One training of the network, from settings to a method's file."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from saloc_torch.errors import SalocError
from saloc_torch.experiments.pretrain import recordings, settings
from saloc_torch.experiments.pretrain.data import (
    CLIPS,
    MOMENTS,
    Batches,
    Clip,
    Moments,
    generated_clip,
    moments,
)
from saloc_torch.experiments.training import KeepBest, quiet_trainer
from saloc_torch.predictors.neural.motion_network import HORIZON, MotionNetwork
from saloc_torch.predictors.neural.weights import load_network, save_network
from saloc_torch.report.folders import FolderLock, Kind, check_free
from saloc_torch.report.run_folder import new_folder, write_whole
from saloc_torch.sensing.preparation import find_device
from saloc_torch.tracks.reader import find_tracks, read_track
from saloc_torch.tracks.track import Track

NETWORK_FILE, SETTINGS_FILE = "network.npz", "pretraining.yaml"
PRETRAINING = Kind("pretraining", lambda folder: (folder / SETTINGS_FILE).exists(), reused_by="")
VALIDATIONS = 10
VALIDATION_CLIPS = 4 * CLIPS
HELD_OUT_MOMENTS = 256  # from each stretch of a recording
EASY = 0.03  # seconds of a clip's usual travel; an error below this is hardly worth lowering
WARM_UP, COOL_DOWN = 0.01, 0.7  # shares of the steps


class Pretrainer(LightningModule):
    """Lowers the geometric mean over clips of their prediction error, by which predictors are compared."""

    def __init__(self, network: MotionNetwork, steps: int, learning_rate: float) -> None:
        super().__init__()
        self.network, self.steps, self.learning_rate = network, steps, learning_rate

    def loss(self, batch: Moments) -> Tensor:
        past, age, future = (each.flatten(0, 1) for each in batch)
        misses = self.network(past, age, self.network.character(past)) - future
        errors = torch.linalg.vector_norm(misses, dim=(1, 2)) / HORIZON**0.5
        return (errors.view(len(batch.past), -1).mean(1) + EASY).log().mean()

    def training_step(self, batch: Moments) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, batch_size=len(batch.past))
        return loss

    def validation_step(self, batch: Moments) -> None:
        self.log("val_loss", self.loss(batch), batch_size=len(batch.past))

    def configure_optimizers(self) -> Any:
        def share(step: int) -> float:
            return min((step + 1) / (WARM_UP * self.steps), 1, (1 - step / self.steps) / COOL_DOWN)

        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, betas=(0.9, 0.98), foreach=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Pretraining:
    """Making it checks the settings and reads the recordings. Nothing is written until `run`."""

    def __init__(self, given: settings.PretrainSettings) -> None:
        if given.out:
            check_free(given.out, PRETRAINING, reuse=False)
        fine = bool(given.recordings)
        self.steps = given.steps or (settings.FINE_STEPS if fine else settings.STEPS)
        rate = given.learning_rate or (settings.FINE_LEARNING_RATE if fine else settings.LEARNING_RATE)
        paths = [path.absolute() for path in given.recordings]
        self.settings = given.model_copy(
            update={"steps": self.steps, "learning_rate": rate, "recordings": paths}
        )
        self._device = find_device(given.device)
        self.tracks: list[Track] = []
        self.skipped: list[str] = []
        self._stretches = [pair for path in given.recordings for pair in self._read(path)]
        if fine and not self._stretches:
            raise SalocError(f"There is no recording to learn from. {self.skipped[0]}")
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(given.seed)
            self.module = Pretrainer(load_network() if fine else MotionNetwork(), self.steps, rate)

    def run(self, progress: Callable[[float], None] | None = None) -> list[float]:
        """Train, and give the validation loss at the start and at each check. The best network is kept."""
        self.folder = folder = self.settings.out or new_folder("pretrain")
        with FolderLock(folder, PRETRAINING, reuse=False):
            return self._train(folder, progress)

    def _train(self, folder: Path, progress: Callable[[float], None] | None) -> list[float]:
        write_whole(folder / SETTINGS_FILE, self.settings.to_yaml())
        best = KeepBest(lambda: save_network(self.module.network, folder / NETWORK_FILE), stepped=progress)
        batches = Batches(self.steps, self.settings.seed, [earlier for earlier, _ in self._stretches])
        validation = DataLoader[Moments](self._validation(), batch_size=None)  # type: ignore[arg-type]
        with quiet_trainer(
            folder,
            self._device,
            max_epochs=1,
            val_check_interval=math.ceil(self.steps / VALIDATIONS),
            gradient_clip_val=1.0,
            callbacks=[best],
            enable_checkpointing=False,
        ) as trainer:
            trainer.validate(self.module, validation, verbose=False)
            trainer.fit(self.module, DataLoader(batches, batch_size=None), validation)
        return best.losses

    def _read(self, named: Path) -> list[tuple[recordings.Stretch, recordings.Stretch]]:
        if not named.exists() or not (paths := find_tracks(named) if named.is_dir() else [named]):
            raise SalocError(f"{named} is no track, and holds none.")
        found = []
        for path in paths:
            try:
                track = read_track(path, self.settings.track)
            except SalocError as error:
                self.skipped.append(str(error))
                continue
            if pairs := list(recordings.split(track)):
                self.tracks.append(track)
            else:
                self.skipped.append(f"{path} has no {2 * recordings.SHORTEST:g} s of motion without a gap.")
            found += pairs
        return found

    def _validation(self) -> list[Moments]:
        """The held-out ends of the recordings, or else clips that training never sees."""
        if self._stretches:
            evenly = np.arange(HELD_OUT_MOMENTS)[None] / HELD_OUT_MOMENTS
            return [moments([Clip(later.watched)], evenly) for _, later in self._stretches]
        rng, count = np.random.default_rng([self.settings.seed, 1]), min(VALIDATION_CLIPS, 4 * self.steps)
        return [moments([generated_clip(rng) for _ in range(count)], rng.random((count, 2 * MOMENTS)))]
