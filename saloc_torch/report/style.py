"""The look that all figures share."""

import contextlib
import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from saloc_torch.core.arrays import Array

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MOST_POINTS = 1500
# In inches. They fit both of the IEEE's classes, IEEEtran and ieeeconf.
COLUMN_WIDTH, PAGE_WIDTH = 3.4, 7.0
CHARACTERS_AN_INCH = 14  # of 8 pt type
_LOG_STEPS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,  # not bold: each face embedded in a PDF adds a sixth to its time
    "axes.titley": 1.0,  # saves searching for a place at each draw
    "figure.titlesize": 9,
    "figure.labelsize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 160,
    "savefig.bbox": "standard",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.parse_math": False,  # names that users gave are plain text
}


@contextlib.contextmanager
def paper_style(width: float = PAGE_WIDTH) -> Iterator[None]:
    """Our style, for the figures made inside and no others. They are printed `width` inches wide."""
    with matplotlib.rc_context(_STYLE | {"figure.figsize": (width, width)}):
        yield


def print_width() -> float:
    """The width that `paper_style` was given."""
    return matplotlib.rcParams["figure.figsize"][0]


def grid_shape(count: int, columns: int) -> tuple[int, int]:
    """Rows and columns for `count` panels, of which `columns` fit across a page."""
    rows = math.ceil(count / max(1, round(columns * print_width() / PAGE_WIDTH)))
    return rows, math.ceil(count / rows)


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` inches high, of which `columns` fit across a page."""
    rows, columns = grid_shape(count, columns)
    figure = Figure(figsize=(print_width(), 0.3 + rows * height))
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    for lowest in grid[max(0, count - columns) : count]:
        lowest.tick_params(labelbottom=True)
    return figure, grid[:count]


def wrapped(name: str, inches: float) -> str:
    """A name broken into lines of that width, so that a long one leaves room for the plot."""
    return textwrap.fill(name, max(8, int(inches * CHARACTERS_AN_INCH)))


def legend_above(figure: Figure, handles: Sequence[Artist], names: Sequence[str]) -> None:
    """Add a legend in as few rows as fit, and make the figure taller by as much."""
    width = figure.get_figwidth()
    names = [wrapped(name, width - 0.6) for name in names]
    entry = 0.37 + max(len(line) for name in names for line in name.split("\n")) / CHARACTERS_AN_INCH
    rows = math.ceil(len(names) / max(1, int(width / entry)))
    figure.legend(handles, names, loc="outside upper center", ncols=math.ceil(len(names) / rows))
    figure.set_figheight(figure.get_figheight() + 0.17 * (rows + "".join(names).count("\n")))


def line_styles() -> Iterator[dict[str, Any]]:
    """An endless supply of line styles, distinct for the first 32."""
    pairs = itertools.product(("-", "--", ":", "-."), COLOURS)
    return itertools.cycle([{"color": colour, "linestyle": dashes} for dashes, colour in pairs])


def plain_log_ticks(axis: Axis, most: int = 8) -> None:
    """Label a log axis, whose limits are set, 0.02, 0.05, 0.1 … or as near to that as `most` labels allow.

    Its usual labels are maths, which our style does not parse.
    """
    decades = float(np.ptp(np.log10(axis.get_view_interval())))
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(most - 3, steps=(1, 2, 5, 10)))
    else:
        steps = next((each for each in _LOG_STEPS if len(each) * decades <= most), (1,))
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=most))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def binned(values: Array, size: int) -> Array:
    """Means over `size` values at a time, or over more if that leaves too many points. NaN is left out."""
    starts = np.arange(0, len(values), max(size, len(values) // MOST_POINTS))
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(
            known, starts, dtype=float
        )
