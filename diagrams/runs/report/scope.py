"""The signals of a report as panels of curves: a bus by its fields, and each panel on a scale that suits it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....blocks.adaptive.report import STATUSES
from ....blocks.adaptive.stage import Stage
from ....blocks.core.arguments import Array
from ...results.panels import like_sizes
from ...results.signal_roles import conditions_of, role_of, roles_in, signal_of
from ...wiring import bdsim_adapter as adapter
from .entries import Entry
from .thinning import packed_times, span_for, thinned

MOST_POINTS = 520_000
"""Of all curves together. Each takes 6 bytes, and a third more as text."""

MOST_CURVES = 64
_MOST_POINTS_OF_A_CURVE = 65_000  # more would make zooming slow
_FAVOUR = 5  # θ and J get this many times the points of other signals
_MOST_PANELS, _MOST_PANELS_OF_THETA = 3, 8  # of one signal, or one field of a bus
_FLAT = 10  # a curve looks flat on an axis that is this many times its range
# Values this many times beyond the usual range are left off the scale at first. A bus starts with wild guesses.
_OUTLYING, _OUTLYING_ON_A_BUS = 1000, 20
_DECADES_FOR_LOG = 6


class _Field(NamedTuple):
    """A signal of one run, or a field of a bus: the names and the values of the entries that are shown."""

    run: int
    labels: list[str]
    columns: list[Array]
    size: int


def first_names(entry: Entry) -> dict[str, str]:
    """Return for each recorded name the first that the same signal has. Those with a role come first."""
    model, result = entry.model, entry.result
    firsts: dict[Any, str] = {}
    names = dict.fromkeys([*overview([entry]), *filter(lambda name: role_of(result, name), result), *result])
    is_wire = {name: name in model.signals for name in names}
    return {
        name: firsts.setdefault(model.signals[name][:2] if is_wire[name] else name, name) for name in names
    }


def overview(entries: Sequence[Entry]) -> list[str]:
    """Return the signals that tell the story of the runs: θ, J, the margins, the conditions and what failed."""
    results = [entry.result for entry in entries]
    names = [signal_of(result, role) for role in ("theta", "cost", "margins") for result in results]
    names += [name for result in results for name in conditions_of(result).values()]
    names += [result.failure.block for result in results if result.failure and result.failure.block in result]
    return [name for name in dict.fromkeys(names) if name]


def scope_data(entries: Sequence[Entry], names: Sequence[str]) -> dict[str, Any]:
    """Return the panels of each signal, and the times of their curves by "run span"."""
    fields = {name: _fields(entries, name) for name in names}
    favoured = {*overview(entries), *(signal_of(entry.result, "estimate") for entry in entries)}
    weights = {name: _FAVOUR if name in favoured else 1 for name in names}
    total = len(entries) * (1 + _FAVOUR)  # for the times
    total += sum(weights[n] * len(f.columns) for n in names for each in fields[n].values() for f in each)
    signals, times = [], {}
    for name in names:
        points = min(_MOST_POINTS_OF_A_CURVE, MOST_POINTS * weights[name] // total)
        spans = [span_for(len(entry.result.t), points) for entry in entries]
        is_theta = any(role_of(entry.result, name) in ("theta", "estimate") for entry in entries)
        is_status = any(roles_in(entry.result).get("reports", {}).get("status") == name for entry in entries)
        panels, notes, outlying = [], [], _OUTLYING if name in fields[name] else _OUTLYING_ON_A_BUS
        for title, of_runs in fields[name].items():
            for group in _groups(of_runs, _MOST_PANELS_OF_THETA if is_theta else _MOST_PANELS):
                shown = [(field, i) for field in of_runs for i in group if i < len(field.columns)]
                curves = []
                for field, i in shown:
                    t, span = entries[field.run].result.t, spans[field.run]
                    if (key := f"{field.run} {span}") not in times:
                        times[key] = packed_times(t, span)
                    curve = {"name": field.labels[i], "run": field.run, "entry": i, "times": key}
                    curves.append(curve | thinned(t, field.columns[i], span))
                scale = (
                    {"words": STATUSES}
                    if is_status
                    else _scale([field.columns[i] for field, i in shown], outlying)
                )
                panels.append(
                    {"title": curves[0]["name"] if len(group) == 1 else title, "curves": curves} | scale
                )
                if "range" in scale:
                    notes.append(f"Some values of {name} lie off the scale; double-click to see them.")
            if len(of_runs[0].columns) < of_runs[0].size:
                notes.append(
                    f"{len(of_runs[0].columns)} of the {of_runs[0].size} entries of {title} are shown."
                )
        lengths = [
            span * np.ptp(e.result.t) / len(e.result.t)
            for span, e in zip(spans, entries, strict=True)
            if span > 1
        ]
        if lengths:
            notes.append(f"{name} is thinned to its lowest and highest value in each {max(lengths):.3g} s.")
        signals.append((name, {"panels": panels, "notes": list(dict.fromkeys(notes))}))
    return {"signals": signals, "times": times}


def _fields(entries: Sequence[Entry], name: str) -> dict[str, list[_Field]]:
    """Return, by title, a signal or each of its fields in the runs that have it."""
    found: dict[str, list[_Field]] = {}
    for run, entry in enumerate(entries):
        result = entry.result
        if name not in result or not len(result.t):
            continue
        table, start, layout = result[name].reshape(len(result.t), -1), 0, _bus_layout(entry, name)
        for title, shape in (layout or {name: result[name].shape[1:]}).items():
            size, places = math.prod(shape), _entries_shown(shape)
            if layout:
                labels = [
                    _label(title, np.unravel_index(i, shape), shape, result.parameter_names) for i in places
                ]
            else:
                whole = result._entry_names(name) if role_of(result, name) == "theta" else ()
                labels = [*(whole or result._column_names(name))][: places.stop : places.step]
            if size:
                field = _Field(run, labels, [table[:, start + i] for i in places], size)
                found.setdefault(title, []).append(field)
            start += size
    return found


def _bus_layout(entry: Entry, name: str) -> dict[str, tuple[int, ...]] | None:
    if name not in entry.model.signals:
        return None
    block, port, _ = entry.model.signals[name]
    if not isinstance(block, Stage) or port is None:
        return None
    try:
        return block.bus(adapter.port_names(block, "output")[port]).shapes
    except ValueError:  # a plain output
        return None


def _label(field: str, index: Sequence[Any], shape: tuple[int, ...], names: Sequence[str]) -> str:
    """Return an entry of a field. Its last axis goes by the parameters' names, or the last two if it is square."""
    is_named = [size == len(names) and set(shape[axis:]) == {size} for axis, size in enumerate(shape)]
    return field + "".join(f"[{names[i] if named else i}]" for i, named in zip(index, is_named, strict=True))


def _entries_shown(shape: tuple[int, ...]) -> range:
    """Return the flat places of all entries of a signal, or of a large matrix's diagonal, or of the first few."""
    size = math.prod(shape)
    is_large_square = size > MOST_CURVES and len(shape) >= 2 and shape[-1] == shape[-2]
    return (range(0, shape[-1] ** 2, shape[-1] + 1) if is_large_square else range(size))[:MOST_CURVES]


def _usual_range(values: Array) -> tuple[float, float]:
    """Return the range of a curve without its wildest twentieth at either end, unless that leaves nothing."""
    sample = values[:: max(1, len(values) // 2003)]
    sample = np.sort(np.clip(sample[np.isfinite(sample)], -1e300, 1e300))
    if not len(sample):
        return 0.0, 0.0
    low, high = sample[[len(sample) // 20, -1 - len(sample) // 20]]
    return (low, high) if low < high else (sample[0], sample[-1])


def _groups(of_runs: list[_Field], most: int) -> list[list[int]]:
    """Return the entries in at most this many groups, such that none looks flat beside the others in its group."""
    columns = max(of_runs, key=lambda field: len(field.columns)).columns
    if len(of_runs) > 1 and len(columns) <= most:  # the colours then go to the runs
        return [[entry] for entry in range(len(columns))]
    lows, highs = np.transpose([_usual_range(column) for column in columns])
    groups: list[list[int]] = []
    for entry in range(len(columns)):
        for group in groups:
            ranges = (highs - lows)[together := [*group, entry]]
            if highs[together].max() - lows[together].min() <= _FLAT * ranges[ranges > 0].min(initial=np.inf):
                group.append(entry)
                break
        else:
            groups.append([entry])
    if len(groups) > most:
        groups = like_sizes(np.maximum(-lows, highs))
    return groups if len(groups) <= _MOST_PANELS_OF_THETA else [list(range(len(columns)))]


def _scale(columns: list[Array], outlying: float) -> dict[str, Any]:
    """Return a log scale or a narrower range, if a few huge values would flatten the rest."""
    finite = [column[np.isfinite(column)] for column in columns]
    least = min(column.min(initial=np.inf) for column in finite)
    greatest = max(column.max(initial=-np.inf) for column in finite)
    lows, highs = np.transpose([_usual_range(column) for column in columns])
    low, high = float(lows.min()), float(highs.max())
    if 1e-30 < least < greatest / 10**_DECADES_FOR_LOG and greatest > _OUTLYING:
        return {"is_log": True}
    if low < high and greatest / outlying - least / outlying > high - low:
        return {"range": [low - (high - low) / 2, high + (high - low) / 2]}
    return {}
