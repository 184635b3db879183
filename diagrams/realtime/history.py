"""A controller's latest measurements, as a result."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ...blocks.core.arguments import Array
from ..results.result import Result
from .step.law import Law


def as_result(law: Law, recent: Collection[tuple[bytes, bytes]], readings: int) -> Result:
    """Unpack the bytes of ([estimate, θ], [cost, margins]) for each of the last of `readings` measurements."""
    rows = list(recent)  # at once, since another thread may be stepping
    shown = np.frombuffer(b"".join(row[0] for row in rows)).reshape(-1, 2, law.n).copy()
    given = np.frombuffer(b"".join(row[1] for row in rows)).reshape(-1, 1 + law.margins)
    filled = _filled(given)
    signals: dict[str, Any] = {"J": filled[:, 0], "theta": shown[:, 1], "theta_hat": shown[:, 0]}
    signals |= {"margins": filled[:, 1:]} if law.margins else {}
    signals["missing"] = 1.0 - np.isfinite(given).all(axis=1)
    model, t = law.sampled.model, law.dt * np.arange(readings - len(rows), readings, dtype=np.float64)
    return Result(t, signals, engine="controller", tones=model.tones, parameter_names=model.parameter_names)


def _filled(values: Array) -> Array:
    """Put the last number in each column's gaps, or at its start the first. A NaN would spoil every average."""
    is_number = np.isfinite(values)
    if not len(values):
        return values.copy()
    places = np.where(is_number, np.arange(len(values))[:, None], is_number.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(places), axis=0)
