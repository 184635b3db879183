"""Line plots and heat maps of a sweep."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...blocks.core.arguments import Array
from ..wiring.files import as_text
from ..wiring.ports import unknown
from .figures import check_picture_path, new_figure, save_picture

_MOST_TICKS = 12


def plot_table(
    table: Mapping[str, Any],
    settings: Sequence[str],
    measures: Sequence[str],
    measure: str | None,
    x: str | None,
    y: str | None,
    path: str | os.PathLike[str] | None,
) -> Figure:
    """Do the work of `SweepTable.plot`."""
    measure = measure or next(iter(measures), "")
    if measure not in measures:
        raise unknown("measure", measure, measures)
    for name in (x, y):
        if name is not None and name not in settings:
            raise unknown("setting", name, settings)
    if table[measure].dtype == object or not settings:
        raise ValueError(f"cannot plot {measure!r}; it takes a setting, and a measure that gives one number")
    check_picture_path(path)
    if x is None:
        varied = [name for name in settings if name != y and len(_levels(table[name])[0]) > 1]
        x, y = (varied or settings)[0], y or next(iter(varied[1:]), None)
    figure = new_figure(6.5, 4.5)
    axes = figure.subplots()
    values = table[measure].astype(float)
    if y is None:
        _draw_line(axes, table[x], values)
    else:
        _draw_map(figure, axes, table[x], table[y], values, measure)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y or measure, parse_math=False)
    if not np.isfinite(values).all():
        axes.set_title("× failed, or has no finite value", loc="right", fontsize="small")
    save_picture(figure, path)
    return figure


def _levels(column: Any) -> tuple[list[Any], Any]:
    """Return the distinct values of a setting, and which one each run has."""
    if column.dtype != object:
        levels, positions = np.unique(column, return_inverse=True)
        return levels.tolist(), positions
    texts = [as_text(value) for value in column]
    places = {text: place for place, text in enumerate(dict.fromkeys(texts))}
    return list(places), np.array([places[text] for text in texts])


def _medians(cells: Any, values: Array, count: int) -> Array:
    """Return the median of each cell, where a failed run counts as the worst. An empty cell is NaN."""
    grouped: list[list[float]] = [[] for _ in range(count)]
    for cell, value in zip(cells, np.where(np.isfinite(values), values, np.inf), strict=True):
        grouped[cell].append(value)
    return np.array([np.median(group) if group else np.nan for group in grouped])


def _spans_decades(values: Any) -> bool:
    finite = np.asarray(values)[np.isfinite(values)]
    return bool(len(finite) and finite.min() > 0 and finite.max() > 30 * finite.min())


def _label_ticks(axis: Any, levels: list[Any]) -> None:
    shown = range(0, len(levels), -(-len(levels) // _MOST_TICKS))
    texts = [f"{levels[i]:.3g}" if isinstance(levels[i], float) else str(levels[i]) for i in shown]
    axis.set_ticks(shown, texts, parse_math=False)


def _draw_line(axes: Axes, column: Any, values: Array) -> None:
    levels, positions = _levels(column)
    places = np.arange(len(levels)) if column.dtype == object else np.array(levels)
    failed = ~np.isfinite(values)
    axes.plot(places, _medians(positions, values, len(levels)), "o-", markersize=4)
    if len(values) > len(levels):
        axes.plot(places[positions], values, ".", color="C0", alpha=0.3)
    axes.plot(
        places[positions[failed]],
        np.full(failed.sum(), 0.97),
        "x",
        color="C3",
        transform=axes.get_xaxis_transform(),
    )
    if column.dtype == object:
        _label_ticks(axes.xaxis, levels)
    elif _spans_decades(places):
        axes.set_xscale("log")
    if _spans_decades(values):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)


def _draw_map(figure: Figure, axes: Axes, x: Any, y: Any, values: Array, measure: str) -> None:
    (x_levels, columns), (y_levels, rows) = _levels(x), _levels(y)
    cells = _medians(rows * len(x_levels) + columns, values, len(x_levels) * len(y_levels))
    cells = cells.reshape(len(y_levels), len(x_levels))
    image = axes.imshow(cells, origin="lower", aspect="auto", norm="log" if _spans_decades(cells) else None)
    axes.plot(*np.nonzero(np.isinf(cells))[::-1], "x", color="C3")
    figure.colorbar(image).set_label(measure, parse_math=False)
    _label_ticks(axes.xaxis, x_levels)
    _label_ticks(axes.yaxis, y_levels)
