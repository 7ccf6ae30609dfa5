"""The layouts that are recognised without a header."""

import numpy as np

from saloc_torch.arrays import Array
from saloc_torch.tracks.reader.dates import moment_parts
from saloc_torch.tracks.reader.numerals import plain_number
from saloc_torch.tracks.reader.problem import UnreadableError
from saloc_torch.tracks.reader.table import Table


def unnamed_columns(table: Table) -> list[int]:
    """Time and position in `t x y`, `t x y z`, or `t x y z` and a quaternion, as in TUM and EuRoC."""
    width = table.value_width
    if width not in (3, 4) and not (width >= 8 and _has_quaternion(table)):
        doubt = f"{width} columns are not t, x, y, z, alone or before a quaternion"
    elif not (moment_parts(table.rows[0].cells[0]) or _rises(_numbers(table, 0))):
        doubt = "the first column does not rise as a time would"
    elif width == 4 and _counts(_numbers(table, 0)) and _rises(_numbers(table, 1)):
        doubt = "the first column may be a row number, with the time in the second"
    else:
        return list(range(min(width, 4)))
    raise UnreadableError(
        f"there is no header, and {doubt}; number the time, x, y and z columns, "
        "as in --track.columns 1,2,3,4.",
        table.rows[0].line,
    )


def _numbers(table: Table, column: int) -> Array:
    # Either decimal mark will do: the exact reading comes once the columns are known.
    cells = (row.cells[column] for row in table.rows if len(row.cells) >= table.value_width)
    numbers = (plain_number(cell, None) or plain_number(cell, ",") or "nan" for cell in cells)
    return np.clip(np.array([float(number) for number in numbers]), -1e100, 1e100)


def _rises(values: Array) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool((steps > 0).sum() > 4 * (steps < 0).sum())


def _counts(values: Array) -> bool:
    return bool((np.diff(values) == 1).all())


def _has_quaternion(table: Table) -> bool:
    norms = np.linalg.norm([_numbers(table, column) for column in range(4, 8)], axis=0)
    # A track of positions alone is often padded with a quaternion of zeros.
    return bool(2 * ((abs(norms - 1) < 0.02) | (norms == 0)).sum() > np.isfinite(norms).sum())
