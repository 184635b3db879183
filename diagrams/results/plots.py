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
from ..wiring.ports import unknown
from .figures import add_legend, check_picture_path, new_figure, save_picture
from .series import TimeSeries

_TITLES = {
    "J": "cost $J$",
    "theta": r"parameters $\theta$",
    "theta_rate": r"rates $\dot\theta$",
    "gamma": r"$\Gamma$",
    "gamma_inverse": r"Hessian estimate $\Gamma^{-1}$",
    "theta_hat": r"estimate $\hat\theta$",
    "hessian": "Hessian estimate",
    "error": r"error $\|\theta-\theta^*\|$",
}
_SYMBOLS = {
    "theta": r"\theta",
    "theta_hat": r"\hat\theta",
    "theta_rate": r"\dot\theta",
    "hessian": "H",
    "gamma": r"\Gamma",
    "gamma_inverse": r"\Gamma^{-1}",
}
_DASHES = ("-", "--", ":", "-.")
_POINTS = 600
_MOST_PANELS = 8
_MOST_CURVES = 10
_MATRICES = ("gamma", "gamma_inverse", "hessian")
_UNLIKE = 10.0  # parameters that differ in size by more than this factor get their own axes
_TIME_UNITS = {"days": 86_400.0, "hours": 3_600.0}

Runs = list[tuple[str, TimeSeries]]


class Panel(NamedTuple):
    """A signal's axes. They show the entries for these `parameters`, or all if that is None."""

    signal: str
    parameters: list[int] | None = None


def plot(
    results: TimeSeries | Sequence[TimeSeries] | Mapping[str, TimeSeries],
    *,
    signals: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    optimum: Any = None,
    rates: ArrayLike | None = None,
    title: str | None = None,
    path: str | os.PathLike[str] | None = None,
) -> Figure:
    """Plot one result, or several over each other, with a panel for each signal. Return the figure.

    results  a dict also gives the labels of the runs
    signals  by default the cost, the parameters and the Hessian estimate, or the blocks of any other diagram
    optimum  θ*. It is marked, and adds a panel "error" with the distance to it on a log scale
    rates    decay rates, as from `predicted_rates`. The slowest is drawn in that panel
    path     also write the figure there

    Parameters of unlike size get their own axes, and a long run is shown in hours or days.
    """
    runs = _named_runs(results, labels)
    names = (
        _default_signals(runs)
        if signals is None
        else [signals]
        if isinstance(signals, str)
        else list(signals)
    )
    known = dict.fromkeys(name for _, run in runs for name in run)
    if rates is not None and optimum is None:
        raise ValueError("rates are drawn against the distance to the optimum; pass optimum= too")
    if optimum is not None:
        sizes = {run["theta"].shape[1] for _, run in runs}
        optimum = arguments.vector("optimum", runs[0][1]._in_order("optimum", optimum), max(sizes))
        names += [] if "error" in names else ["error"]
    for name in names:
        if not any(name in run for _, run in runs) and (name != "error" or optimum is None):
            raise unknown("signal", name, known)
    if not names:
        raise ValueError("there is no signal to plot; name at least one in signals=")
    check_picture_path(path)

    groups = _like_parameters(runs)
    panels = [panel for name in names for panel in _panels(name, runs, groups)]
    unit, seconds = time_unit(max((run.t[-1] for _, run in runs if len(run.t)), default=0.0))
    figure = new_figure(8, 1 + 2 * len(panels))
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for (name, group), axes in zip(panels, column, strict=True):
        axes.set_ylabel(_TITLES.get(name, name), parse_math=name in _TITLES)
        if name == "error" and optimum is not None:
            _draw_error(axes, runs, optimum, rates, seconds)
        else:
            _draw_signal(axes, Panel(name, group), runs, seconds)
        if name == "theta" and optimum is not None:
            for level in optimum[group or slice(None)]:
                axes.axhline(level, color="0.3", linewidth=0.6, zorder=0)
        if name in _MATRICES and group:
            _span_decades(axes)
        axes.grid(alpha=0.3)
        axes.margins(x=0)
    column[-1].set_xlabel(f"time ({unit})")
    if len(runs) > 1:
        keys = [Line2D([], [], color=f"C{i}") for i in range(len(runs))]
        add_legend(
            figure,
            keys,
            [label for label, _ in runs],
            False,
            loc="outside lower center",
            ncols=min(len(runs), 4),
        )
    if title:
        figure.suptitle(title, parse_math=False)
    save_picture(figure, path)
    return figure


def _named_runs(results: Any, labels: Sequence[str] | None) -> Runs:
    if isinstance(results, Mapping):
        labels, results = list(results) if labels is None else labels, results.values()
    runs = [results] if isinstance(results, TimeSeries) else list(results)
    if not runs or not all(isinstance(run, TimeSeries) for run in runs):
        raise TypeError(f"results={arguments.show(runs)} are not results; pass what simulate returns")
    labels = [f"run {i + 1}" for i in range(len(runs))] if labels is None else labels
    if len(labels) != len(runs):
        raise ValueError(f"there are {len(labels)} labels for {len(runs)} results; give one for each")
    return list(zip(map(str, labels), runs, strict=True))


def _default_signals(runs: Runs) -> list[str]:
    usual = [
        name
        for name in ("J", "theta", "margins", "gamma_inverse", "hessian")
        if any(name in run for _, run in runs)
    ]
    if "gamma_inverse" in usual:  # which is the Hessian, whatever a block is called
        usual = [name for name in usual if name != "hessian"]
    return usual or runs[0][1].keys()[:_MOST_PANELS]


def time_unit(end: float) -> tuple[str, float]:
    """Return the largest unit, and its seconds, of which two have passed at the time `end`."""
    return next(((unit, seconds) for unit, seconds in _TIME_UNITS.items() if end >= 2 * seconds), ("s", 1.0))


def _like_parameters(runs: Runs) -> list[Any]:
    """Return the parameters in groups of like size, or [None] if they are one group."""
    thetas = [run["theta"] for _, run in runs if "theta" in run and len(run.t)]
    if len({theta.shape[1:] for theta in thetas}) != 1 or thetas[0].ndim != 2:
        return [None]
    sizes = np.max([np.abs(theta).max(axis=0) for theta in thetas], axis=0)
    groups: list[list[int]] = []
    for parameter in np.argsort(-sizes).tolist():
        if not groups or 0 < _UNLIKE * sizes[parameter] < sizes[groups[-1][0]]:
            groups.append([])
        groups[-1].append(parameter)
    return sorted(map(sorted, groups)) if 1 < len(groups) <= _MOST_PANELS else [None]


def _panels(name: str, runs: Runs, groups: list[Any]) -> list[Panel]:
    """Split a signal like θ by the groups of parameters. Of a matrix in unlike units, keep the diagonal."""
    if len(groups) > 1:
        n = sum(map(len, groups))
        shapes = {run[name].shape[1:] for _, run in runs if name in run}
        if name.startswith("theta") and shapes == {(n,)}:
            return [Panel(name, group) for group in groups]
        if name in _MATRICES and shapes == {(n, n)}:
            return [Panel(name, list(range(n)))]
    return [Panel(name)]


def _span_decades(axes: Axes) -> None:
    """Make the scale logarithmic on both sides of 0, for a matrix whose entries have unlike units."""
    sizes = [np.nanmedian(np.abs(line.get_ydata())) for line in axes.lines]
    if sizes and (least := min(sizes)) > 0 and max(sizes) > 100 * least:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
        axes.yaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]


def _draw_signal(axes: Axes, panel: Panel, runs: Runs, seconds: float) -> None:
    """Colours tell runs apart and dashes tell entries apart. A single run uses the colours for its entries."""
    name, keys = panel.signal, {}
    labels: Sequence[str] = ()
    for number, (_, run) in enumerate(runs):
        if name not in run or not len(run.t):
            continue
        values, labels = run[name], labels or run._entry_names(name)
        has_mean = _has_many_periods(run) if len(run.tones) else f"{name}_hat" in run
        mean = run.averaged(name) if has_mean and run.shows_ripple else None
        indices = [(i,) * (values.ndim - 1) for i in panel.parameters or ()] or _entries(
            name, values.shape[1:]
        )
        for position, index in enumerate(indices):
            style: dict[str, Any] = {"color": f"C{index[0] if panel.parameters else position}"}
            if len(runs) > 1:
                style = {"color": f"C{number}", "linestyle": _DASHES[position % len(_DASHES)]}
            entry: Any = (slice(None), *index)
            _draw_curve(axes, run.t / seconds, values[entry], None if mean is None else mean[entry], style)
            keys[index] = Line2D([], [], **(style | {"color": "0.2"} if len(runs) > 1 else style))
    texts = [", ".join(labels[i] for i in index) if labels else _entry_text(name, index) for index in keys]
    is_math = name in _SYMBOLS and not labels
    if len(keys) == 1 and (labels or panel.parameters):
        axes.set_ylabel(texts[0] if is_math or name == "theta" else f"{name}[{texts[0]}]", parse_math=is_math)
    elif 1 < len(keys) <= (_MOST_CURVES if len(runs) == 1 else len(_DASHES)):
        add_legend(axes, list(keys.values()), texts, is_math, loc="center left", bbox_to_anchor=(1, 0.5))


def _has_many_periods(run: TimeSeries) -> bool:
    return bool(len(run.tones)) and run.t[-1] * run.tones[-1] > 2 * np.pi * 40


def _entries(name: str, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the indices to draw. Of a symmetric matrix that is one triangle, or the diagonal if it is large."""
    indices = list(np.ndindex(shape))
    if name in _MATRICES and len(shape) == 2:
        return [(i, j) for i, j in indices if i == j or (i < j and shape[0] <= 4)]
    return indices


def _entry_text(name: str, index: tuple[int, ...]) -> str:
    if name in _SYMBOLS:
        return f"${_SYMBOLS[name]}_{{{','.join(str(i + 1) for i in index)}}}$"
    return "".join(f"[{i}]" for i in index)


def _draw_curve(axes: Axes, t: Array, values: Array, mean: Array | None, style: dict[str, Any]) -> None:
    if mean is None:
        axes.plot(t, values, linewidth=1.2, **style)
        return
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
    band = (np.clip(mean[shown] + swing, low, high) for swing in (below, above))
    axes.fill_between(t[shown], *band, color=style["color"], alpha=0.2, linewidth=0)
    axes.plot(t[shown], mean[shown], linewidth=1.4, **style)


def _draw_error(axes: Axes, runs: Runs, optimum: Array, rates: ArrayLike | None, seconds: float) -> None:
    for number, (_, run) in enumerate(runs):
        error = np.linalg.norm(run.averaged("theta") - optimum, axis=1)
        every = max(1, len(run.t) // (4 * _POINTS))
        axes.semilogy(run.t[::every] / seconds, error[::every], color=f"C{number}", linewidth=1.4)
        if rates is not None and number == 0:
            # Through the middle of the run, since the prediction holds only once the filters have settled.
            rate, middle = arguments.vector("rates", rates).min(), len(run.t) // 2
            limits = axes.get_ylim()
            decay = error[middle] * np.exp(np.clip(-rate * (run.t[::every] - run.t[middle]), -50, 50))
            (line,) = axes.semilogy(
                run.t[::every] / seconds, decay, "k--", linewidth=1, label=f"predicted, {rate:.3g} /s"
            )
            axes.legend(handles=[line], frameon=False)
            if len(runs) == 1:
                axes.set_ylim(limits)
