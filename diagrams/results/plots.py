"""Plots of results. A fast ripple is drawn as a band around its average, so that many periods stay readable."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..wiring.files import replacing
from ..wiring.ports import unknown
from .series import TimeSeries

_TITLES = {
    "J": "cost $J$",
    "theta": r"parameters $\theta$",
    "theta_rate": r"rates $\dot\theta$",
    "gamma": r"$\Gamma$",
    "gamma_inverse": r"Hessian estimate $\Gamma^{-1}$",
    "error": r"error $\|\theta-\theta^*\|$",
}
_SYMBOLS = {
    "theta": r"\theta",
    "theta_rate": r"\dot\theta",
    "gamma": r"\Gamma",
    "gamma_inverse": r"\Gamma^{-1}",
}
_DASHES = ("-", "--", ":", "-.")
_POINTS = 600
_MOST_PANELS = 8
_MOST_CURVES = 10


def plot(
    results: TimeSeries | Sequence[TimeSeries] | Mapping[str, TimeSeries],
    *,
    signals: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    optimum: ArrayLike | None = None,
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
        optimum = arguments.vector("optimum", optimum, max(sizes))
        names += [] if "error" in names else ["error"]
    for name in names:
        if not any(name in run for _, run in runs) and (name != "error" or optimum is None):
            raise unknown("signal", name, known)
    if not names:
        raise ValueError("there is no signal to plot; name at least one in signals=")
    check_picture_path(path)

    figure, axes = plt.subplots(
        len(names), sharex=True, squeeze=False, figsize=(8, 1 + 2 * len(names)), layout="constrained"
    )
    for name, panel in zip(names, axes[:, 0], strict=True):
        if name == "error" and optimum is not None:
            _draw_error(panel, runs, np.asarray(optimum), rates)
        else:
            _draw_signal(panel, name, runs)
        if name == "theta" and optimum is not None:
            for level in np.asarray(optimum):
                panel.axhline(level, color="0.3", linewidth=0.6, zorder=0)
        panel.set_ylabel(_TITLES.get(name, name), parse_math=name in _TITLES)
        panel.grid(alpha=0.3)
        panel.margins(x=0)
    axes[-1, 0].set_xlabel("time (s)")
    if len(runs) > 1:
        keys = [Line2D([], [], color=f"C{i}") for i in range(len(runs))]
        _legend(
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


def check_picture_path(path: str | os.PathLike[str] | None) -> None:
    """Refuse a file name whose suffix is not a kind of picture."""
    if path is not None and Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"path={str(path)!r} does not name a picture; end it in .png, .svg or .pdf")


def save_picture(figure: Figure, path: str | os.PathLike[str] | None) -> None:
    """Write a figure, if there is a path."""
    if path is not None:
        with replacing(path, binary=True) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def _named_runs(results: Any, labels: Sequence[str] | None) -> list[tuple[str, TimeSeries]]:
    if isinstance(results, Mapping):
        labels, results = list(results) if labels is None else labels, results.values()
    runs = [results] if isinstance(results, TimeSeries) else list(results)
    if not runs or not all(isinstance(run, TimeSeries) for run in runs):
        raise TypeError(f"results={arguments.show(runs)} are not results; pass what simulate returns")
    labels = [f"run {i + 1}" for i in range(len(runs))] if labels is None else labels
    if len(labels) != len(runs):
        raise ValueError(f"there are {len(labels)} labels for {len(runs)} results; give one for each")
    return list(zip(map(str, labels), runs, strict=True))


def _default_signals(runs: list[tuple[str, TimeSeries]]) -> list[str]:
    usual = [name for name in ("J", "theta", "gamma_inverse") if any(name in run for _, run in runs)]
    return usual or runs[0][1].keys()[:_MOST_PANELS]


def _draw_signal(panel: Axes, name: str, runs: list[tuple[str, TimeSeries]]) -> None:
    """Colours tell runs apart and dashes tell entries apart. A single run uses the colours for its entries."""
    keys = {}
    for number, (_, run) in enumerate(runs):
        if name not in run or not len(run.t):
            continue
        values = run[name]
        mean = run.averaged(name) if _has_many_periods(run) and run.shows_ripple else None
        for position, index in enumerate(_entries(name, values.shape[1:])):
            style: dict[str, Any] = {"color": f"C{position}"}
            if len(runs) > 1:
                style = {"color": f"C{number}", "linestyle": _DASHES[position % len(_DASHES)]}
            entry: Any = (slice(None), *index)
            _draw_curve(panel, run.t, values[entry], None if mean is None else mean[entry], style)
            keys[index] = Line2D([], [], **(style | {"color": "0.2"} if len(runs) > 1 else style))
    if 1 < len(keys) <= (_MOST_CURVES if len(runs) == 1 else len(_DASHES)):
        texts = [_entry_text(name, index) for index in keys]
        _legend(
            panel, list(keys.values()), texts, name in _SYMBOLS, loc="center left", bbox_to_anchor=(1, 0.5)
        )


def _has_many_periods(run: TimeSeries) -> bool:
    return bool(len(run.tones)) and run.t[-1] * run.tones[-1] > 2 * np.pi * 40


def _entries(name: str, shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the indices to draw. Of a symmetric matrix that is one triangle, or the diagonal if it is large."""
    indices = list(np.ndindex(shape))
    if name in ("gamma", "gamma_inverse") and len(shape) == 2:
        return [(i, j) for i, j in indices if i == j or (i < j and shape[0] <= 4)]
    return indices


def _entry_text(name: str, index: tuple[int, ...]) -> str:
    if name in _SYMBOLS:
        return f"${_SYMBOLS[name]}_{{{','.join(str(i + 1) for i in index)}}}$"
    return "".join(f"[{i}]" for i in index)


def _draw_curve(panel: Axes, t: Array, values: Array, mean: Array | None, style: dict[str, Any]) -> None:
    if mean is None:
        panel.plot(t, values, linewidth=1.2, **style)
        return
    # Each stretch spans a whole period or more, or the band itself would ripple.
    wobbles = int(np.count_nonzero(np.diff(np.sign(values - mean)))) // 8
    starts = np.unique(np.linspace(0, len(t) - 1, max(20, min(_POINTS, wobbles)), endpoint=False).astype(int))
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    edges = np.append(t[starts], t[-1])
    band = np.append(low, low[-1]), np.append(high, high[-1])
    panel.fill_between(edges, *band, step="post", color=style["color"], alpha=0.2, linewidth=0)
    every = max(1, len(t) // (4 * _POINTS))
    panel.plot(t[::every], mean[::every], linewidth=1.4, **style)


def _draw_error(
    panel: Axes, runs: list[tuple[str, TimeSeries]], optimum: Array, rates: ArrayLike | None
) -> None:
    for number, (_, run) in enumerate(runs):
        error = np.linalg.norm(run.averaged("theta") - optimum, axis=1)
        every = max(1, len(run.t) // (4 * _POINTS))
        panel.semilogy(run.t[::every], error[::every], color=f"C{number}", linewidth=1.4)
        if rates is not None and number == 0:
            # Through the middle of the run, since the prediction holds only once the filters have settled.
            rate, middle = arguments.vector("rates", rates).min(), len(run.t) // 2
            limits = panel.get_ylim()
            decay = error[middle] * np.exp(np.clip(-rate * (run.t[::every] - run.t[middle]), -50, 50))
            (line,) = panel.semilogy(
                run.t[::every], decay, "k--", linewidth=1, label=f"predicted, {rate:.3g} /s"
            )
            panel.legend(handles=[line], frameon=False)
            if len(runs) == 1:
                panel.set_ylim(limits)


def _legend(owner: Any, keys: list[Line2D], texts: list[str], is_math: bool, **options: Any) -> None:
    # Set afterwards, because matplotlib drops a label that starts with an underscore.
    legend = owner.legend(keys, ["label"] * len(keys), frameon=False, **options)
    for item, text in zip(legend.get_texts(), texts, strict=True):
        item.set(text=text, parse_math=is_math)
