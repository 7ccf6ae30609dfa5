"""`saloc tune`."""

import math
import shlex
import sys

from saloc_torch.cli import terminal
from saloc_torch.core.sightings import TICK
from saloc_torch.experiments.tune.settings import TuneSettings

SETTINGS = TuneSettings
FIGURES = {
    "prediction": terminal.FIGURES["prediction_error"],
    "cost": terminal.FIGURES["mean_cost"],
    "tracking": ("error with jitter", "{:.4f} m"),
}


def main(settings: TuneSettings) -> int:
    from saloc_torch.experiments.tune.job import BEST_FILE, LAST_FILE, WEIGHTS_FILE, Tuning
    from saloc_torch.methods.checkpoint import named_code, read_checkpoint

    tuning = Tuning(settings)
    settings, data = tuning.settings, tuning.data
    for track in data.tracks.values():
        terminal.show_track(track)
    for purpose, motions in (("Training", data.training), ("Validating", data.validation)):
        names = ", ".join(dict.fromkeys(motion.name for motion in motions))
        print(f"{purpose} on {TICK * sum(map(len, motions)):.0f} s of {names}", file=sys.stderr)
    if getattr(tuning.tuner.predictor, "mix", None) == "average":
        print("The mixer averages its experts, here and in the checkpoint.", file=sys.stderr)
    name, form = FIGURES[settings.loss]
    flag, result = ("--config", WEIGHTS_FILE) if settings.loss == "tracking" else ("--method", BEST_FILE)

    def show_epoch(epoch: int, loss: float) -> None:
        print(f"  epoch {epoch} of {settings.epochs}: {name} {form.format(loss)}", file=sys.stderr)

    try:
        losses = tuning.run(show_epoch)
    except KeyboardInterrupt:
        if (tuning.folder / LAST_FILE).exists():
            command = shlex.join(["saloc", "tune", "--resume", "--out", str(tuning.folder)])
            print(f"To carry on: {command}", file=sys.stderr)
        raise
    if math.isinf(best := min(losses)):
        print(
            f"saloc: error: The method's {name} was never finite, so there is no {result}.",
            file=sys.stderr,
        )
        return 1
    print(
        f"Validation {name}: {form.format(losses[0])} at the start, "
        f"{form.format(best)} at best, after {losses.index(best)} epochs."
    )
    usage = ["saloc", "run", flag, str(tuning.folder / result)]
    if flag == "--method" and named_code(read_checkpoint(tuning.folder / result)):
        usage.append("--method.trust")
    print(f"To use it:\n  {shlex.join(usage)}")
    terminal.show_tensorboard(tuning.folder)
    return 0
