"""Units of length and time, and how people spell them."""

import re
from decimal import Decimal

_METRES = {"m": 1, "dm": 0.1, "cm": 0.01, "mm": 0.001, "km": 1000, "in": 0.0254, "ft": 0.3048}
_SECONDS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": 3600, "d": 86_400}
METRES = {unit: Decimal(str(size)) for unit, size in _METRES.items()}
SECONDS = {unit: Decimal(str(size)) for unit, size in _SECONDS.items()}
_METRE, _SECOND = "met(er|re)s?", "sec(ond)?s?"
_SPELLINGS = {
    "m": f"m|{_METRE}",
    "dm": f"dm|deci{_METRE}",
    "cm": f"cm|centi{_METRE}",
    "mm": f"mm|milli{_METRE}",
    "km": f"km|kilo{_METRE}",
    "in": "in|inch(es)?",
    "ft": "ft|foot|feet",
    "s": f"s|{_SECOND}",
    "ms": f"ms|millis|(m|milli){_SECOND}",
    "us": f"[uµμ]s|micros|([uµμ]|micro){_SECOND}",
    "ns": f"ns|nanos|(n|nano){_SECOND}",
    "min": "min(ute)?s?",
    "h": "h|hrs?|hours?",
    "d": "days?",
}
_UNIT = re.compile("|".join(f"(?P<_{unit}>{spelling})" for unit, spelling in _SPELLINGS.items()))
_STATED = re.compile(r"\b(?:units?|positions?|coordinates|lengths?)\W{1,4}(?:(?:are )?in )?(\w+)(?![\w/])")


def unit_named(text: str) -> str | None:
    """The symbol of the unit that the text spells, as in `millimetres` or `ms since boot`."""
    match = _UNIT.fullmatch(text.strip().lower().removeprefix("in ").partition(" since ")[0])
    return match.lastgroup[1:] if match and match.lastgroup else None


def stated_length_unit(preamble: str) -> str | None:
    """The one unit of length that the lines above a table state, as in `# units: mm`."""
    # `in` is more often the word than the inch.
    stated = {unit_named(word) for word in _STATED.findall(preamble.lower()) if word != "in"}
    lengths = [unit for unit in stated if unit in METRES]
    return lengths[0] if len(lengths) == 1 else None
