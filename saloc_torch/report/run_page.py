"""The report of one run."""

import math
from pathlib import Path

from saloc_torch.core.sightings import TICK
from saloc_torch.report.flight_page import add_flight
from saloc_torch.report.page import Page
from saloc_torch.report.regret import FITTED_SPAN, late_samples, power_law, switching_regret
from saloc_torch.report.run_figure import RECENT, SMOOTHING_TICKS, regret_figure, run_figure
from saloc_torch.report.run_folder import FIGURE_FILE, SETTINGS_FILE, SUMMARY_TABLE_FILE, Run, caveats
from saloc_torch.report.style import PAGE_WIDTH, paper_style


def write_run_page(run: Run, width: float = PAGE_WIDTH, out: Path | None = None) -> Path:
    """Write report.html, its figures and summary.tex, into `out` or else the run's own folder."""
    summary, out = run.summary, out or run.folder
    title = f"{summary['method']} on {summary['scenario']}"
    page = Page(out, title, width)
    page.add(
        "text",
        f"{summary['status'].capitalize()} after {summary.get('duration', 0):g} s. {summary['reason']}",
    )
    for caveat in caveats(summary):
        page.add("text", caveat)
    if "flight" in run.tables:
        with paper_style(width):
            add_flight(page, run)
        summary = {key: value for key, value in summary.items() if key != "events"}
    if run.tables.keys() - {"flight"}:
        note = (
            "One run, so nothing here has an interval. Paths are seen from above, and a dot marks each "
            f"start. Errors are means over {SMOOTHING_TICKS * TICK:g} s, or longer in a long run. "
        )
        note += (
            f"Regret is per tick, over the last {RECENT:g} s. Dotted lines mark the switches."
            if summary.get("switch_times")
            else "Regret is averaged over the ticks so far."
        )
        if "radius" in run.tables.get("scores", {}):
            note += " The shading is the radius within which the method expected its forecast to hold."
        with paper_style(width):
            (out / FIGURE_FILE).write_bytes(page.figure(run_figure(run), "run.pdf", title, note))
    if "regret" in run.tables.get("scores", {}):
        with paper_style(width):
            summary = summary | _add_regret(page, run)
    known = {key: value for key, value in summary.items() if value not in (None, "", {}, [])}
    rows = [[key, f"{value:.4g}" if isinstance(value, float) else str(value)] for key, value in known.items()]
    page.table("Summary", ["figure", "value"], rows, numbers=False, tex=SUMMARY_TABLE_FILE)
    page.add("heading", "Settings")
    page.add("code", (run.folder / SETTINGS_FILE).read_text(encoding="utf-8"))
    return page.save()


def _add_regret(page: Page, run: Run) -> dict[str, float]:
    """Gives the figures that it found."""
    scores, found = run.tables["scores"], {}
    note = (
        f"Regret so far. On log axes, a straight line is fitted from 1/{FITTED_SPAN} of the run to its end: "
        "an exponent of 1 is a steady loss, and the paper's bound on control regret has ¾."
    )
    for column in sorted(scores.keys() & {"regret", "expert_regret"}):
        if math.isfinite(exponent := power_law(*late_samples(scores["t"], scores[column])).exponent):
            found[f"{column}_exponent"] = exponent
    if "expert_regret" in scores:
        note += " A mixer's regret is its summed prediction error less that of its best expert so far."
    if (against_sequence := switching_regret(run)) is not None:
        found["switching_regret"] = float(against_sequence[-1])
        note += " The best sequence of experts switches as often as the scenario has, at any times."
    page.figure(regret_figure(run), "regret.pdf", "Regret", note)
    return found
