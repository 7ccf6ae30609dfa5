"""Regret in hindsight, from a run's tables."""

import math
from typing import NamedTuple

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.core.sightings import TICK
from saloc_torch.report.run_folder import Run

FITTED_SPAN = 10  # the exponent is fitted from the run's end back to this many times earlier
FITTED_POINTS = 30


class PowerLaw(NamedTuple):
    """y = factor · x^exponent."""

    exponent: float
    factor: float

    def at(self, x: Array) -> Array:
        return self.factor * x**self.exponent


def power_law(x: Array, y: Array) -> PowerLaw:
    """The least-squares line in logarithms. It is NaN unless all values are above zero."""
    if not (len(np.unique(x)) > 1 and (x > 0).all() and (y > 0).all()):
        return PowerLaw(math.nan, math.nan)
    exponent, offset = np.polyfit(np.log(x), np.log(y), 1)
    return PowerLaw(float(exponent), math.exp(offset))


def late_samples(times: Array, totals: Array) -> tuple[Array, Array]:
    """A running total over the span that is fitted, at times whose logarithms are evenly spaced."""
    at = np.geomspace((times[-1] + TICK) / FITTED_SPAN, times[-1] + TICK, FITTED_POINTS)
    return at, np.interp(at, times + TICK, totals)


def best_gains(gains: Array, allowed: np.ndarray) -> Array:
    """For each tick, the most that a sequence of experts has gained by then, with `allowed` switches.

    `gains` is (ticks, experts), and `allowed` (ticks,).
    """
    totals = np.vstack((np.zeros(gains.shape[1]), gains.cumsum(0)))
    best, found = totals.max(1), np.empty(len(gains))
    for switches in range(allowed.max() + 1):
        found[allowed == switches] = best[1:][allowed == switches]
        # Follow the best sequence up to some tick, and one more expert from there.
        best = (totals + np.maximum.accumulate(best[:, None] - totals)).max(1)
    return found


def switching_regret(run: Run) -> Array | None:
    """At each scored tick, the mixer's summed error less that of the best sequence of its experts.

    The sequence switches as often as the scenario has so far, at any times. None for a run with no switch.
    """
    scores, experts = (run.tables.get(name, {}) for name in ("scores", "experts"))
    if not (experts and "expert_regret" in scores and run.summary.get("switch_times")):
        return None
    rows = experts["t"].searchsorted(scores["t"]).clip(max=len(experts["t"]) - 1)
    losses = np.array([values[rows] for name, values in experts.items() if name.startswith("loss/")])
    gains = np.where(experts["t"][rows] == scores["t"], scores["prediction_error"] - losses, 0)
    allowed = np.searchsorted(run.summary["switch_times"], scores["t"] + TICK / 2)
    return best_gains(np.nan_to_num(gains.T, nan=0, neginf=0), allowed)


def recent_mean(values: Array, seconds: float) -> Array:
    """For each tick, the mean of the known values in the last so many seconds."""
    known, ticks = np.isfinite(values), np.arange(1, len(values) + 1)
    first = (ticks - min(len(values), seconds / TICK)).round().clip(min=0).astype(int)
    sums, counts = (np.append(0, each.cumsum()) for each in (np.where(known, values, 0), known))
    with np.errstate(invalid="ignore"):
        return (sums[ticks] - sums[first]) / (counts[ticks] - counts[first])


def regret_of_ticks(regret: Array) -> Array:
    """What each tick added to a running total that is NaN until it starts."""
    return np.diff(np.nan_to_num(regret), prepend=0) + 0 * regret
