"""From a table and its chosen columns to a recording in seconds and metres."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.options import TrackOptions
from saloc_torch.tracks.recording import ASSUMED, Recording, Samples, UnreadableError, shown
from saloc_torch.tracks.source import Source
from saloc_torch.tracks.table.clock import choose_clock
from saloc_torch.tracks.table.columns import ASK_RATE, Columns, named_columns
from saloc_torch.tracks.table.layout import Layout
from saloc_torch.tracks.table.numerals import COMMA, decimal_mark, read_numbers
from saloc_torch.tracks.table.rows import Field, RowReader
from saloc_torch.tracks.table.splitting import SEPARATORS
from saloc_torch.tracks.table.time_units import TimeUnit, frames_at
from saloc_torch.tracks.units import METRES, stated_length_unit


def read_table(
    source: Source,
    table: Layout,
    columns: Columns,
    options: TrackOptions,
    *,
    format_name: str | None = None,
    length_unit: tuple[str, str] | None = None,
    time_unit: TimeUnit | None = None,
    more: Sequence[Field] = (),
) -> tuple[Recording, Array]:
    """The recording, and the values of `more` fields. The units are the format's, with what says so."""
    position = columns.position
    clock = choose_clock(table, columns.times, position[0], options, time_unit) if columns.times else None
    unit = clock.unit if clock else frames_at(options.rate, "--track.rate") if options.rate else time_unit
    if unit is None:
        raise UnreadableError(f"the file has no times; {ASK_RATE}.")
    angles = 2 * ("wgs84" in (columns.frame.name, options.frame))
    units, unit_source = _length_units(table, position[angles:], options, length_unit)
    mark = decimal_mark(table.rows, position, options.decimal)
    fields = [Field(clock.columns, clock.seconds)] if clock else []
    for column, name in zip(position, ["m"] * angles + units, strict=True):
        fields.append(Field([column], partial(read_numbers, mark=mark, scale=METRES[name])))
    with source.blocks() as blocks:
        values, lines, warnings = RowReader(table, [*fields, *more], counted=not clock).read(blocks)
    times: Array = values[:, 0] if clock else np.arange(len(values), dtype=float) * float(unit.seconds)

    def names(chosen: Sequence[int]) -> str:
        return ", ".join(shown(table.label(column).text) for column in chosen)

    header = f"header on line {table.header_line}" if table.header else "no header"
    unit_names = ", ".join(dict.fromkeys(["degrees"] * angles + units))
    notes = [
        *([f"Format: {format_name}"] if format_name else []),
        f"Table: {header}, {SEPARATORS[table.separator]} between cells{', decimal commas' * (mark == COMMA)}",
        f"Time: {names(clock.columns) if clock else 'the rows'}, {unit.description}"
        + (clock.note if clock else ""),
        f"Position: {names(position)}, in {unit_names} ({unit_source})",
        *columns.notes,
    ]
    recording = Recording(
        Samples(times, values[:, len(fields) - len(position) : len(fields)], lines),
        notes,
        [*columns.warnings, *filter(None, [unit.warning]), *warnings],
        columns.frame,
        length_unit=units[0] if units else "m",
        time_unit=None if unit.certain else unit.symbol,
        period=unit.period,
        epoch=float(clock.origin * unit.seconds) if clock else 0.0,
    )
    return recording, values[:, len(fields) :]


def own_or_named(table: Layout, own: Columns, options: TrackOptions) -> Columns:
    """A format's own columns, unless the user names others. Those are not turned by its convention."""
    if not options.columns:
        return own
    named = named_columns(table.labels, table.width, options, table.header_line)
    if named.position == own.position:
        return own._replace(times=named.times, notes=[*own.notes, *named.notes])
    if named.frame is not ASSUMED or options.frame or own.frame.name in ("z-up", "wgs84"):
        return named
    doubt = (
        f"This format's frame is {own.frame.name}, but the named columns are read as x, y and z up. "
        "Set --track.frame if that is wrong, or to z-up if it is right."
    )
    return named._replace(warnings=[doubt])


def _length_units(
    table: Layout, columns: list[int], options: TrackOptions, usual: tuple[str, str] | None
) -> tuple[list[str], str]:
    """The units that the user, the header, the file's format or its preamble gives; or else metres."""
    labels = [table.label(column) for column in columns]
    if options.length_unit:
        return [options.length_unit] * len(columns), "--track.length-unit"
    for label in labels:
        if label.unit and label.unit not in METRES:
            raise UnreadableError(
                f"the unit of {shown(label.text)}, '{shown(label.unit)}', is not one of {', '.join(METRES)}; "
                "set --track.length-unit, or choose other columns with --track.columns.",
                table.header_line,
            )
    units = [label.unit for label in labels if label.unit]
    if len(units) == len(columns):
        return units, "the header"
    if len(set(units)) > 1 or (len(units) == 1 and units != ["m"]):
        raise UnreadableError(
            "only some axes have a unit; give each its own in the header, or all one with "
            "--track.length-unit.",
            table.header_line,
        )
    if units:
        usual = units[0], "the header"
    elif labels[0].key.startswith(("stateestimatez_", "ctrltargetz_", "locsrvz_")):
        usual = "mm", "a Crazyflie log"
    elif not usual and (stated := stated_length_unit(table.preamble)):
        usual = stated, "the lines above the table"
    unit, source = usual or ("m", "assumed")
    return [unit] * len(columns), source
