"""The error that bad input raises, the limits on input, and the checks."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real

# The sizes past which a job is refused before it starts.
MAX_DURATION = 86_400.0  # seconds, of a run or a track
MAX_FILE_BYTES = 1 << 30
MAX_EXPERTS = 4096
MAX_FEATURES = 10_000  # random features per learner
MAX_HISTORY = 1000  # positions that a learner sees
MAX_HORIZON = 200  # steps
MAX_WINDOW = 100_000  # ticks that a predictor looks ahead or back
SHORTEST_TICK = 1e-5  # seconds
MAX_BANK_NUMBERS = 1 << 29  # in the arrays of one learner, or the weights of one pool: 2 GiB in float32


class SalocError(ValueError):
    """Input that cannot be used. The message is one line that names the cause.

    >>> from saloc_torch import Follow
    >>> try:
    ...     Follow(distance=1, face="no")
    ... except SalocError as error:
    ...     print(error)
    face must be true or false, not 'no'.
    """


def unknown_name(kind: str, name: str, known: Iterable[str]) -> SalocError:
    """An error that suggests the nearest known name and lists them all."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return SalocError(f"Unknown {kind} {name!r}.{hint} Known: {', '.join(names)}.")


def check_switch(**values: object) -> None:
    """Raise unless each is True or False: the text "no" would count as true."""
    for name, value in values.items():
        if not isinstance(value, bool):
            raise SalocError(f"{name} must be true or false, not {value!r}.")


def check_positive(**values: float) -> None:
    """Raise unless each value is a finite number above zero."""
    for name, value in values.items():
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 < value < math.inf):
            raise SalocError(f"{name} must be a finite number above 0, not {value!r}.")


def check_within(low: float, high: float, /, **values: float) -> None:
    """Raise unless each value is a finite number from `low` to `high`."""
    for name, value in values.items():
        if isinstance(value, bool) or not (
            isinstance(value, Real) and math.isfinite(value) and low <= value <= high
        ):
            raise SalocError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}.")


def check_count(most: int, /, **values: int) -> None:
    """Raise unless each value is a whole number from 1 to `most`."""
    for name, value in values.items():
        if isinstance(value, bool) or not (isinstance(value, Integral) and 1 <= value <= most):
            raise SalocError(f"{name} must be a whole number from 1 to {most}, not {value!r}.")


def check_seed(seed: int) -> None:
    """Raise unless `seed` is one."""
    if isinstance(seed, bool) or not (isinstance(seed, Integral) and 0 <= seed < 2**63):
        raise SalocError(f"seed must be a whole number from 0 up, not {seed!r}.")


def check_size(numbers: int, options: str) -> None:
    """Raise unless a learner's arrays are small enough to make. `options` are those that they grow with."""
    if numbers > MAX_BANK_NUMBERS:
        raise SalocError(f"{numbers:,} numbers exceed the limit of {MAX_BANK_NUMBERS:,}: lower {options}.")


def check_window(dt: float, /, **seconds: float) -> None:
    """Raise unless each span of time is few enough ticks of `dt` to keep in memory."""
    if dt < SHORTEST_TICK:
        raise SalocError(f"dt must be at least {SHORTEST_TICK:g} s, not {dt:g}.")
    for name, span in seconds.items():
        if span / dt > MAX_WINDOW:
            raise SalocError(f"{name} is {span / dt:.3g} ticks of dt={dt:g}; the limit is {MAX_WINDOW:,}.")
