"""How a learning rate changes with time."""

from collections.abc import Callable

import numpy as np

from saloc_torch.errors import check_within, unknown_name
from saloc_torch.predictors.clocks import PerStream, differs

Schedule = str | Callable[[float], float]
"""A name, or a function from the seconds that a stream has run to a factor on the rate."""


def _theorem(seconds: float) -> float:
    """The paper's theorem wants 1/√T. This is that for a run whose length is not known."""
    return max(1.0, seconds) ** -0.5


SCHEDULES = {"constant": None, "theorem": _theorem}


def find_schedule(schedule: Schedule) -> Callable[[float], float] | None:
    """Its function, or None if the rate stays as it is."""
    if callable(schedule):
        return schedule
    if not isinstance(schedule, str) or schedule not in SCHEDULES:
        raise unknown_name("schedule", schedule, SCHEDULES)
    return SCHEDULES[schedule]


def factor_at(schedule: Callable[[float], float], seconds: PerStream) -> PerStream:
    if differs(seconds):
        return np.array([factor_at(schedule, each) for each in seconds.tolist()])
    factor = schedule(seconds)
    check_within(0, 1e6, **{"A schedule's factor": factor})
    return float(factor)
