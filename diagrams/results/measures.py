"""Figures of merit of a run. Each function returns a measure: something to call on a result, or to give `sweep`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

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


def final_error(optimum: Any, *, signal: str = "theta") -> Measure:
    """Measure the distance of the averaged θ from `optimum` at the end of a run."""
    return Measure("final_error", signal, _final_error, _checked(optimum))


def settling_time(optimum: Any, fraction: float = 0.02, *, signal: str = "theta") -> Measure:
    """Measure the time after which that distance stays below `fraction` of its start; infinite if it never does."""
    if not 0 < (fraction := arguments.number("fraction", fraction)) < 1:
        raise ValueError(f"fraction={fraction:g} is out of range; use a value between 0 and 1, such as 0.02")
    return Measure("settling_time", signal, _settling_time, _checked(optimum), fraction)


def ripple(*, signal: str = "theta") -> Measure:
    """Measure the largest amplitude of any entry of θ about its average, near the end of a run."""
    return Measure("ripple", signal, _ripple)


def _checked(optimum: Any) -> Any:
    """Return the optimum as a vector. One that goes by name waits for a result, which has the order."""
    is_named = isinstance(optimum, Mapping) or hasattr(optimum, "iloc")
    return optimum if is_named else arguments.vector("optimum", optimum)


def _distance(result: Result, values: Array, target: Any) -> Array:
    optimum = arguments.vector("optimum", result._in_order("optimum", target))
    points = values.reshape(len(values), -1)
    if len(optimum) not in (1, points.shape[1]):
        raise ValueError(f"optimum has length {len(optimum)}, but the signal has {points.shape[1]}; match it")
    return np.sqrt(np.einsum("ij,ij->i", offset := points - optimum, offset))


def _span(result: Result) -> float:
    """Return the length of the average. Without tones, a share of the run stands in for it."""
    return sum(averaging.windows(result.tones)) or float(np.ptp(result.t)) / 20


def _tail(result: Result, signal: str, seconds: float) -> Result:
    first = max(0, int(result.t.searchsorted(result.t[-1] - seconds)) - 2)
    kept = {
        name: result[name][first:] for name in (signal, f"{signal}_hat") if name == signal or name in result
    }
    return Result(result.t[first:], kept, engine=result.engine, tones=result.tones)


def _final_error(signal: str, optimum: Any, result: Result) -> float:
    return float(_distance(result, _tail(result, signal, 4 * _span(result)).averaged(signal), optimum)[-1])


def _settling_time(signal: str, optimum: Any, fraction: float, result: Result) -> float:
    start = _distance(result, result[signal][:1], optimum)[0]
    outside = np.flatnonzero(_distance(result, result.averaged(signal), optimum) > fraction * start)
    if len(outside) == 0:
        return 0.0
    return float(result.t[outside[-1] + 1]) if outside[-1] + 1 < len(result.t) else np.inf


def _ripple(signal: str, result: Result) -> float:
    span = _span(result)
    tail = _tail(result, signal, 5 * span)
    # Away from the ends, where the average is not centred and a drift would pass for ripple.
    inner = (tail.t >= tail.t[0] + span / 2) & (tail.t <= tail.t[-1] - span / 2)
    mean = tail.averaged(signal)
    if not len(tail.tones) and f"{signal}_hat" not in tail and averaging.oscillates(mean):
        mean = tail.averaged(signal, window=span)  # a guess, as `averaged` has just warned
    swing = np.abs(tail[signal] - mean)
    return float((swing[inner] if inner.any() else swing).max())
