"""`saloc compare`."""

import sys
from typing import TYPE_CHECKING

from saloc_torch.cli import terminal
from saloc_torch.experiments.compare.settings import CompareSettings

if TYPE_CHECKING:
    from saloc_torch.experiments.campaign import Campaign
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

    with comparison.claimed():
        do_missing(comparison, "Running")
        if draw:
            write_comparison_page(comparison.folder)
        results = Results(read_results(comparison.folder))
    for complaint in results.complaints():
        terminal.warn(complaint)
    return results


def do_missing(campaign: "Campaign", verb: str) -> None:
    """Do the jobs that a folder lacks, under a progress bar."""
    total, done, unit = len(campaign.jobs), len(campaign.jobs) - len(campaign.missing), campaign.unit
    print(
        f"{total} {unit} in {campaign.folder}" + (f"; {done} are done already." if done else "."),
        file=sys.stderr,
    )
    if count := len(campaign.left_out):
        terminal.warn(f"{count} earlier {unit} are not named now: they stay, but the results leave them out.")
    try:
        with terminal.progress_bar(verb, total) as progress:
            progress(done)
            campaign.run(progress)
    except KeyboardInterrupt:
        print(
            f"Finished {unit} are kept. To resume, repeat the command with that folder as --out.",
            file=sys.stderr,
        )
        raise
