"""A report's table, and its LaTeX, which fits a width and needs no package but booktabs."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

# Sizes in points, of \footnotesize in a 10 pt document. A character's is a generous mean.
INCH, CHARACTER, PADDING = 72.27, 4.6, 3
MOST_LINES = 56  # of one float, so that it fits a page with its caption
TWO_COLUMNS = 5  # inches, from which a table spans both columns of a page
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATHS = {"±": "pm", "×": "times", "≤": "leq", "≥": "geq", "≈": "approx", "∞": "infty", "→": "to"} | {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('MBD', 'MD')}"
    ): name
    for name in _GREEK.split()
}
_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "#$%&_{}"}
    # Without braces, the line break before one of these would take it for an option.
    | {character: f"{{{character}}}" for character in "[*"}
    | {character: f"$\\{name}$" for character, name in _MATHS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\UseTextSymbol{T1}{\textquotedbl}",
        "−": "$-$",
        "\u00a0": "~",
    }
)


class Cell(NamedTuple):
    text: str
    style: Literal["", "strong", "flagged"] = ""


class ReportTable(NamedTuple):
    title: str
    note: str
    """The rest of the caption: what a cell is."""
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    numbers: bool
    """Whether each row is a name and then numbers, rather than prose."""


def escape(text: str) -> str:
    """LaTeX that prints `text` as it is, on one line."""
    line = re.sub(r"[\x00-\x20\x7f]+", " ", unicodedata.normalize("NFC", text))
    return re.sub(r"([-',])(?=\1)", r"\1{}", line.translate(_ESCAPES))  # pairs would form ligatures


def as_latex(table: ReportTable, label: str, width: float) -> str:
    """One float, or several if the table is longer than a page. `width` is in inches."""
    floats: list[list[str]] = [[]]
    used = 0
    for tabular, lines in _tabulars(table, width * INCH):
        if used and used + lines > MOST_LINES:
            floats.append([])
            used = 0
        floats[-1].append(tabular)
        used += lines
    kind = "table*" if width >= TWO_COLUMNS else "table"
    first = f"\\caption{{{escape(f'{table.title}. {table.note}'.strip())}}}\n\\label{{tab:{label}}}"
    later = f"\\caption{{{escape(table.title)}, continued.}}"
    return "% Needs \\usepackage{booktabs}.\n" + "".join(
        f"\\begin{{{kind}}}\n{later if index else first}\n"
        f"\\centering\\footnotesize\\setlength{{\\tabcolsep}}{{{PADDING}pt}}\n"
        + "\\par\\medskip\n".join(tabulars)
        + f"\\end{{{kind}}}\n"
        for index, tabulars in enumerate(floats)
    )


def _tabulars(table: ReportTable, room: float) -> Iterator[tuple[str, int]]:
    """Each piece of the table, with its height in lines. Type is never shrunk to fit."""
    grid = [[Cell(name) for name in table.header], *table.rows]
    lengths = [max(len(cell.text) for cell in column) or 1 for column in zip(*grid, strict=True)]
    for columns in _blocks(lengths, room) if table.numbers else [range(len(lengths))]:
        wanted = [lengths[column] for column in columns]
        given = _shares(wanted, room)
        layout = "".join(
            "l" if length == full else f"p{{{length * CHARACTER:.0f}pt}}"
            for length, full in zip(given, wanted, strict=True)
        )
        header, *rows = (
            _row([row[column] for column in columns], given, wanted, table.numbers and row is not grid[0])
            for row in grid
        )
        while rows:
            piece = [rows.pop(0)]
            while rows and sum(lines for _, lines in (header, *piece, rows[0])) + 2 <= MOST_LINES:
                piece.append(rows.pop(0))
            yield (
                f"\\begin{{tabular}}{{{layout}}}\n\\toprule\n{header[0]}\\midrule\n"
                f"{''.join(text for text, _ in piece)}\\bottomrule\n\\end{{tabular}}\n",
                sum(lines for _, lines in (header, *piece)) + 2,
            )


def _blocks(lengths: Sequence[int], room: float) -> list[list[int]]:
    """Columns in groups that fit, each led by the first, which names the rows."""
    blocks = [[0]]
    for column in range(1, len(lengths)):
        if len(blocks[-1]) > 1 and _points([lengths[each] for each in (*blocks[-1], column)]) > room:
            blocks.append([0])
        blocks[-1].append(column)
    return blocks


def _shares(lengths: Sequence[int], room: float) -> list[int]:
    """The characters that each column may have on a line: the widest give way until all fit."""
    most = max(lengths)
    while most > 1 and _points([min(length, most) for length in lengths]) > room:
        most -= 1
    return [min(length, most) for length in lengths]


def _points(lengths: Sequence[int]) -> float:
    return sum(lengths) * CHARACTER + 2 * PADDING * len(lengths)


def _row(
    cells: Sequence[Cell], given: Sequence[int], wanted: Sequence[int], numbers: bool
) -> tuple[str, int]:
    texts, height = [], 1
    for column, (cell, length, full) in enumerate(zip(cells, given, wanted, strict=True)):
        plain = cell.text.replace("-", "−") if numbers and column else cell.text
        text = escape(plain)
        if length < full:
            # TeX finds no break in a path or a label, so the lines are broken here.
            lines = textwrap.wrap(plain, length)
            text, height = r"\newline ".join(map(escape, lines)), max(height, len(lines))
        texts.append(f"\\textbf{{\\boldmath {text}}}" if cell.style == "strong" else text)
    return " & ".join(texts) + " \\\\\n", height
