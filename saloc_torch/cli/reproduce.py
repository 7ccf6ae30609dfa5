"""`saloc reproduce`."""

from saloc_torch.cli.compare import carry_out
from saloc_torch.errors import SalocError
from saloc_torch.experiments.reproduce.plan import ReproduceSettings, comparisons

SETTINGS = ReproduceSettings


def main(settings: ReproduceSettings) -> int:
    from saloc_torch.experiments.compare.comparison import Comparison
    from saloc_torch.experiments.folders import new_folder
    from saloc_torch.experiments.reproduce.page import PARTS, write_claims_page

    folder = settings.out or new_folder("reproduce")
    if folder.is_file() or (folder.exists() and any(folder.iterdir()) and not (folder / PARTS[0]).is_dir()):
        raise SalocError(f"{folder} exists, and is not a reproduction. Choose another --out.")
    for comparison in [Comparison(part) for part in comparisons(settings, folder).values()]:
        carry_out(comparison, draw=not settings.quick)
    for form, claims in write_claims_page(folder).items():
        if not settings.quick:
            held = sum(claim.verdict.startswith("holds") for claim in claims)
            print(f"{held} of the paper's {len(claims)} claims hold against its rivals as {form}.")
    print(f"Report: {folder / 'report.html'}")
    return 0
