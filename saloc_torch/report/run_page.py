"""The report of one run."""

from pathlib import Path

from saloc_torch.report.flight_page import add_flight
from saloc_torch.report.page import Page
from saloc_torch.report.run_figure import SMOOTHING_TICKS, run_figure
from saloc_torch.report.run_folder import FIGURE_FILE, SETTINGS_FILE, SUMMARY_TABLE_FILE, Run
from saloc_torch.report.style import PAGE_WIDTH, paper_style
from saloc_torch.sightings import TICK


def write_run_page(run: Run, width: float = PAGE_WIDTH, out: Path | None = None) -> Path:
    """Write report.html, run.png, run.pdf and summary.tex, into `out` or else the run's own folder."""
    summary, out = run.summary, out or run.folder
    title = f"{summary['method']} on {summary['scenario']}"
    page = Page(out, title, width)
    page.add(
        "text",
        f"{summary['status'].capitalize()} after {summary.get('duration', 0):g} s. {summary['reason']}",
    )
    if "flight" in run.tables:
        with paper_style(width):
            add_flight(page, run)
        summary = {key: value for key, value in summary.items() if key != "events"}
    if run.tables.keys() - {"flight"}:
        note = (
            "One run, so nothing here has an interval. Paths are seen from above, and a dot marks each "
            f"start. Errors are means over {SMOOTHING_TICKS * TICK:g} s, or longer in a long run. "
            "Regret is averaged over the ticks so far."
        )
        if "radius" in run.tables.get("scores", {}):
            note += " The shading is the radius within which the method expected its forecast to hold."
        with paper_style(width):
            (out / FIGURE_FILE).write_bytes(page.figure(run_figure(run), "run.pdf", title, note))
    known = {key: value for key, value in summary.items() if value not in (None, "")}
    rows = [[key, f"{value:.4g}" if isinstance(value, float) else str(value)] for key, value in known.items()]
    page.table("Summary", ["figure", "value"], rows, numbers=False, tex=SUMMARY_TABLE_FILE)
    page.add("heading", "Settings")
    page.add("code", (run.folder / SETTINGS_FILE).read_text(encoding="utf-8"))
    return page.save()
