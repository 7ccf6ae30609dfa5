"""`saloc compare`."""

import sys
from typing import TYPE_CHECKING

from saloc_torch.cli import terminal
from saloc_torch.experiments.compare.settings import CompareSettings

if TYPE_CHECKING:
    from saloc_torch.experiments.compare.comparison import Comparison
    from saloc_torch.report.statistics import Results

SETTINGS = CompareSettings


def main(settings: CompareSettings) -> int:
    from saloc_torch.experiments.compare.comparison import Comparison

    comparison = Comparison(settings)
    for track in comparison.tracks:
        terminal.show_track(track)
    results = carry_out(comparison)
    print("Tracking error in m, as a mean over seeds ± a 95% interval:")
    for scenario in results.scenarios:
        print(f"  {scenario}")
        for method in results.methods:
            name = method.ljust(max(map(len, results.methods)))
            print(f"    {name}  {results.text(method, scenario, 'tracking_error')}")
    print(f"Report: {comparison.folder / 'report.html'}")
    terminal.show_tensorboard(comparison.folder)
    return 0


def carry_out(comparison: "Comparison", draw: bool = True) -> "Results":
    """Do a comparison's runs under a progress bar, write its report, and name the runs that went wrong."""
    from saloc_torch.report.comparison_folder import read_results
    from saloc_torch.report.comparison_page import write_comparison_page
    from saloc_torch.report.statistics import Results

    total, done = len(comparison.jobs), len(comparison.jobs) - len(comparison.missing)
    print(
        f"{total} runs in {comparison.folder}" + (f"; {done} are done already." if done else "."),
        file=sys.stderr,
    )
    if count := len(comparison.left_out):
        terminal.warn(
            f"{count} earlier runs are not named now: their folders stay, but the results leave them out."
        )
    try:
        with terminal.progress_bar("Running", total) as progress:
            progress(done)
            comparison.run(progress)
    except KeyboardInterrupt:
        print(
            "Finished runs are kept. To resume, repeat the command with that folder as --out.",
            file=sys.stderr,
        )
        raise
    if draw:
        write_comparison_page(comparison.folder)
    results = Results(read_results(comparison.folder))
    for complaint in results.complaints():
        terminal.warn(complaint)
    return results
