"""Dates and times of day, kept to their last digit."""

import contextlib
import functools
import re
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal

import numpy as np

from saloc_torch.core.arrays import Array

DAY = 86_400
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d %b %Y", "%d-%b-%Y"),
)
_FRACTION_AND_ZONE = (
    r"(?:[.,](?P<fraction>\d{1,18}))? ?(?P<half>[AP]M)? ?"
    r"(?:Z|UTC|GMT|(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_MOMENTS = [
    re.compile(start + _FRACTION_AND_ZONE, re.IGNORECASE)
    for start in (
        r"(?P<date>\d[\w ./-]{4,9}\d),?[T _](?P<h>\d\d?):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d))?",
        r"(?P<h>\d\d?):(?P<m>[0-5]\d):(?P<s>[0-6]\d)",
        r"(?P<m>\d\d?):(?P<s>[0-5]\d)(?=[.,])",  # 12:30 alone could be hours or minutes
        r"(?P<date>\d{8})T(?P<h>\d\d)(?P<m>[0-5]\d)(?P<s>[0-6]\d)",
    )
]
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?"


def iso_seconds(cells: Sequence[str]) -> Array:
    """Seconds from the first cell, by NumPy. Raises ValueError unless all are ISO 8601 in one zone."""
    zone = re.sub(_ISO, "", cells[0])
    moments = [cell.removesuffix(zone) for cell in cells]
    if not re.fullmatch(f"(?:{_ISO}{re.escape(zone)}\n)*+", "\n".join(cells) + "\n", re.ASCII):
        raise ValueError
    nanoseconds = np.array(moments, "datetime64[ns]")
    return (nanoseconds - nanoseconds[0]).astype(float) / 1e9


def moment_parts(cell: str) -> dict[str, str] | None:
    """The parts of a date and time, or of a time alone; None for anything else."""
    for pattern in _MOMENTS:
        if match := pattern.fullmatch(cell.strip()):
            return {name: part for name, part in match.groupdict().items() if part}
    return None


def seconds_since(first_date: str | None, cell: str) -> Decimal | None:
    """Seconds from the midnight that began `first_date`. A time with no zone is taken as it stands."""
    if not (parts := moment_parts(cell)) or ("date" in parts) != bool(first_date):
        return None
    days = _days_between(first_date, parts["date"]) if first_date else 0
    if days is None:
        return None
    hours = int(parts.get("h", 0))
    if "half" in parts:
        hours = hours % 12 + 12 * (parts["half"].upper() == "PM")
    zone = 60 * int(parts.get("zone_hours", 0)) + int(parts.get("zone_minutes", 0))
    minutes = 60 * hours + int(parts["m"]) + (zone if parts.get("sign") == "-" else -zone)
    return DAY * days + 60 * minutes + Decimal(f"{parts.get('s', 0)}.{parts.get('fraction', 0)}")


@functools.lru_cache(maxsize=64)
def _days_between(first: str, second: str) -> int | None:
    """Of 01/02 and 02/02, read day first or month first, only the nearer pair fits in one track."""
    spans = []
    for form in _DATE_FORMATS:
        with contextlib.suppress(ValueError):
            spans.append((datetime.strptime(second, form) - datetime.strptime(first, form)).days)
    return min(spans, key=abs, default=None)
