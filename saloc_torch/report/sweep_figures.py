"""Each figure of a study against each key of its sweep."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from saloc_torch.core.arrays import Array
from saloc_torch.report.comparison_folder import Result, is_of_method, swept_label
from saloc_torch.report.page import Page
from saloc_torch.report.run_folder import slug
from saloc_torch.report.statistics import Results
from saloc_torch.report.style import grid_shape, legend_above, line_styles, panels, print_width, wrapped

MOST_PANELS, MOST_LINES = 24, 32
LOG_RATIO = 10  # values that span this factor get a log axis, unless they are evenly spaced


def add_sweep(page: Page, results: Results, keys: Sequence[str], figures: Mapping[str, str]) -> None:
    """Add a plot of each of `figures`, by their captions, against each key that has several values."""
    rows = [row for cell in results.cells.values() for row in cell]
    keys = [key for key in keys if len({row[key] for row in rows if key in row}) > 1]
    for key in keys:
        page.add("heading", f"Against {key}")
        groups = _grouped(rows, key, keys, results.place)
        if (
            len(groups) > MOST_PANELS
            or len({line for lines in groups.values() for line in lines}) > MOST_LINES
        ):
            page.add(
                "text", "The grid is too large to plot against this key. results.csv has it as a column."
            )
            continue
        note = f"Each dot is {results.spread}."
        note += f" A method that does not take {key} is a level line." * any(key not in row for row in rows)
        for name, caption in figures.items():
            if any(row.get(name) is not None for row in rows):
                figure = sweep_figure(groups, key, name, caption, results.interval)
                page.figure(figure, f"figures/{name}-by-{slug(key)}.pdf", f"{caption} against {key}", note)


Groups = Mapping[str, Mapping[str, Sequence[Result]]]
"""Rows by panel and line."""


def _grouped(rows: Sequence[Result], key: str, keys: Sequence[str], place: str) -> Groups:
    """The other keys make further lines if they are a method's, and else further panels."""
    groups: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        own = {other: row[other] for other in keys if other != key and other in row and is_of_method(other)}
        rest = {other: row[other] for other in keys if other != key and other in row and other not in own}
        groups[swept_label(row[f"{place}_name"], rest)][swept_label(row["method_name"], own)].append(row)
    return {name: lines for name, lines in groups.items() if any(key in each[0] for each in lines.values())}


def sweep_figure(
    groups: Groups, key: str, name: str, caption: str, interval: Callable[[Array], Sequence[float]]
) -> Figure:
    values = list(
        dict.fromkeys(
            row[key] for lines in groups.values() for rows in lines.values() for row in rows if key in row
        )
    )
    numeric = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    places = (
        {value: value for value in sorted(values)}
        if numeric
        else {value: i for i, value in enumerate(values)}
    )
    styles = dict(
        zip(dict.fromkeys(line for lines in groups.values() for line in lines), line_styles(), strict=False)
    )
    figure, grid = panels(len(groups), 3, 1.9, sharex=True)
    room, handles = (print_width() - 0.5) / grid_shape(len(grid), 3)[1], {}
    for axes, (title, lines) in zip(grid, groups.items(), strict=True):
        for line, rows in lines.items():
            points = defaultdict(list)
            for row in rows:
                points[row.get(key)].append(row.get(name) if row["status"] == "finished" else None)
            if None in points:
                handles[line] = axes.axhline(interval(np.array(points[None], float))[0], **styles[line])
                continue
            shown = [value for value in places if value in points]
            mean, low, high = np.array([interval(np.array(points[value], float)) for value in shown]).T
            bars = np.nan_to_num((mean - low, high - mean), posinf=0)
            x = [places[value] for value in shown]
            handles[line] = axes.errorbar(
                x, mean, bars, marker="o", markersize=3, capsize=2, elinewidth=0.6, **styles[line]
            ).lines[0]
        axes.set_title(wrapped(title, room))
        _mark(axes, places, numeric, room)
    figure.supxlabel(key)
    figure.supylabel(caption[0].lower() + caption[1:])
    legend_above(figure, list(handles.values()), list(handles))
    return figure


def _mark(axes: Axes, places: Mapping[Any, float], numeric: bool, room: float) -> None:
    """Tick the values that were run, or some of them."""
    x = np.array(list(places.values()), float)
    if numeric and x[0] > 0 and x[-1] >= LOG_RATIO * x[0] and not np.allclose(np.diff(x), x[1] - x[0]):
        axes.set_xscale("log")
        axes.minorticks_off()
    elif numeric and len(x) > 2:
        return
    every = 1 + (len(x) - 1) // int(3 * room) if numeric else 1
    texts = [f"{value:.3g}" if numeric else wrapped(str(value), room / len(x)) for value in places]
    axes.set_xticks(x[::every], texts[::every])
