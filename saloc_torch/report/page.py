"""One self-contained HTML page of text, tables and figures, each of which is also saved for print."""

import base64
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import jinja2
from matplotlib.figure import Figure

from saloc_torch.report.latex import Cell, ReportTable, as_latex
from saloc_torch.report.run_folder import slug, write_whole
from saloc_torch.report.style import PAGE_WIDTH

REPORT_FILE = "report.html"
PIXELS_AN_INCH = 140  # on the screen, where 8 pt type then matches the page's text


class Page:
    """Add parts in order, then `save`. All text is escaped. `width` is that of print, in inches."""

    def __init__(self, folder: Path, title: str, width: float = PAGE_WIDTH) -> None:
        self._folder, self._title, self._width = folder, title, width
        self._parts: list[tuple[str, Any]] = []

    def add(self, kind: Literal["heading", "text", "code"], text: str) -> None:
        self._parts.append((kind, text))

    def table(
        self,
        title: str,
        header: Sequence[str],
        rows: Iterable[Sequence[Cell | str]],
        numbers: bool = True,
        note: str = "",
        tex: str = "",
    ) -> None:
        """Show a table, and save it as `tex` within the page's folder, or under tables/ by its title."""
        cells = [[Cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
        table = ReportTable(title, note, header, cells, numbers)
        tex = tex or f"tables/{slug(title.removesuffix(' (m)')).lower().replace('_', '-')}.tex"
        write_whole(self._path(tex), as_latex(table, Path(tex).stem, self._width))
        self._parts.append(("table", table._asdict() | {"file": tex}))

    def figure(self, figure: Figure, pdf: str, title: str, note: str = "") -> bytes:
        """Show a figure, and save it as `pdf` within the page's folder. Gives it as a PNG."""
        png = io.BytesIO()
        figure.savefig(png, format="png")
        figure.set_layout_engine("none")  # laying out is the slow part, and once is enough
        figure.savefig(self._path(pdf))
        shown = {"png": base64.b64encode(png.getvalue()).decode(), "file": pdf}
        shown["pixels"] = f"{figure.get_figwidth() * PIXELS_AN_INCH:.0f}"
        self._parts.append(("figure", {"title": title, "note": note, **shown}))
        return png.getvalue()

    def save(self) -> Path:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True
        )
        html = templates.get_template("page.html").render(title=self._title, parts=self._parts)
        write_whole(self._path(REPORT_FILE), html)
        return self._folder / REPORT_FILE

    def _path(self, name: str) -> Path:
        (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self._folder / name
