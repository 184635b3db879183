"""Plots of results. A fast ripple is drawn as a band around its average, so that many periods stay readable."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..pictures import checked_width
from ..wiring.ports import unknown
from . import figures
from .comparing import Smoothing, quartiles
from .figures import add_legend, line_style
from .panels import Panel, default_signals, panels_of, time_unit
from .series import TimeSeries
from .signal_roles import signal_of

_POINTS = 600
_MOST_KEYS, _MOST_MARKED = 10, 7  # in the legend of one run's entries, and of several runs' entries
_SCREEN_WIDTH, _NARROW = 8.0, 5.0  # inches. A narrow plot has no room for legends at its side

Runs = TimeSeries | Sequence[TimeSeries]


class Curve(NamedTuple):
    """What gets one line in each panel: a run, or repeats of it."""

    label: str
    runs: list[TimeSeries]


def plot(
    results: Runs | Mapping[str, Runs],
    *,
    signals: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    optimum: Any = None,
    rates: ArrayLike | None = None,
    title: str | None = None,
    path: str | os.PathLike[str] | None = None,
    width: float | None = None,
    axes: Axes | Sequence[Axes] | None = None,
    window: float | None = None,
) -> Figure:
    """Plot one result, or several over each other, with a panel for each signal. Return the figure.

    results  a dict also gives the labels of the runs. A list in it, such as one scheme under several seeds, is
             drawn as its median, in a band between its quartiles
    signals  by default the cost, the parameters, the Hessian estimate and the conditions, or the blocks of any
             other diagram
    optimum  θ*. It is marked, and adds a panel "error" with the distance to it on a log scale
    rates    decay rates, as from `predicted_rates`. The slowest is drawn in that panel
    path     also write the figure there
    width    inches on the page, with text to suit
    axes     matplotlib axes of your own to draw on, one for each panel
    window   the seconds to average over, or 0 for none. By default all runs pass through one filter that takes
             out the ripple of each

    Parameters of unlike size get their own axes, and a long run is shown in hours or days.
    """
    curves, width = _curves(results, labels), checked_width(width)
    runs = [run for curve in curves for run in curve.runs]
    window = None if window is None else arguments.number("window", window, nonnegative=True)
    if rates is not None and optimum is None:
        raise ValueError("rates are drawn against the distance to the optimum; pass optimum= too")
    if optimum is not None:
        sizes = {_theta(run).shape[1] for run in runs}
        optimum = arguments.vector("optimum", runs[0]._in_order("optimum", optimum), max(sizes))
    panels = _panels(
        signals, runs, optimum is not None, None if axes is None else np.array(axes, dtype=object).size
    )
    figures.check_picture_path(path)
    if axes is None:
        height = 1 + 2 * len(panels) if width is None else 0.7 + min(2.0, 0.2 * width + 0.6) * len(panels)
        figure = figures.new_figure(width or _SCREEN_WIDTH, height)
        column = list(figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0])
    else:
        column = figures.checked_axes(axes, width, [panel.signal for panel in panels])
        figure = figures.figure_of(column[0])

    unit, seconds = time_unit(max((run.t[-1] for run in runs if len(run.t)), default=0.0))
    room = column[0].get_position().width * figure.get_figwidth()
    plotter = _Plotter(
        curves, Smoothing(runs, window), seconds, room, axes is not None or room < _NARROW * 0.78
    )
    for panel, each in zip(panels, column, strict=True):
        plotter.draw(each, panel, optimum, rates)
        if axes is None:
            each.margins(x=0)
        if each is column[-1] or not each.get_shared_x_axes().joined(each, column[-1]):
            each.set_xlabel(f"time ({unit})")
    plotter.name_curves(figure if axes is None else column[0])
    if title and axes is None:
        figure.suptitle(title, parse_math=False, wrap=width is not None and "$" not in title)
    elif title:
        column[0].set_title(title, parse_math=False)
    if width is not None:
        figure.align_ylabels()
        figures.set_for_print(figure)
    figures.save_picture(figure, path)
    return figure


def _curves(results: Any, labels: Sequence[str] | None) -> list[Curve]:
    if isinstance(results, Mapping):
        labels, results = list(results) if labels is None else labels, results.values()
    given = [results] if isinstance(results, TimeSeries) else list(results)
    groups = [list(each) if isinstance(each, list | tuple) else [each] for each in given]
    if not groups or not all(group and all(isinstance(run, TimeSeries) for run in group) for group in groups):
        raise TypeError(f"results={arguments.show(given)} are not results; pass what simulate returns")
    labels = [f"run {i + 1}" for i in range(len(groups))] if labels is None else labels
    if len(labels) != len(groups):
        raise ValueError(f"there are {len(labels)} labels for {len(groups)} results; give one for each")
    curves = [Curve(str(label), group) for label, group in zip(labels, groups, strict=True)]
    for label, group in curves:
        ends = [run.t[-1] if len(run.t) else -np.inf for run in group]
        if short := sum(end < max(ends) for end in ends):
            arguments.warn(
                f"{short} of the {len(group)} runs of {label!r} end early; from there on, the median and the band "
                "are those of the rest"
            )
    return curves


def _theta(run: TimeSeries) -> Array:
    if (name := signal_of(run, "theta")) is None:
        raise unknown("signal", "theta", run.keys())
    return run[name]


def _panels(signals: Any, runs: list[TimeSeries], has_optimum: bool, count: int | None) -> list[Panel]:
    """Return the panels. `count` is the number of the user's own axes, who may want θ whole on one of them."""
    names = (
        default_signals(runs) if signals is None else [signals] if isinstance(signals, str) else list(signals)
    )
    for name in names:
        if not any(name in run for run in runs) and not (name == "error" and has_optimum):
            raise unknown("signal", name, dict.fromkeys(name for run in runs for name in run))
    is_one_each = count == len(names)
    if has_optimum and "error" not in names and not is_one_each:
        names.append("error")
    if not names:
        raise ValueError("there is no signal to plot; name at least one in signals=")
    panels = panels_of(names, runs, split=count != len(names))
    return [Panel("error", "error") if has_optimum and each.signal == "error" else each for each in panels]


class _Plotter:
    """Draws the panels. Dashes and colours tell runs apart, and markers their entries; a lone run has all three."""

    def __init__(
        self, curves: list[Curve], smoothing: Smoothing, seconds: float, room: float, is_narrow: bool
    ) -> None:
        self.curves, self.smoothing, self.seconds = curves, smoothing, seconds
        self.room, self.is_narrow = room, is_narrow

    def draw(self, axes: Axes, panel: Panel, optimum: Array | None, rates: ArrayLike | None) -> None:
        axes.set_ylabel(panel.title or panel.signal, parse_math=panel.title is not None)
        if panel.role == "error" and optimum is not None:
            self._error(axes, optimum, rates)
        else:
            self._signal(axes, panel)
        if panel.role == "theta" and optimum is not None:
            for level in optimum[panel.parameters or slice(None)]:
                axes.axhline(level, color="0.3", linewidth=0.6, zorder=0)
        if panel.is_matrix and panel.parameters:
            _span_decades(axes)
        axes.grid(True, alpha=0.3)

    def name_curves(self, owner: Figure | Axes) -> None:
        """Add the legend of the runs."""
        if len(self.curves) == 1 and len(self.curves[0].runs) == 1:
            return
        keys = [Line2D([], [], **line_style(number)) for number in range(len(self.curves))]
        texts = [
            label if len(runs) == 1 else f"{label} (median of {len(runs)})" for label, runs in self.curves
        ]
        if isinstance(owner, Figure):
            columns = figures.columns_for(texts, owner.get_figwidth())
            add_legend(owner, keys, texts, False, loc="outside lower center", ncols=columns)
            return
        if (entries := owner.get_legend()) is not None:  # which a second legend would replace
            owner.add_artist(entries).set_clip_on(False)
        add_legend(owner, keys, texts, False)

    def _signal(self, axes: Axes, panel: Panel) -> None:
        name, keys, is_alone = panel.signal, {}, len(self.curves) == 1
        labels: Sequence[str] = ()
        for number, curve in enumerate(self.curves):
            runs = [run for run in curve.runs if name in run and len(run.t)]
            if len(shapes := {run[name].shape[1:] for run in runs}) > 1:
                raise ValueError(
                    f"the runs of {curve.label!r} differ in the size of {name!r}; plot them apart"
                )
            series = [(run.t / self.seconds, run[name], self.smoothing.mean(run, name)) for run in runs]
            for position, index in enumerate(panel.entries(shapes.pop()) if runs else ()):
                labels = labels or runs[0]._entry_names(name)
                place = index[0] if panel.parameters else position
                style = line_style(place) if is_alone else line_style(number, position)
                at: Any = (slice(None), *index)
                _draw(
                    axes, [(t, raw[at], None if mean is None else mean[at]) for t, raw, mean in series], style
                )
                keys[index] = Line2D(
                    [], [], **(style if is_alone else line_style(0, position) | {"color": "0.2"})
                )
        texts = [", ".join(labels[i] for i in index) if labels else panel.entry_text(index) for index in keys]
        is_math = bool(panel.symbol) and not labels
        if len(keys) == 1 and (labels or panel.parameters):
            text = texts[0] if is_math or panel.role == "theta" else f"{name}[{texts[0]}]"
            axes.set_ylabel(text, parse_math=is_math)
        elif 1 < len(keys) <= (_MOST_KEYS if is_alone else _MOST_MARKED):
            place_of_legend: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
            if self.is_narrow:
                place_of_legend = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderpad": 0}
                place_of_legend |= {"ncols": figures.columns_for(texts, self.room), "borderaxespad": 0.2}
            add_legend(axes, list(keys.values()), texts, is_math, **place_of_legend)

    def _error(self, axes: Axes, optimum: Array, rates: ArrayLike | None) -> None:
        axes.set_yscale("log")
        for number, curve in enumerate(self.curves):
            series = [
                (run.t / self.seconds, self._distance(run, optimum), None) for run in curve.runs if len(run.t)
            ]
            if series:
                _draw(axes, series, line_style(number), _POINTS * 4)
        if rates is None or not axes.lines:
            return
        # Through the middle of the first run, since the prediction holds only once the filters have settled.
        t, error = map(np.asarray, axes.lines[0].get_data())
        rate, middle, limits = arguments.vector("rates", rates).min(), len(t) // 2, axes.get_ylim()
        decay = error[middle] * np.exp(np.clip(-rate * self.seconds * (t - t[middle]), -50, 50))
        (line,) = axes.plot(
            t, decay, color="k", linewidth=0.7, dashes=(12, 4), label=f"predicted, {rate:.3g} /s"
        )
        axes.legend(handles=[line], frameon=False)
        if len(self.curves) == 1:
            axes.set_ylim(limits)

    def _distance(self, run: TimeSeries, optimum: Array) -> Array:
        name = signal_of(run, "theta") or ""
        mean = self.smoothing.mean(run, name, always=True)
        return np.linalg.norm((run[name] if mean is None else mean) - optimum, axis=1)


def _span_decades(axes: Axes) -> None:
    """Make the scale logarithmic on both sides of 0, for a matrix whose entries have unlike units."""
    sizes = [np.nanmedian(np.abs(line.get_ydata())) for line in axes.lines]
    if sizes and (least := min(sizes)) > 0 and max(sizes) > 100 * least:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
        axes.yaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]


def _draw(
    axes: Axes,
    series: Sequence[tuple[Array, Array, Array | None]],
    style: dict[str, Any],
    most: int | None = None,
) -> None:
    """Draw the (times, values, mean) of a run, in at most about `most` points, or the quartiles of several."""
    (t, values, mean), *repeats = series
    if repeats:
        lines = [(t, values if mean is None else mean) for t, values, mean in series]
        t, (low, line, high) = quartiles(lines, _POINTS)
    elif mean is None:
        every = max(1, len(t) // most) if most else 1
        axes.plot(t[::every], values[::every], linewidth=1.2, **style)
        return
    else:
        t, low, line, high = _ripple_band(t, values, mean)
    axes.fill_between(t, low, high, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(t, line, linewidth=1.4, **style)


def _ripple_band(t: Array, values: Array, mean: Array) -> tuple[Array, Array, Array, Array]:
    """Return some of the times, and there the lower edge of the ripple, the mean and the upper edge."""
    # Each stretch spans a whole period or more, or the band itself would ripple.
    wobbles = int(np.count_nonzero(np.diff(np.sign(values - mean)))) // 8
    starts = np.unique(np.linspace(0, len(t) - 1, max(20, min(_POINTS, wobbles)), endpoint=False).astype(int))
    shown = np.union1d(starts, [*range(0, len(t), max(1, len(t) // (4 * _POINTS))), len(t) - 1])
    stretch = starts.searchsorted(shown, side="right") - 1
    # The band follows the mean, so that a drift does not pass for ripple, and stays within the values.
    low, high, below, above = (
        extreme.reduceat(signal, starts)[stretch]
        for signal in (values, values - mean)
        for extreme in (np.minimum, np.maximum)
    )
    return (
        t[shown],
        np.clip(mean[shown] + below, low, high),
        mean[shown],
        np.clip(mean[shown] + above, low, high),
    )
