"""Numbers as different countries write them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from saloc_torch.core.arrays import Array
from saloc_torch.tracks.recording import UnreadableError
from saloc_torch.tracks.table.splitting import Row

POINT, COMMA = ".", ","
UNREADABLE = math.inf  # stands for a cell that holds text; a missing value is NaN
_MISSING = re.compile(
    r"|[-–—?.]+|[-+]?(nan(\(ind\))?|inf(inity)?|∞)|na|nat|n/a|<na>|null|none|#[a-z/0]+[!?]?", re.IGNORECASE
)
_PLAIN_SIGNS = str.maketrans("−–－．\u00a0\u202f\u2009’", "---.''''")
_TWO_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{mark}]\d+|\.)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d{1,3})?"
    )
    for mark, group in ((POINT, COMMA), (COMMA, POINT))
}
_TO_PYTHON = {POINT: str.maketrans("", "", ",' "), COMMA: str.maketrans(",", ".", ".' ")}


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or says that there is no value."""
    return _MISSING.fullmatch(cell.strip()) is not None


def _bare(cell: str) -> str:
    return cell.partition(" #")[0].strip().translate(_PLAIN_SIGNS)


def _possible_marks(cell: str) -> list[str]:
    text = _bare(cell)
    return [mark for mark, number in _NUMBER.items() if number.fullmatch(text)]


def is_number(cell: str) -> bool:
    return bool(_possible_marks(cell))


def plain_number(cell: str, mark: str | None) -> str | None:
    """The number as Python writes it, digit for digit; None if the cell holds no one number."""
    text = _bare(cell)
    if mark is None:
        if COMMA in text and _TWO_WAY.fullmatch(text):
            return None
        mark = POINT if _NUMBER[POINT].fullmatch(text) else COMMA
    return text.translate(_TO_PYTHON[mark]) if _NUMBER[mark].fullmatch(text) else None


def either_way(cell: str) -> float:
    """The cell's number under either decimal mark, or NaN: for judging a file, not for reading its rows."""
    return float(plain_number(cell, None) or plain_number(cell, COMMA) or "nan")


def as_python(cells: Sequence[str], mark: str | None) -> Sequence[str] | None:
    """The cells with decimal points; None if Python might read a wrong number in one."""
    joined = "\n".join(cells) + "\n"
    if "_" in joined or (mark == COMMA and (POINT in joined or ",\n" in joined)):
        return None
    return [cell.replace(COMMA, POINT) for cell in cells] if mark == COMMA else cells


def read_numbers(cells: Sequence[str], mark: str | None, scale: Decimal = Decimal(1)) -> Array:
    """Each cell times `scale`, rounded once, so that 1234.5 mm is the very float 1.2345."""
    _, digits, exponent = scale.normalize().as_tuple()
    texts = (digits == (1,) and as_python(cells, mark)) or [""] * len(cells)
    floats = map(float, [f"{text}e{exponent}" for text in texts] if exponent else texts)
    values: list[float] = []
    unreadable = []
    while len(values) < len(cells):
        try:
            values.extend(floats)  # nearly every cell is a plain number; after another, this carries on
        except ValueError:
            cell = cells[len(values)]
            text = cell and plain_number(cell, mark)
            unreadable += [len(values)] * (not text and not is_missing(cell))
            values.append(float(Decimal(text) * scale) if text else math.nan)
    numbers = np.array(values, dtype=float)
    numbers[np.isinf(numbers)] = math.nan
    numbers[unreadable] = UNREADABLE
    return numbers


def _shown_mark(cells: Iterable[str]) -> str | None:
    votes = Counter(marks[0] for marks in map(_possible_marks, cells) if len(marks) == 1)
    return votes.most_common(1)[0][0] if votes else None


def decimal_mark(rows: Sequence[Row], columns: Sequence[int], choice: str | None) -> str | None:
    """The decimal mark of these columns, or else of the others; None if the rows do not show one."""
    if choice:
        return POINT if choice == "point" else COMMA
    own = [(row.line, _bare(row.cells[i])) for row in rows for i in columns if i < len(row.cells)]
    everything = (cell for row in rows for cell in row.cells)
    if mark := _shown_mark(text for _, text in own) or _shown_mark(everything):
        return mark
    # 1.234 is a fraction to anyone, unless it stands beside the likes of 987.
    has_hundreds = any(re.fullmatch(r"-?\d{3}", text) for _, text in own)
    for line, text in own:
        if _TWO_WAY.fullmatch(text) and (COMMA in text or has_hundreds):
            raise UnreadableError(
                f"{text} may be {text.replace(COMMA, POINT)} or {re.sub('[.,]', '', text)}; "
                "name the decimal mark with --track.decimal comma or --track.decimal point.",
                line,
            )
    return None
