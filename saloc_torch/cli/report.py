"""`saloc report`."""

from pathlib import Path

from saloc_torch.cli import terminal
from saloc_torch.errors import SalocError
from saloc_torch.settings import Settings


class ReportSettings(Settings):
    folder: Path
    """The folder of a run, a flight, a comparison or a forecast benchmark."""
    animate: bool = False
    """Also draw a run's chase as a GIF."""


SETTINGS = ReportSettings
POSITIONAL = "folder"


def main(settings: ReportSettings) -> int:
    from saloc_torch.report.animation import save_animation
    from saloc_torch.report.benchmark_folder import SCORES_FILE
    from saloc_torch.report.benchmark_page import write_benchmark_page
    from saloc_torch.report.comparison_folder import PLAN_FILE, write_results
    from saloc_torch.report.comparison_page import write_comparison_page
    from saloc_torch.report.run_folder import read_run
    from saloc_torch.report.run_page import write_run_page

    if (settings.folder / PLAN_FILE).exists():
        if settings.animate:
            raise SalocError(f"--animate takes one run: name a folder under {settings.folder / 'runs'}.")
        write_results(settings.folder)
        print(f"Report: {write_comparison_page(settings.folder)}")
        return 0
    if (settings.folder / SCORES_FILE).exists():
        print(f"Report: {write_benchmark_page(settings.folder)}")
        return 0
    run = read_run(settings.folder)
    terminal.show_result(run.summary, run.folder)
    print(f"Report: {write_run_page(run)}")
    if settings.animate:
        print(f"Animation: {save_animation(run)}")
    return 0
