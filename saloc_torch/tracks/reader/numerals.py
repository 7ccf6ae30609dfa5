"""Numbers as different countries write them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from saloc_torch.tracks.reader.problem import UnreadableError
from saloc_torch.tracks.reader.splitting import Row

POINT, COMMA = ".", ","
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
