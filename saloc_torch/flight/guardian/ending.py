"""The ways in which a flight ends early."""

ABORTED, INTERRUPTED, CUT = "aborted", "interrupted", "motors-cut"
TRACKER_GONE = "The tracker's process has ended."


class EndFlight(Exception):  # noqa: N818 - an order, not an error
    """Raised to leave the mission and land. The message says why."""


def reason_for(error: BaseException) -> str:
    """An exception as a one-line sentence, or as the end of one."""
    if isinstance(error, EndFlight):
        return str(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())}".rstrip(".: ") + "."
