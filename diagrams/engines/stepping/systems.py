"""A diagram as an ODE for a solver in Python, evaluated by bdsim or by its trace.

A system's functions take the time, the continuous state x and the sampled state `held`. `rate` is dx/dt, `reader`
makes a function that gives signals, `tick` is what an `Action` gives, `jump` is the state of a `Hybrid` block
after its jump, and `settle`, if there is one, is x after the limits and resets of integrators.
A block that fails raises `FaultError`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bdsim.exceptions import BlockRuntimeError
from scipy.sparse import csc_matrix

from ....blocks.core.arguments import Array
from ....blocks.signals.dead_time import DeadTime
from ....blocks.tracing.functions import SYMBOLIC_LOCK, Traced, flatten, unflatten
from ...wiring import bdsim_events
from ...wiring.model import Model
from ...wiring.signals import Signal
from ..events.instants import Action
from ..events.switches import settled_states
from ..traces.audit import restore_types
from ..traces.trace import AT_TICKS, GUARDS, Call, Trace
from .failure import FaultError, find_fault, is_finite, not_finite, raised

Reader = Callable[[float, Array, Array], Array]


class BdsimSystem:
    """bdsim evaluates its own plan of the blocks. This is the reference for the traced system."""

    settle = sparsity = None

    def __init__(self, model: Model, declared: bdsim_events.Declared) -> None:
        self._model, self._diagram = model, model.diagram
        self._diagram.check = False  # bdsim's check also rejects a signal that turns from int to float
        self._simstate = declared.simstate
        self.crossings = declared.crossings

    def rate(self, t: float, x: Array, held: Array) -> Array:
        self._evaluate(t, x, held)
        try:
            rate = self._diagram.deriv(t)
        except BlockRuntimeError as error:
            raise raised(error.block, t, error.cause) from None
        if not np.isfinite(rate).all():
            raise self._first_not_finite(t, rate, held)
        return rate

    def reader(self, signals: Sequence[Signal]) -> Reader:
        return functools.partial(self._read, signals)

    def _read(self, signals: Sequence[Signal], t: float, x: Array, held: Array) -> Array:
        states = self._evaluate(t, x, held)
        values = [np.zeros(0)]
        for block, port, shape in signals:
            method = "deriv" if port is None else "_guard_levels" if port == GUARDS else None
            values.append(
                np.ravel(self._call(block, method, t, states) if method else block.outport_value(port or 0))
            )
            if len(values[-1]) != math.prod(shape):
                raise FaultError(block, t, "its output has changed in size; keep it the same at all times")
        return np.concatenate(values)

    def tick(self, action: Action, t: float, tick: float, x: Array, held: Array) -> Array:
        states = self._evaluate(t, x, held)
        return np.concatenate(
            [np.ravel(self._call(block, action.method, tick, states)) for block in action.blocks]
        )

    def jump(self, block: Any, t: float, x: Array, held: Array) -> Array:
        return self._call(block, "_jumped", t, self._evaluate(t, x, held))

    def detect(self, t: float, x: Array, held: Array, since: float) -> Array:
        """Return the value of each zero-crossing detector, in a stretch of the run that began at `since`."""
        bdsim_events.prepare_detectors(self._simstate, self._model.diagram, held, since)
        try:
            return np.array([detector(t, x) for detector, _ in self.crossings])
        except BlockRuntimeError as error:
            raise raised(error.block, t, error.cause) from None

    def cross(self, which: Sequence[int], t: float, x: Array, held: Array) -> Array:
        """Let blocks react to their zero crossings, and return the state afterwards."""
        x = x.copy()
        states = self._evaluate(t, x, held)
        for index in which:
            bdsim_events.dispatch_crossing(*self.crossings[index], t, x, states, self._simstate)
        return x

    def _evaluate(self, t: float, x: Array, held: Array) -> dict[Any, Any]:
        states = self._model.states(x, held)
        try:
            self._diagram.evaluate(states, t, sinks=False)
        except BlockRuntimeError as error:
            raise raised(error.block, t, error.cause) from None
        return states

    def _call(self, block: Any, method: str, t: float, states: dict[Any, Any]) -> Any:
        try:
            return getattr(block, method)(t, block.inport_values, states[block])
        except Exception as error:
            raise raised(block, t, error) from None

    def _first_not_finite(self, t: float, rate: Array, held: Array) -> FaultError:
        for block in self._model.order:
            if not is_finite([block.outport_value(port) for port in range(block.nout)]):
                return not_finite(block, t, block.inport_values)
        rates = self._model.states(rate, held)
        return not_finite(next(block for block in self._model.continuous if not is_finite(rates[block])), t)


class Evaluator:
    """Computes traced values, and on the way runs in Python those untraced methods that they depend on."""

    def __init__(self, trace: Trace, values: Any) -> None:
        needed = trace.tape.variables_in(flatten(values))
        self._calls: list[Call] = []
        for call in reversed(trace.calls):
            if needed.intersection(range(call.results.start, call.results.stop)):
                self._calls.insert(0, call)
                needed |= trace.tape.variables_in(flatten([call.point.u, call.point.x]))
        self._model = trace.model
        self._x = slice(2, 2 + len(trace.x))
        self._held = slice(self._x.stop, self._x.stop + len(trace.held))
        arguments: list[Any] = [
            [call.point.u, [] if call.point.x is None else call.point.x] for call in self._calls
        ]
        bound = Traced(trace.tape, values, *arguments).bind()
        self._bound, self._run, self._values = bound, bound.run, bound.outputs[0]
        self.variables = bound.inputs[0]
        self._steps = list(zip(self._calls, arguments, bound.outputs[1:], strict=True))

    def __call__(self, t: float, x: Array, held: Array, tick: float | None = None) -> Array:
        """Return the values. `tick` is the time of a tick whose inputs are read at t, if that differs."""
        variables, tick = self.variables, t if tick is None else tick
        variables[0], variables[1], variables[self._x], variables[self._held] = t, tick, x, held
        for (block, method, _, results), like, given in self._steps:
            if t > 0 and type(block) is DeadTime and method == "output":  # it reads neither input nor state
                variables[results] = np.ravel(block.compute(t, None))
                continue
            self._run()
            inputs, state = unflatten(like, iter(given.tolist()))
            try:
                inputs = restore_types(block, inputs)
                time = tick if method in AT_TICKS else t
                answer = flatten(getattr(block, method)(time, inputs, state if block.hasstate else None))
                variables[results] = answer
            except Exception as error:
                raise raised(block, t, error) from None
            if not np.isfinite(variables[results]).all() and is_finite([inputs, state]):
                raise not_finite(block, t, inputs)
        self._run()
        return self._values.copy()


class TracedSystem:
    """CasADi evaluates the trace."""

    crossings = ()

    def __init__(self, trace: Trace) -> None:
        self._model, self._trace = trace.model, trace
        self._rate = Evaluator(trace, trace.rates)
        self._changes: dict[Any, Evaluator] = {}
        settled = settled_states(trace)
        self.settle = Evaluator(trace, settled) if settled else None

    @functools.cached_property
    def sparsity(self) -> Any:
        """Which rates depend on which states, or None if blocks in Python hide that."""
        trace = self._trace
        if trace.calls:
            return None
        with SYMBOLIC_LOCK:
            pattern = Traced(trace.tape, trace.rates).structure.function.jac_sparsity(0, 0)
            rows, columns = pattern.get_triplet()
        return csc_matrix((np.ones(len(rows)), (rows, columns)), pattern.shape)[:, 2 : 2 + len(trace.x)]

    def reader(self, signals: Sequence[Signal]) -> Reader:
        return Evaluator(self._trace, [self._trace.value(signal) for signal in signals])

    def tick(self, action: Action, t: float, tick: float, x: Array, held: Array) -> Array:
        if (key := (action.blocks[0], action.method)) not in self._changes:
            values = [self._trace.of(block, action.method) for block in action.blocks]
            self._changes[key] = Evaluator(self._trace, values)
        return self._changes[key](t, x, held, tick)

    def jump(self, block: Any, t: float, x: Array, held: Array) -> Array:
        if block not in self._changes:
            self._changes[block] = Evaluator(self._trace, self._trace.jumps[block])
        return self._changes[block](t, x, held)

    def rate(self, t: float, x: Array, held: Array) -> Array:
        rate = self._rate(t, x, held)
        if not np.isfinite(rate).all():
            raise find_fault(self._model, t, x, held) or not_finite(self._model.continuous[0], t)
        return rate
