"""A controller's latest measurements, as a result."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ...blocks.core.arguments import Array
from ..results.result import Result
from .live.log_reader import bridged
from .step.inputs import AGE, HAS_THETA, THETA
from .step.law import Law

_RECORDED = ("status", "uncertainty")


def row_reader(law: Law, variables: Array) -> Callable[[], bytes]:
    """Return a function that gives the bytes of [reports, unpaired, estimate, θ, inputs] from [state, inputs]."""
    size = len(law.start)
    names, unpaired = _reports(law).values(), law.parts(np.arange(size)).unpaired
    if not names and not len(unpaired):
        return variables[size - 2 * law.n :].data.tobytes

    def reports(state: Any) -> Array:
        return np.concatenate([np.zeros(0), *(np.ravel(law.signal(name, state)) for name in names)])

    # A report that is simply a state, as ours are, is copied from there: that is far quicker than to work it out.
    places, rest = reports(np.arange(size, dtype=float)), np.r_[unpaired, size - 2 * law.n : len(variables)]
    if np.isin(places, np.arange(size)).all() and np.array_equal(
        reports(-0.5 - np.arange(size)), -0.5 - places
    ):
        every = np.r_[places.astype(int), rest]
        return lambda: variables.take(every).tobytes()
    return lambda: reports(variables[:size]).tobytes() + variables.take(rest).tobytes()


def _reports(law: Law) -> dict[str, str]:
    return {label: law.roles.reports[label] for label in _RECORDED if label in law.roles.reports}


def as_result(law: Law, recent: Collection[bytes], readings: int) -> Result:
    """Unpack the rows of the last of `readings` measurements."""
    inputs, rows = law.inputs, list(recent)  # at once, since another thread may be stepping
    shapes = {label: law.sampled.model.signals[name].shape for label, name in _reports(law).items()}
    sizes = [
        *map(math.prod, shapes.values()),
        min(inputs.delivery, 1),
        law.n,
        law.n,
        inputs.size - inputs.delivery,
    ]
    table = np.frombuffer(b"".join(rows)).reshape(-1, sum(sizes) + inputs.delivery).copy()
    *reports, unpaired, estimate, theta, given, delivery = np.split(table, np.cumsum(sizes), axis=1)
    cost, margins, conditions, _ = inputs.split(bridged(given).T)
    signals: dict[str, Any] = {"J": cost, "theta": theta, "theta_hat": estimate}
    signals |= {"margins": margins.T} if inputs.margins else {}
    for name, place in inputs.places.items():
        signals[name] = conditions[place].T.reshape(len(rows), *inputs.conditions[name])
    signals["missing"] = 1.0 - np.isfinite(given).all(axis=1)
    for (label, shape), values in zip(shapes.items(), reports, strict=True):
        signals[label] = values.reshape(len(rows), *shape)
    if inputs.delivery:
        own = delivery[:, THETA : THETA + law.n]
        signals["theta"] = np.where((delivery[:, [HAS_THETA]] > 0) & np.isfinite(own), own, theta)
        signals["age"] = delivery[:, AGE]
    model, t = law.sampled.model, law.dt * (np.arange(readings - len(rows), readings) - unpaired.sum(axis=1))
    return Result(t, signals, engine="controller", tones=model.tones, parameter_names=model.parameter_names)
