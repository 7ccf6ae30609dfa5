"""`saloc report`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from saloc_torch.cli import terminal
from saloc_torch.core.settings import Settings
from saloc_torch.errors import SalocError

NARROWEST, WIDEST = 3, 12  # inches


class ReportSettings(Settings):
    folder: Path
    """The folder of a run, a flight, a comparison, a reproduction or a forecast benchmark."""
    width: Literal["column", "page"] | Annotated[float, pydantic.Field(ge=NARROWEST, le=WIDEST)] = "page"
    """The printed width of figures and tables: a column's 3.4 inches, a page's 7, or a number of inches."""
    out: Path | None = None
    """Write the report, with its figures and tables, here and not into FOLDER."""
    animate: bool = False
    """Also draw a run's chase as a GIF, in the run's folder."""

    @pydantic.field_validator("width", mode="wrap")
    @classmethod
    def _name_every_choice(cls, width: Any, check: pydantic.ValidatorFunctionWrapHandler) -> Any:
        try:
            return check(width)
        except pydantic.ValidationError:
            raise ValueError(
                f"must be column, page, or {NARROWEST} to {WIDEST} inches, not {width!r}."
            ) from None


SETTINGS = ReportSettings
POSITIONAL = "folder"


def main(settings: ReportSettings) -> int:
    from saloc_torch.experiments.reproduce.plan import MAIN_PART, THEORY_PART
    from saloc_torch.report.animation import save_animation
    from saloc_torch.report.benchmark_folder import SCORES_FILE
    from saloc_torch.report.benchmark_page import write_benchmark_page
    from saloc_torch.report.comparison_folder import PLAN_FILE, write_results
    from saloc_torch.report.comparison_page import write_comparison_page
    from saloc_torch.report.page import REPORT_FILE
    from saloc_torch.report.run_folder import SETTINGS_FILE, read_run
    from saloc_torch.report.run_page import write_run_page
    from saloc_torch.report.style import COLUMN_WIDTH, PAGE_WIDTH

    folder, out = settings.folder, settings.out
    width = float({"column": COLUMN_WIDTH, "page": PAGE_WIDTH}.get(str(settings.width), settings.width))
    marks = (SETTINGS_FILE, f"{MAIN_PART}/{PLAN_FILE}", f"{THEORY_PART}/{PLAN_FILE}")
    if out and out.resolve() != folder.resolve() and any((out / mark).exists() for mark in marks):
        raise SalocError(f"{out} holds other results, whose report this would replace. Choose another --out.")
    if (folder / PLAN_FILE).exists():
        if settings.animate:
            raise SalocError(f"--animate takes one run: name a folder under {folder / 'runs'}.")
        if not out:
            write_results(folder)
        print(f"Report: {write_comparison_page(folder, width, out)}")
        return 0
    if (folder / SCORES_FILE).exists():
        print(f"Report: {write_benchmark_page(folder, width, out)}")
        return 0
    if (folder / MAIN_PART / PLAN_FILE).exists():
        from saloc_torch.experiments.reproduce.page import write_claims_page

        write_claims_page(folder, width, out)
        print(f"Report: {(out or folder) / REPORT_FILE}")
        return 0
    if (folder / THEORY_PART / PLAN_FILE).exists():
        from saloc_torch.experiments.reproduce.theory import write_theory_page

        print(*write_theory_page(folder, width, out), f"Report: {(out or folder) / REPORT_FILE}", sep="\n")
        return 0
    run = read_run(folder)
    terminal.show_result(run.summary, run.folder)
    print(f"Report: {write_run_page(run, width, out)}")
    if settings.animate:
        print(f"Animation: {save_animation(run)}")
    return 0
