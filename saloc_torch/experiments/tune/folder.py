"""The folder that a tuning writes, and carrying on from one."""

from pathlib import Path

from saloc_torch.errors import SalocError
from saloc_torch.experiments.tune.settings import TuneSettings
from saloc_torch.report.folders import Kind

BEST_FILE = "best.ckpt"
WEIGHTS_FILE = "mpc.yaml"
LAST_FILE = "last.ckpt"
SETTINGS_FILE = "tuning.yaml"
MAY_CHANGE = ("epochs", "device", "out", "overwrite", "resume")
TUNING = Kind("tuning", lambda folder: (folder / SETTINGS_FILE).exists(), "--resume or --overwrite")


def clear(folder: Path) -> None:
    """Remove what a tuning wrote, and nothing that its user put beside it."""
    for path in (
        folder / BEST_FILE,
        folder / WEIGHTS_FILE,
        folder / LAST_FILE,
        *folder.glob("events.out.tfevents.*"),
    ):
        path.unlink(missing_ok=True)


def resumed(given: TuneSettings) -> TuneSettings:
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
