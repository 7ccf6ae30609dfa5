"""`saloc pretrain`."""

import math
import shlex
import sys

from saloc_torch.cli import terminal
from saloc_torch.experiments.pretrain.settings import PretrainSettings

SETTINGS = PretrainSettings


def main(settings: PretrainSettings) -> int:
    from saloc_torch.experiments.pretrain.job import NETWORK_FILE, Pretraining

    job = Pretraining(settings)
    for warning in (
        *(line for track in job.tracks for line in track.warnings),
        *(f"Skipped: {why}" for why in job.skipped),
    ):
        terminal.warn(warning)
    if job.tracks:
        seconds = sum(track.duration for track in job.tracks)
        print(
            f"Fine-tuning on {seconds:.0f} s of recordings; the last quarter of each validates.",
            file=sys.stderr,
        )
    with terminal.progress_bar("Training", job.steps) as progress:
        first, *later = job.run(progress)
    if min(later) < first:
        print(f"The validation error fell to {math.exp(min(later) - first):.2f} of that at the start.")
    else:
        terminal.warn(
            "Training did not lower the validation error, so the network is as it was at the start."
        )
    print(f"To use it:\n  {shlex.join(['saloc', 'run', '--method', str(job.folder / NETWORK_FILE)])}")
    terminal.show_tensorboard(job.folder)
    return 0
