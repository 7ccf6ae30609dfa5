"""`saloc run`."""

import sys

from saloc_torch.cli import terminal
from saloc_torch.experiments.run_settings import RunSettings

SETTINGS = RunSettings


def main(settings: RunSettings) -> int:
    from saloc_torch.experiments.run import Simulation
    from saloc_torch.report.run_folder import read_summary

    simulation = Simulation(settings)
    duration, track = simulation.script.duration, simulation.script.track
    if track:
        terminal.show_track(track)
    if settings.duration and duration < settings.duration:
        terminal.warn(f"The track ends after {duration:g} s, and so will the run.")
    try:
        with terminal.progress_bar("Tracking", duration) as progress:
            simulation.record(progress)
    except KeyboardInterrupt:
        print(f"What was recorded is in {simulation.folder}.", file=sys.stderr)
        raise
    terminal.show_result(summary := read_summary(simulation.folder), simulation.folder)
    return 0 if summary["status"] == "finished" else 1
