"""The ways in which a flight ends early."""

ABORTED, INTERRUPTED, CUT = "aborted", "interrupted", "motors-cut"


class EndFlight(Exception):  # noqa: N818 - an order, not an error
    """Raised to leave the mission and land. The message says why."""
