import re
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from saloc_torch.report.latex import Cell, ReportTable, as_latex, escape

NAMES = [
    "[1]",
    "*star",
    r"\input{x}",
    "a_b & 50% #2",
    "$x^$ ~ {y",
    '<a|"b">',
    "--- !` ''",
    "two\n\nlines",
    "é σ",
]
TABLES = [
    ReportTable(
        "Odd & names_1",
        "At 95%.",
        ["method", *(f"scenario_{number}" for number in range(9))],
        [[Cell(name), Cell("-0.123 ± 0.456", "strong"), *[Cell("0.0123 ± 0.0456")] * 8] for name in NAMES],
        numbers=True,
    ),
    ReportTable(
        "Long",
        "",
        ["run", "reason"],
        [[Cell(f"run{number}"), Cell("No such file: " + "/folder_name" * 12)] for number in range(40)],
        numbers=False,
    ),
]
DOCUMENT = r"""\documentclass[twocolumn]{article}
\usepackage{booktabs}
\setlength{\textwidth}{7in}\setlength{\columnsep}{0.2in}\setlength{\textheight}{9in}\hoffset=-0.3in
\begin{document}
%s
\end{document}
"""


@given(st.text(st.sampled_from("\\{}$&#^_%~[*` \nab")))
def test_no_text_becomes_a_command(text):
    rest = re.sub(r"\\[#$%&_{}]|\\text[a-z]+\{\}|\{[*[]\}", "", escape(text))
    assert set(rest) <= set(" ab") and rest.replace(" ", "") == re.sub("[^ab]", "", text)


def test_dashes_stay_as_they_were_typed():
    assert escape("--out kalman-ca") == "-{}-out kalman-ca"


@pytest.mark.parametrize("width", [3.4, 7])
def test_a_table_that_is_split_keeps_every_cell_once(width):
    wide, long = (as_latex(table, "name", width) for table in TABLES)
    assert wide.count(r"\begin{tabular}") > 1 and long.count(r"\begin{table") > 1
    assert wide.count("0.0456") == 8 * len(NAMES) and re.findall(r"scenario\\_(\d)", wide) == list(
        "012345678"
    )
    assert re.findall(r"run(\d+)", long) == [str(number) for number in range(40)]
    assert long.count(r"\label") == 1 and (r"\begin{table*}" in long) == (width == 7)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.slow
def test_tables_compile_and_fit(tmp_path):
    floats = [as_latex(table, f"{table.numbers}-{width}", width) for table in TABLES for width in (3.4, 7)]
    (tmp_path / "paper.tex").write_text(DOCUMENT % "Text.\\clearpage\n".join(floats), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    if "`booktabs.sty' not found" in done.stdout:
        pytest.skip("needs booktabs")
    assert done.returncode == 0 and "Overfull" not in done.stdout and "too large" not in done.stdout, (
        done.stdout
    )
