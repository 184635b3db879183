"""Line plots and heat maps of a sweep."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...blocks.core.arguments import Array
from ..pictures import checked_width
from ..wiring.files import as_text
from ..wiring.ports import unknown
from .comparing import QUARTILES
from .figures import (
    add_legend,
    check_picture_path,
    checked_axes,
    figure_of,
    line_style,
    new_figure,
    save_picture,
    set_for_print,
)

_MOST_TICKS = 12
_SEED = "seed"  # the setting whose values are repeats of one experiment
_FAILED = 1e300  # stands for infinity, between which and a number NumPy cannot interpolate


class Layout(NamedTuple):
    """The arguments of `SweepTable.plot` that say what goes where."""

    x: str | None
    y: str | None
    by: str | None
    width: float | None
    axes: Axes | None


def plot_table(
    table: Mapping[str, Any],
    settings: Sequence[str],
    measures: Sequence[str],
    measure: str | None,
    layout: Layout,
    path: str | os.PathLike[str] | None,
) -> Figure:
    """Do the work of `SweepTable.plot`."""
    x, y, by, width, axes = layout
    measure, width = measure or next(iter(measures), ""), checked_width(width)
    if measure not in measures:
        raise unknown("measure", measure, measures)
    for name in (x, y, by):
        if name is not None and name not in settings:
            raise unknown("setting", name, settings)
    if y is not None and by is not None:
        raise ValueError("y= asks for a heat map and by= for several lines; give one of them")
    if table[measure].dtype == object or not settings:
        raise ValueError(f"cannot plot {measure!r}; it takes a setting, and a measure that gives one number")
    check_picture_path(path)
    if x is None:
        varied = [name for name in settings if name not in (y, by) and len(_levels(table[name])[0]) > 1]
        varied = [name for name in varied if name != _SEED] or varied
        x, y = (varied or settings)[0], y or (None if by else next(iter(varied[1:]), None))
    if axes is None:
        axes = new_figure(width or 6.5, 0.7 * (width or 6.5)).subplots()
    else:
        (axes,) = checked_axes(axes, width, [measure])
    figure, values = figure_of(axes), table[measure].astype(float)
    if y is None:
        _draw_lines(axes, table[x], values, by, table[by] if by else np.zeros(len(values)), x == _SEED)
    else:
        _draw_map(figure, axes, table[x], table[y], values, measure)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y or measure, parse_math=False)
    if not np.isfinite(values).all():
        axes.set_title("× failed, or has no finite value", loc="right", fontsize="small")
    if width is not None:
        set_for_print(figure)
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


def _quartiles(cells: Any, values: Array, count: int) -> Array:
    """Return the three quartiles of each cell, where a failed run counts as the worst. An empty cell is NaN."""
    grouped: list[list[float]] = [[] for _ in range(count)]
    for cell, value in zip(cells, np.where(np.isfinite(values), values, _FAILED), strict=True):
        grouped[cell].append(value)
    found = np.transpose([np.quantile(group or [np.nan], QUARTILES) for group in grouped])
    return np.where(found > _FAILED / 8, np.inf, found)


def _spans_decades(values: Any) -> bool:
    finite = np.asarray(values)[np.isfinite(values)]
    return bool(len(finite) and finite.min() > 0 and finite.max() > 30 * finite.min())


def _label_ticks(axis: Any, levels: list[Any]) -> None:
    shown = range(0, len(levels), -(-len(levels) // _MOST_TICKS))
    texts = [f"{levels[i]:.3g}" if isinstance(levels[i], float) else str(levels[i]) for i in shown]
    axis.set_ticks(shown, texts, parse_math=False)


def _draw_lines(
    axes: Axes, column: Any, values: Array, by: str | None, families: Any, are_seeds: bool
) -> None:
    (levels, positions), (kinds, kind_of) = _levels(column), _levels(families)
    is_ordered = column.dtype != object
    places = np.array(levels) if is_ordered else np.arange(len(levels))
    worst, keys = values[np.isfinite(values)].max(initial=-np.inf), []
    for kind in range(len(kinds)):
        own, style = kind_of == kind, line_style(kind, kind + 1)
        style.update(markevery=None, linestyle=style["linestyle"] if is_ordered else "")
        low, median, high = _quartiles(positions[own], values[own], len(levels))
        if are_seeds:  # their order means nothing, so each is a dot, over the quartiles of them all
            pooled = _quartiles(np.zeros(own.sum(), int), values[own], 1)
            low, median, high = np.repeat(pooled, len(levels), axis=1)
            axes.plot(places[positions[own]], values[own], **style | dict[str, Any](linestyle=""))
            style["marker"] = ""
        # Nothing lies between two names, so each gets a bar in place of a band.
        at = places if is_ordered else places + 0.4 * ((kind + 0.5) / len(kinds) - 0.5)
        keys += axes.plot(at, median, **style)
        if are_seeds or own.sum() > len(set(positions[own])):
            band = axes.fill_between if is_ordered and len(levels) > 1 else partial(axes.vlines, linewidth=9)
            band(at, low, np.minimum(high, worst), color=style["color"], alpha=0.25, label="quartiles")
    failed = places[positions[~np.isfinite(values)]]
    axes.plot(failed, np.full(len(failed), 0.97), "x", color="C3", transform=axes.get_xaxis_transform())
    if by is not None:
        texts = [as_text(kind) if families.dtype == object else f"{by} = {as_text(kind)}" for kind in kinds]
        add_legend(axes, keys, texts, False)
    if not is_ordered:
        _label_ticks(axes.xaxis, levels)
        axes.set_xlim(-0.5, len(levels) - 0.5)
    elif _spans_decades(places):
        axes.set_xscale("log")
    if _spans_decades(values):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)


def _draw_map(figure: Figure, axes: Axes, x: Any, y: Any, values: Array, measure: str) -> None:
    (x_levels, columns), (y_levels, rows) = _levels(x), _levels(y)
    cells = _quartiles(rows * len(x_levels) + columns, values, len(x_levels) * len(y_levels))[1]
    cells = cells.reshape(len(y_levels), len(x_levels))
    image = axes.imshow(cells, origin="lower", aspect="auto", norm="log" if _spans_decades(cells) else None)
    axes.plot(*np.nonzero(np.isinf(cells))[::-1], "x", color="C3")
    figure.colorbar(image, ax=axes).set_label(measure, parse_math=False)
    _label_ticks(axes.xaxis, x_levels)
    _label_ticks(axes.yaxis, y_levels)
