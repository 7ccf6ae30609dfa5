"""`saloc reproduce`."""

from saloc_torch.cli.compare import carry_out
from saloc_torch.experiments.reproduce.plan import MAIN_PART, ReproduceSettings, comparisons

SETTINGS = ReproduceSettings


def main(settings: ReproduceSettings) -> int:
    from saloc_torch.experiments.compare.comparison import Comparison
    from saloc_torch.experiments.reproduce import theory
    from saloc_torch.experiments.reproduce.page import write_claims_page
    from saloc_torch.report.folders import FolderLock, Kind
    from saloc_torch.report.run_folder import new_folder

    folder = settings.out or new_folder("theory" if settings.theory else "reproduce")
    parts = (theory.comparisons if settings.theory else comparisons)(settings, folder)
    name = "reproduction of the theory" if settings.theory else "reproduction"
    with FolderLock(folder, Kind(name, lambda _: (folder / next(iter(parts))).is_dir()), reuse=True):
        for comparison in [Comparison(part) for part in parts.values()]:
            carry_out(comparison, draw=comparison.folder == folder / MAIN_PART and not settings.quick)
        lines = theory.write_theory_page(folder) if settings.theory else []
        for form, claims in () if settings.theory else write_claims_page(folder).items():
            held = sum(claim.verdict.startswith("holds") for claim in claims)
            lines.append(f"{held} of the paper's {len(claims)} claims hold against its rivals as {form}.")
    if not settings.quick:
        print(*lines, sep="\n")
    print(f"Report: {folder / 'report.html'}")
    return 0
