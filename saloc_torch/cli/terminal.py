"""What commands show in the terminal. Results go to standard output, all else to standard error."""

import contextlib
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from saloc_torch.report.run_folder import caveats
from saloc_torch.tracks.track import Track

FIGURES = {
    "tracking_error": ("tracking error", "{:.4f} m"),
    "control_effort": ("control effort", "{:.3f}"),
    "least_separation": ("nearest to target", "{:.3f} m"),
    "too_near": ("ticks too near", "{:.2%}"),
    "least_clearance": ("least clearance", "{:.3f} m"),
    "nearest_body": ("nearest other body", "{:.3f} m"),
    "near_misses": ("near misses", "{}"),
    "infeasible_ticks": ("infeasible ticks", "{}"),
    "prediction_error": ("prediction error", "{:.4f} m"),
    "coverage": ("inside the radius", "{:.1%}"),
    "mean_cost": ("mean cost", "{:.3f}"),
    "regret": ("regret", "{:.1f}"),
    "expert_regret": ("expert regret", "{:.2f} m"),
    "expert_regret_bound": ("its bound", "{:.2f} m"),
    "team_tracking_error": ("team's tracking", "{:.4f} m"),
    "team_prediction_error": ("team's prediction", "{:.4f} m"),
    "team_regret": ("team's regret", "{:.1f}"),
    "team_near_misses": ("team's near misses", "{}"),
    "nearest_teammate": ("nearest teammates", "{:.3f} m"),
    "bytes_per_second": ("sent by each", "{:.0f} bytes/s"),
    "solver_failures": ("failed solves", "{}"),
    "step_ms_median": ("median step", "{:.2f} ms"),
}


@contextlib.contextmanager
def progress_bar(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """A bar, and the function that tells it how much is done."""
    console = Console(stderr=True, markup=False)
    with Progress(
        console=console, transient=True, refresh_per_second=4, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)


def show_track(track: Track) -> None:
    """Say how a file was read, and what is odd about it."""
    for note in track.notes:
        print(note, file=sys.stderr)
    for warning in track.warnings:
        warn(warning)


def warn(message: str) -> None:
    print(f"saloc: warning: {message}", file=sys.stderr)


def show_figures(summary: Mapping[str, Any]) -> None:
    """Print those of a summary's main figures that are known."""
    for key, (name, form) in FIGURES.items():
        if summary.get(key) is not None:
            print(f"  {name:<18} {form.format(summary[key])}")


def show_result(summary: Mapping[str, Any], folder: Path) -> None:
    """Print how a run ended, its figures, and how to see more."""
    outcome = f"{summary['status']} after {summary.get('duration', 0):g} s. {summary['reason']}".rstrip()
    print(f"{summary['method']} on {summary['scenario']}: {outcome}")
    show_figures(summary)
    for caveat in caveats(summary):
        warn(caveat)
    show_tensorboard(folder)


def show_tensorboard(folder: Path) -> None:
    """Print the command that opens `folder` in TensorBoard, even if our environment is not activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    program = str(beside) if beside.exists() and shutil.which("tensorboard") != str(beside) else "tensorboard"
    print(f"Saved in {folder}. To see it:\n  {shlex.join([program, '--logdir', str(folder)])}")
