"""A controller's latest measurements, as a result."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ...blocks.core.arguments import Array
from ..results.result import Result
from .step.law import Law


def as_result(law: Law, recent: Collection[bytes], readings: int) -> Result:
    """Unpack the bytes of [estimate, θ, inputs] for each of the last of `readings` measurements."""
    inputs, rows = law.inputs, list(recent)  # at once, since another thread may be stepping
    table = np.frombuffer(b"".join(rows)).reshape(-1, 2 * law.n + inputs.size).copy()
    estimate, theta, given, _ = np.split(table, [law.n, 2 * law.n, table.shape[1] - inputs.delivery], axis=1)
    cost, margins, conditions, _ = inputs.split(_filled(given).T)
    signals: dict[str, Any] = {"J": cost, "theta": theta, "theta_hat": estimate}
    signals |= {"margins": margins.T} if inputs.margins else {}
    for name, place in inputs.places.items():
        signals[name] = conditions[place].T.reshape(len(rows), *inputs.conditions[name])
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
