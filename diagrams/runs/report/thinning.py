"""Long signals in a few megabytes, with the envelope of their ripple and every spike."""

from __future__ import annotations

import base64
import math
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array

_FLOAT32_LIMIT = 1e30
_STEPS = 65_535  # in which a point's time within its span is stored


def span_for(samples: int, points: int) -> int:
    """Return how many samples each pair of points must stand for, to keep within a number of points."""
    return 1 if samples <= points else math.ceil(samples / max(1, points // 2))


def packed_times(t: Array, span: int) -> dict[str, Any]:
    """Return the times, or the first and the last of each span."""
    return packed(t if span == 1 else _in_spans(t, span)[:, [0, -1]].ravel())


def thinned(t: Array, values: Array, span: int) -> dict[str, Any]:
    """Return a curve for the page: its lowest and highest value in each span, in the order in which they came.

    places   how far through its span each came
    is_band  True if they take turns, so that a line through them would be a saw-tooth that the signal lacks
    """
    if span == 1:
        return packed(values)
    rows, times = _in_spans(values, span), _in_spans(t, span)
    is_missing = np.isnan(rows)
    low, high = np.where(is_missing, np.inf, rows).argmin(1), np.where(is_missing, -np.inf, rows).argmax(1)
    chosen = np.sort(np.column_stack([low, high]), axis=1)
    extremes = np.take_along_axis(rows, chosen, axis=1).ravel()
    since, lengths = np.take_along_axis(times, chosen, axis=1) - times[:, :1], times[:, -1:] - times[:, :1]
    places = np.round(_STEPS * since / np.where(lengths > 0, lengths, 1)).astype("<u2")
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = np.sign(np.diff(extremes))
    turns = slopes[1:] * slopes[:-1] < 0
    is_band = any(part.mean() > 0.5 for part in np.array_split(turns, 20) if len(part) > 4)
    return packed(extremes) | {"places": base64.b64encode(places.tobytes()).decode(), "is_band": is_band}


def _in_spans(values: Array, span: int) -> Array:
    return np.pad(values, (0, -len(values) % span), mode="edge").reshape(-1, span)


def packed(values: Array) -> dict[str, Any]:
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
