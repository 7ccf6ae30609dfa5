"""Turns a row's position into metres, and finds the unit that takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.reader.columns import label_of
from saloc_torch.tracks.reader.numerals import COMMA, decimal_mark, is_missing, plain_number
from saloc_torch.tracks.reader.problem import UnreadableError, shown
from saloc_torch.tracks.reader.table import Table
from saloc_torch.tracks.reader.units import METRES, stated_length_unit


@dataclass(frozen=True)
class Ruler:
    columns: list[int]
    units: list[str]
    source: str
    """Where the units come from."""
    mark: str | None

    def metres(self, cells: Sequence[str]) -> list[float | None]:
        """Each coordinate: NaN where it is missing, None where it cannot be read."""
        return [self._metres(cells[i], unit) for i, unit in zip(self.columns, self.units, strict=True)]

    def _metres(self, cell: str, unit: str) -> float | None:
        if unit == "m" and self.mark != COMMA and "_" not in cell:
            try:  # the usual case, several times faster
                return float(cell)
            except ValueError:
                pass
        if text := plain_number(cell, self.mark):
            return float(Decimal(text) * METRES[unit])  # so that 1234.5 mm is the very float 1.2345
        return math.nan if is_missing(cell) else None


def choose_ruler(table: Table, columns: list[int], options: TrackOptions) -> Ruler:
    """The units that the user, the header, the file's format or its preamble gives; or else metres."""
    mark = decimal_mark(table.rows, columns, options.decimal)

    def in_one_unit(unit: str, source: str) -> Ruler:
        return Ruler(columns, [unit] * len(columns), source, mark)

    if options.length_unit:
        return in_one_unit(options.length_unit, "--track.length-unit")
    labels, line = [label_of(table, column) for column in columns], table.header and table.header.line
    for label in labels:
        if label.unit and label.unit not in METRES:
            raise UnreadableError(
                f"the unit of {shown(label.text)}, '{shown(label.unit)}', is not one of {', '.join(METRES)}; "
                "set --track.length-unit, or choose other columns with --track.columns.",
                line,
            )
    if units := [label.unit for label in labels if label.unit]:
        if len(units) == len(columns):
            return Ruler(columns, units, "the header", mark)
        if len(set(units)) > 1 or (len(units) == 1 and units != ["m"]):
            raise UnreadableError(
                "only some axes have a unit; give each its own in the header, or all one with "
                "--track.length-unit.",
                line,
            )
        return in_one_unit(units[0], "the header")
    if labels[0].key.startswith(("stateestimatez_", "ctrltargetz_", "locsrvz_")):
        return in_one_unit("mm", "a Crazyflie log")
    if unit := stated_length_unit(table.preamble):
        return in_one_unit(unit, "the lines above the table")
    return in_one_unit("m", "assumed")
