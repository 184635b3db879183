"""Runge-Kutta steps of given lengths on a trace. With no error control, nearby runs can be subtracted."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy.integrate import RK45

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import SYMBOLIC_LOCK, Buffered, Structure, Traced, code_size, flatten, work
from ...engines.compiled import native
from ...engines.stepping.systems import Evaluator
from ...engines.traces.trace import Trace

BATCH = 18
"""The most steps, or points, that CasADi takes in one call."""

_INSIDE = 1e-6
"""The share of a step by which its first and last stage stay inside it, and so on their own side of an edge."""

_INLINE_UP_TO = 500
"""Operations in the rates. Past it, a copy for each stage takes longer to build than it saves."""

# Rough costs, which only decide when to compile.
_SECONDS_PER_STEP_AND_OPERATION = 12e-9
_SECONDS_TO_COMPILE = 1.5e-4
_LEAST_SECONDS_SAVED = 0.5


class Reader:
    """Gives traced values at many points, each a time and a state z = [continuous, sampled]."""

    def __init__(self, trace: Trace, values: Any) -> None:
        self._trace, self._flowing, self.width = trace, len(trace.x), len(flatten(values))
        self._values = values

    @functools.cached_property
    def _evaluate(self) -> Evaluator:
        return Evaluator(self._trace, self._values)

    @functools.cached_property
    def _batch(self) -> Buffered | None:
        if self._trace.calls or not self.width:
            return None
        traced = Traced(self._trace.tape, self._values)
        with SYMBOLIC_LOCK:
            batch = Buffered(_batch_of_points(traced.structure))
        batch.inputs[1][:] = traced.constants
        return batch

    def at(self, t: float, state: Array) -> Array:
        """Return the values at one point."""
        return (
            self._evaluate(t, state[: self._flowing], state[self._flowing :]) if self.width else np.zeros(0)
        )

    def __call__(self, times: Array, states: Array) -> Array:
        """Return a row for each point."""
        if (batch := self._batch) is None:
            return np.array(list(map(self.at, times.tolist(), states)))
        rows = np.empty((len(times), self.width))
        given, found = batch.inputs[0].reshape(BATCH, -1), batch.outputs[0].reshape(BATCH, -1)
        for first in range(0, len(times), BATCH):
            part, count = slice(first, first + BATCH), min(BATCH, len(times) - first)
            given[:count, :2], given[:count, 2 : 2 + states.shape[1]] = times[part, None], states[part]
            batch.run()
            rows[part] = found[:count]
        return rows


class FixedSteps:
    """Dormand and Prince's fifth-order steps of ż = `rates` − drift. After each, z becomes `limited`, if given.

    `expected` is the number of steps that will be taken in all, which decides whether compiling pays.
    """

    def __init__(self, trace: Trace, rates: Any, limited: Any, expected: float) -> None:
        self._rate = Reader(trace, rates) if trace.calls else None
        self._limit = Reader(trace, limited) if trace.calls and limited else None
        self._traced = None if trace.calls else Traced(trace.tape, rates, limited)
        self._batches: dict[int, Buffered] = {}
        self._is_long = False
        if self._traced:
            function = self._traced.structure.function
            running = expected * _SECONDS_PER_STEP_AND_OPERATION * work(function)
            self._is_long = running - _SECONDS_TO_COMPILE * code_size(function) > _LEAST_SECONDS_SAVED

    def __call__(self, times: Array, state: Array, drift: Array | float) -> Array:
        """Return the state at each of at most `BATCH` + 1 times, from `state` at the first."""
        rows = np.empty((len(times), len(state)))
        rows[0] = state
        if (rate := self._rate) is not None:
            for i, t in enumerate(times[:-1].tolist()):
                rows[i + 1] = _step(lambda t, z: rate.at(t, z) - drift, t, times[i + 1] - t, rows[i])
                if self._limit:
                    rows[i + 1] = self._limit.at(times[i + 1], rows[i + 1])
            return rows
        assert self._traced is not None
        if (count := len(times) - 1) not in self._batches:
            with SYMBOLIC_LOCK:
                function = _batch_of_steps(self._traced.structure, self._is_long, count)
                self._batches[count] = Buffered(function)
            self._batches[count].inputs[3][:] = self._traced.constants
        batch = self._batches[count]
        batch.inputs[0][:], batch.inputs[1][:], batch.inputs[2][:] = times, state, drift
        batch.run()
        rows[1:] = batch.outputs[0].reshape(count, -1)
        return rows


def _step(rate: Callable[[Any, Any], Any], t: Any, length: Any, state: Any) -> Any:
    stages: list[Any] = []

    def advanced(weights: Array) -> Any:
        return state + length * sum(
            w * stage for w, stage in zip(weights.tolist(), stages, strict=False) if w
        )

    for weights, share in zip(RK45.A, np.clip(RK45.C, _INSIDE, 1 - _INSIDE).tolist(), strict=True):
        stages.append(rate(t + share * length, advanced(weights)))
    return advanced(RK45.B)


@functools.lru_cache(maxsize=16)
def _one_step(structure: Structure, is_long: bool) -> Any:
    rate, limit = structure.part("rate", 0), structure.part("limit", 1)
    size = rate.nnz_out(0)
    rate = _compiled(rate) if is_long else rate
    times, state, drift, constants = given = _arguments(structure, 1, size)
    unused = casadi.MX.zeros(structure.variables.numel() - 2 - size)

    def call(function: Any, t: Any, z: Any) -> Any:
        return function(casadi.vertcat(t, t, z, unused), constants)

    end = _step(lambda t, z: call(rate, t, z) - drift, times[0], times[1] - times[0], state)
    step = casadi.Function("step", given, [call(limit, times[1], end) if limit.nnz_out(0) else end])
    return step if is_long or work(rate) > _INLINE_UP_TO else structure.flattened(step)


@functools.lru_cache(maxsize=64)
def _batch_of_steps(structure: Structure, is_long: bool, count: int) -> Any:
    step = _one_step(structure, is_long)
    times, state, drift, constants = given = _arguments(structure, count, step.size1_in(1))
    rows = []
    for i in range(count):
        rows.append(state := step(times[i : i + 2], state, drift, constants))
    return casadi.Function("steps", given, [casadi.densify(casadi.vertcat(*rows))])


@functools.lru_cache(maxsize=64)
def _batch_of_points(structure: Structure) -> Any:
    points = casadi.MX.sym("points", structure.variables.numel(), BATCH)
    constants = casadi.MX.sym("constants", structure.constants.numel())
    rows = [structure.function(point, constants) for point in casadi.horzsplit(points)]
    return casadi.Function("points", [points, constants], [casadi.densify(casadi.vertcat(*rows))])


def _arguments(structure: Structure, steps: int, size: int) -> list[Any]:
    sizes = {"times": steps + 1, "state": size, "drift": size, "constants": structure.constants.numel()}
    return [casadi.MX.sym(name, count) for name, count in sizes.items()]


def _compiled(function: Any) -> Any:
    """Return the function as C, or as it is if that cannot be had."""
    generator = casadi.CodeGenerator("run")
    generator.add(function)
    if library := native.load(generator.dump()):
        with contextlib.suppress(RuntimeError):
            return casadi.external(function.name(), library._name)
    return function
