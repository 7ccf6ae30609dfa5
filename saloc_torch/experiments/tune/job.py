"""One tuning, from settings to best.ckpt or mpc.yaml."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from saloc_torch.control.settings import ControlSettings
from saloc_torch.errors import SalocError
from saloc_torch.experiments.training import KeepBest, quiet_trainer
from saloc_torch.experiments.tune.data import MotionData
from saloc_torch.experiments.tune.module import Tuner, natural_values
from saloc_torch.experiments.tune.mpc_tuner import MPCTuner
from saloc_torch.experiments.tune.settings import DataSettings, DescentSettings, TuneSettings
from saloc_torch.methods.checkpoint import read_checkpoint, save_checkpoint
from saloc_torch.methods.recipes import resolve_method
from saloc_torch.report.event_files import FINAL, flattened
from saloc_torch.report.folders import FolderLock, Kind, check_free
from saloc_torch.report.run_folder import new_folder, write_whole
from saloc_torch.sensing.preparation import find_device
from saloc_torch.simulation.scenarios import resolve

BEST_TAG = f"{FINAL}best_val_loss"
Progress = Callable[[int, float], None]
"""Takes the number of epochs done, and the validation loss."""
BEST_FILE = "best.ckpt"
WEIGHTS_FILE = "mpc.yaml"
LAST_FILE = "last.ckpt"
SETTINGS_FILE = "tuning.yaml"
MAY_CHANGE = ("epochs", "device", "out", "overwrite", "resume")
TUNING = Kind("tuning", lambda folder: (folder / SETTINGS_FILE).exists(), "--resume or --overwrite")


class Tuning:
    """Making it checks the settings, and gathers the motion. Nothing is written until `run`."""

    def __init__(self, settings: TuneSettings) -> None:
        pins = {
            "method": resolve_method(settings.method).spec,
            "scenarios": [resolve(source).spec for source in settings.scenarios],
            "validation": [resolve(source).spec for source in settings.validation],
        }
        settings = settings.model_copy(
            update={key: pins[key] for key in pins.keys() & settings.model_fields_set}
        )
        if settings.resume:
            settings = _resumed(settings)
            _check_epochs_left(Path(settings.out or "", LAST_FILE), settings.epochs)
        elif settings.out:
            check_free(settings.out, TUNING, settings.overwrite)
        self.settings, self._device = settings, find_device(settings.device)
        descent = {key: getattr(settings, key) for key in DescentSettings.model_fields}
        given = settings.method, settings.mpc, settings.seed
        if settings.loss == "tracking":
            self.tuner: Tuner = MPCTuner(*given, settings.spread, settings.jitter_price, **descent)
        else:
            self.tuner = Tuner(*given, **descent)
        self.tuner.to(getattr(torch, settings.dtype))
        self.data = MotionData(**{key: getattr(settings, key) for key in DataSettings.model_fields})
        self.data.setup()

    def run(self, progress: Progress | None = None) -> list[float]:
        """Tune, and give the validation loss at the start and after each epoch."""
        settings = self.settings
        self.folder = settings.out or new_folder("tune", resolve_method(settings.method).label)
        claim = FolderLock(self.folder, TUNING, settings.overwrite or settings.resume)
        try:
            if settings.overwrite:
                _clear(self.folder)
            write_whole(self.folder / SETTINGS_FILE, settings.to_yaml())
            best = KeepBest(self._save, functools.partial(self._log, progress))
            latest = ModelCheckpoint(
                self.folder,
                Path(LAST_FILE).stem,
                enable_version_counter=False,
                save_on_train_epoch_end=True,
            )
            with quiet_trainer(
                self.folder,
                self._device,
                max_epochs=settings.epochs,
                callbacks=[best, latest],
                log_every_n_steps=1,
            ) as trainer:
                if not settings.resume:
                    trainer.validate(self.tuner, self.data, verbose=False)
                    trial = flattened(settings.model_dump(mode="json"))
                    trainer.loggers[0].log_hyperparams(trial, {BEST_TAG: best.losses[0]})
                last = self.folder / LAST_FILE if settings.resume else None
                trainer.fit(self.tuner, self.data, ckpt_path=last, weights_only=True)
        except OSError as error:
            raise SalocError(f"Cannot write to {self.folder}: {error.strerror}.") from None
        finally:
            claim.release()
        return best.losses

    def _save(self) -> None:
        """The method, or the MPC's weights."""
        tuner: Any = self.tuner
        if isinstance(tuner, MPCTuner):
            write_whole(self.folder / WEIGHTS_FILE, ControlSettings(mpc=tuner.problem()).to_yaml())
        else:
            save_checkpoint(self.folder / BEST_FILE, tuner.method, tuner.predictor)

    def _log(self, progress: Progress | None, losses: list[float]) -> None:
        figures = natural_values(self.tuner.predictor, "parameters/") | {BEST_TAG: min(losses)}
        self.tuner.loggers[0].log_metrics(figures, len(losses) - 1)
        if progress:
            progress(len(losses) - 1, losses[-1])


def _check_epochs_left(last: Path, epochs: int) -> None:
    if (epoch := read_checkpoint(last).get("epoch")) is None:
        raise SalocError(f"{last} holds no optimiser to resume.")
    if epoch + 1 >= epochs:
        raise SalocError(f"{last.parent} has done {epoch + 1} epochs already. Ask for more with --epochs.")


def _clear(folder: Path) -> None:
    """Remove what a tuning wrote, and nothing that its user put beside it."""
    for path in (
        folder / BEST_FILE,
        folder / WEIGHTS_FILE,
        folder / LAST_FILE,
        *folder.glob("events.out.tfevents.*"),
    ):
        path.unlink(missing_ok=True)


def _resumed(given: TuneSettings) -> TuneSettings:
    """The saved settings of the tuning in `given.out`, with those of `given` that may change."""
    if given.overwrite:
        raise SalocError("Pass either --resume or --overwrite, not both.")
    if given.out is None or not (given.out / LAST_FILE).is_file():
        raise SalocError(f"--resume needs --out to name a folder that holds {LAST_FILE}, from a whole epoch.")
    changes = {name: getattr(given, name) for name in given.model_fields_set}
    saved = TuneSettings.load(given.out / SETTINGS_FILE)
    for name, value in sorted(changes.items()):
        if name not in MAY_CHANGE and value != (before := getattr(saved, name)):
            raise SalocError(
                f"{given.out} was tuned with {name}={before!r}, and --resume cannot change that. "
                f"To go on with other settings, start a new tuning from its {BEST_FILE}."
            )
    return saved.model_copy(update=changes)
