"""A run's figures, from its tables."""

from collections.abc import Callable, Mapping

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.sightings import TICK

Row = dict[str, float]
Record = Callable[[str, Row], None]
"""Takes the name of a table and its next row."""
Table = Mapping[str, Array]
LOST_DISTANCE = 25.0  # metres


def summarise(tables: Mapping[str, Table]) -> dict[str, float | int | None]:
    """Means over the ticks at which each figure is known. A figure that is never known is None."""
    trace, scores, timing = (tables.get(name, {}) for name in ("trace", "scores", "timing"))
    failures = _last(trace, "solver_failures")
    step_ms = timing["predict_ms"] + timing["control_ms"] if timing else np.empty(0)
    median, slow, slowest = np.percentile(step_ms, (50, 99, 100)).tolist() if len(step_ms) else [None] * 3
    return {
        "duration": round(len(trace.get("t", ())) * TICK, 9),
        "tracking_error": known_mean(trace, "tracking_error"),
        "prediction_error": known_mean(scores, "prediction_error"),
        "mean_cost": known_mean(trace, "cost"),
        "regret": _last(scores, "regret"),
        "average_regret": _last(scores, "average_regret"),
        "radius": known_mean(scores, "radius"),
        "coverage": known_mean(scores, "coverage"),
        "control_effort": known_mean(trace, "effort"),
        "command_jitter": known_mean(trace, "jitter"),
        **_of_limits(trace),
        "solver_failures": None if failures is None else int(failures),
        "step_ms_median": median,
        "step_ms_p99": slow,
        "step_ms_max": slowest,
    }


def _of_limits(trace: Table) -> dict[str, float | int | None]:
    """The figures of a run that follows at a distance or is constrained."""
    figures = {
        name: known_mean(trace, name) for name in ("separation", "too_near", "facing_error") if name in trace
    }
    for name in sorted(trace.keys() & {"separation", "clearance"}):
        figures[f"least_{name}"] = min(trace[name][np.isfinite(trace[name])].tolist(), default=None)
    if "violation" in trace:
        figures["infeasible_ticks"] = int(np.count_nonzero(trace["violation"]))
        figures["largest_violation"] = float(trace["violation"].max())
    return figures


def divergence(trace: Table) -> str | None:
    """How the run diverged, if it did."""
    if not trace:
        return None
    broken = ~np.isfinite(trace["forecast_x"] + trace["forecast_y"] + trace["forecast_z"])
    broken &= np.maximum.accumulate(~broken | np.isfinite(trace["pursuer_x"]))
    # A pursuer may start far off, so only one that has been near can lose its target.
    lost = (trace["tracking_error"] > LOST_DISTANCE) & np.maximum.accumulate(
        trace["tracking_error"] <= LOST_DISTANCE
    )
    for ticks, what in (
        (broken, "The forecast was not finite"),
        (lost, f"The target was {LOST_DISTANCE:g} m away"),
    ):
        if ticks.any():
            return f"{what} at {trace['t'][ticks.argmax()]:.2f} s."
    return None


def known_mean(table: Table, column: str) -> float | None:
    """The mean of a column's finite values, if it has any."""
    values = table.get(column, np.empty(0))
    values = values[np.isfinite(values)]
    return float(values.mean()) if len(values) else None


def _last(table: Table, column: str) -> float | None:
    values = table.get(column, np.empty(0))
    return float(values[-1]) if len(values) and np.isfinite(values[-1]) else None
