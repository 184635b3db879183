"""Long signals in a few megabytes, with the envelope of their ripple and every spike."""

from __future__ import annotations

import base64
import math
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ...results.series import TimeSeries

MOST_POINTS = 700_000
"""Of all curves together. Each takes 4 bytes, and a third more as text."""

MOST_CURVES = 64
_MOST_POINTS_OF_A_CURVE = 65_000  # more would make zooming slow
_FAVOUR = 5
_FLOAT32_LIMIT = 1e30


def thinned(
    result: TimeSeries, names: Iterable[str], favoured: Collection[str]
) -> tuple[dict[str, Any], dict[int, Any]]:
    """Return the signals by name, and their times by the number of samples that a pair of points stands for.

    The `favoured` signals get finer detail.
    """
    shown = {name: _entries_shown(result[name].shape[1:]) for name in names}
    weights = {name: _FAVOUR if name in favoured else 1 for name in shown}
    total = sum(weights[name] * len(shown[name]) for name in shown) + sum(set(weights.values()))
    signals, times = {}, {}
    for name, entries in shown.items():
        room = max(2, min(_MOST_POINTS_OF_A_CURVE, MOST_POINTS * weights[name] // total))
        span = 1 if len(result.t) <= room else math.ceil(len(result.t) / (room // 2))
        if span not in times:
            times[span] = _packed(result.t if span == 1 else _in_spans(result.t, span)[:, [0, -1]].ravel())
        labels, table = result._column_names(name), result[name].reshape(len(result.t), -1)
        signals[name] = {
            "span": span,
            "size": len(labels),
            "curves": [{"name": labels[i], **_packed(envelope(table[:, i], span))} for i in entries],
        }
    return signals, times


def envelope(values: Array, span: int) -> Array:
    """Return the lowest and the highest of each `span` samples, in the order in which they came."""
    if span == 1:
        return values
    rows = _in_spans(values, span)
    is_missing = np.isnan(rows)
    extremes = (
        np.where(is_missing, np.inf, rows).argmin(axis=1),
        np.where(is_missing, -np.inf, rows).argmax(axis=1),
    )
    return np.take_along_axis(rows, np.sort(np.column_stack(extremes), axis=1), axis=1).ravel()


def _in_spans(values: Array, span: int) -> Array:
    return np.pad(values, (0, -len(values) % span), mode="edge").reshape(-1, span)


def _entries_shown(shape: tuple[int, ...]) -> range:
    """Return the flat places of all entries of a signal, or of a large matrix's diagonal, or of the first few."""
    size = math.prod(shape)
    is_large_square = size > MOST_CURVES and len(shape) == 2 and shape[0] == shape[1]
    return range(0, size, shape[0] + 1 if is_large_square else 1)[:MOST_CURVES]


def _packed(values: Array) -> dict[str, Any]:
    """Return values = offset + (32-bit floats)^power.

    The offset keeps a small ripple on a large level. The power keeps both ends of a run that diverged.
    """
    finite = np.sort(values[np.isfinite(values)])
    low, middle, high = finite[np.array([1, 5, 9]) * len(finite) // 10] if len(finite) else np.zeros(3)
    offset = float(middle) if high / 2 - low / 2 < abs(middle) / 2 < _FLOAT32_LIMIT else 0.0
    largest = np.abs(finite - offset).max(initial=0)
    power = 1 if 1 / _FLOAT32_LIMIT < largest < _FLOAT32_LIMIT else 9
    floats = np.copysign(np.abs(values - offset) ** (1 / power), values - offset).astype("<f4")
    return {"offset": offset, "power": power, "floats": base64.b64encode(floats.tobytes()).decode()}
