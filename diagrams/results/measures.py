"""Figures of merit of a run. Each function returns a measure: something to call on a result, or to give `sweep`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from . import averaging
from .result import Result


class Measure:
    """A function of a result that knows its name and the one signal that it needs."""

    def __init__(self, name: str, signal: str, function: Callable[..., float], *settings: Any) -> None:
        self.__name__, self.signal = name, signal
        self._function = functools.partial(function, signal, *settings)

    def __call__(self, result: Result) -> float:
        return self._function(result)


def final_error(optimum: ArrayLike, *, signal: str = "theta") -> Measure:
    """Measure the distance of the averaged θ from `optimum` at the end of a run."""
    return Measure("final_error", signal, _final_error, arguments.vector("optimum", optimum))


def settling_time(optimum: ArrayLike, fraction: float = 0.02, *, signal: str = "theta") -> Measure:
    """Measure the time after which that distance stays below `fraction` of its start; infinite if it never does."""
    if not 0 < (fraction := arguments.number("fraction", fraction)) < 1:
        raise ValueError(f"fraction={fraction:g} is out of range; use a value between 0 and 1, such as 0.02")
    return Measure("settling_time", signal, _settling_time, arguments.vector("optimum", optimum), fraction)


def ripple(*, signal: str = "theta") -> Measure:
    """Measure the largest amplitude of any entry of θ about its average, near the end of a run."""
    return Measure("ripple", signal, _ripple)


def _distance(values: Array, optimum: Array) -> Array:
    points = values.reshape(len(values), -1)
    if len(optimum) not in (1, points.shape[1]):
        raise ValueError(f"optimum has length {len(optimum)}, but the signal has {points.shape[1]}; match it")
    return np.sqrt(np.einsum("ij,ij->i", offset := points - optimum, offset))


def _span(result: Result) -> float:
    return sum(averaging.windows(result.tones))


def _tail(result: Result, signal: str, seconds: float) -> Result:
    first = max(0, int(result.t.searchsorted(result.t[-1] - seconds)) - 2)
    return Result(
        result.t[first:], {signal: result[signal][first:]}, engine=result.engine, tones=result.tones
    )


def _final_error(signal: str, optimum: Array, result: Result) -> float:
    return float(_distance(_tail(result, signal, 2 * _span(result)).averaged(signal), optimum)[-1])


def _settling_time(signal: str, optimum: Array, fraction: float, result: Result) -> float:
    start = _distance(result[signal][:1], optimum)[0]
    outside = np.flatnonzero(_distance(result.averaged(signal), optimum) > fraction * start)
    if len(outside) == 0:
        return 0.0
    return float(result.t[outside[-1] + 1]) if outside[-1] + 1 < len(result.t) else np.inf


def _ripple(signal: str, result: Result) -> float:
    span = _span(result)
    tail = _tail(result, signal, 5 * span)
    # Away from the ends, where the average is not centred and a drift would pass for ripple.
    inner = (tail.t >= tail.t[0] + span / 2) & (tail.t <= tail.t[-1] - span / 2)
    swing = np.abs(tail[signal] - tail.averaged(signal))
    return float((swing[inner] if inner.any() else swing).max())
