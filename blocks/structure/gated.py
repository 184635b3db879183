"""Blocks of a model that run only while further inputs, their gates, are 1."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from bdsim.block import Block
from scipy.linalg import expm

from ..core.arguments import Array
from ..core.base import Dynamic
from ..core.hybrid import Hybrid
from ..tracing.bdsim_rules import integrator_state, traceable
from ..tracing.functions import flatten
from ..tracing.hidden_state import runs_user_code
from ..tracing.inspection import private
from ..tracing.symbols import tape_of, wrap


class Gated:
    """Its methods replace those of a block's own class, and hand that class only the block's own inputs.

    own_inputs  how many those are
    gates       for each gate from the innermost on, its input and whether the state returns to its start while it is 0
    time_input  the input that tells the block the time, if its clock stops too
    """

    own_inputs: int
    gates: tuple[tuple[int, bool], ...] = ()
    time_input: int | None = None
    _x0: Array

    def _own_class(self) -> Any:
        return type(self).__bases__[0]

    def _own(self, method: str, t: Any, u: Sequence[Any], x: Any) -> Any:
        """Call a method of the block's own class."""
        plain: Any = object.__new__(self._own_class())
        vars(plain).update({name: value for name, value in vars(self).items() if not hasattr(Gated, name)})
        vars(plain).update(vars(self).get("_own_attributes", {}))
        if isinstance(self, Hybrid):  # without the signs of the guards, which a controller keeps behind x
            plain.nstates, x = self.state_size, x[: self.state_size]
        if self.time_input is not None and (method != "output" or x is None or vars(self)["_feedthrough"]):
            t = u[self.time_input]
        inputs = private(list(u[: self.own_inputs]))
        if tape_of([t, flatten(inputs), x]) is None or runs_user_code(plain):
            return getattr(plain, method)(t, inputs, x)
        return traceable(plain, method)(t, inputs, x)

    def _is_on(self, u: Sequence[Any]) -> Any:
        return math.prod(u[port] for port, _ in self.gates) > 0.5

    def _is_reset(self, u: Sequence[Any]) -> Any:
        """Say whether the outermost gate that is shut is one that resets. Those inside it stand still too."""
        share = 0.0
        for port, resets in self.gates:
            share = u[port] * share + (1 - u[port]) * float(resets)
        return share > 0.5

    def _while_off(self, u: Sequence[Any], x: Any) -> Any:
        return np.where(self._is_reset(u), self._x0[: len(x)], x)

    def output(self, t: Any, u: Sequence[Any], x: Any) -> Any:
        if x is not None:
            return self._own("output", t, u, x)
        # A subsystem is often switched off where its equations have no value, as ahead of a division by zero.
        is_on = self._is_on(u)
        try:
            outputs = self._own("output", t, u, x)
        except (ArithmeticError, ValueError):
            if tape_of([t, flatten(list(u))]) is not None or is_on:
                raise
            return [
                np.zeros_like(value)[()]
                for value in vars(self)["_output_values"] or [0.0] * vars(self)["nout"]
            ]
        return [_finite_unless(is_on, value) for value in outputs]

    def first_state(self, u: Sequence[Any]) -> Any:
        return self._own_class().first_state(self, u[: self.own_inputs])

    def deriv(self, t: Any, u: Sequence[Any], x: Any) -> Any:
        return self._padded(np.where(self._is_on(u), self._own("deriv", t, u, x), 0.0), x)

    def next_state(self, t: Any, u: Sequence[Any], x: Any) -> Any:
        moved = self._own("next_state", t, u, x)
        return self._padded(np.where(self._is_on(u), moved, x[: len(moved)]), x)

    def next(self, t: Any, u: Sequence[Any], x: Any) -> Any:
        return np.where(self._is_on(u), np.ravel(self._own("next", t, u, x)), self._while_off(u, x))

    def _emitted(self, t: Any, u: Sequence[Any], x: Any) -> Any:
        return self._own("_emitted", t, u, x)

    def _guard_levels(self, t: Any, u: Sequence[Any], x: Any) -> Any:
        levels = self._own("_guard_levels", t, u, x) if self._has_own_jumps() else np.zeros(0)
        # Such a guard is a state of affairs, to be seen to on waking.
        if getattr(self, "fires_at_start", False):
            levels = np.where(self._is_on(u), levels, -1.0)
        size = vars(self)["state_size"]
        is_fresh = np.all(x[:size] == self._x0[:size])
        to_reset = np.where(self._is_reset(u) & ~is_fresh, 1.0, -1.0)
        return wrap(np.array([*flatten(levels), *flatten(to_reset)]))

    def _jumped(self, t: Any, u: Sequence[Any], x: Any) -> Any:
        state = x[: vars(self)["state_size"]]
        own = self._own("_jumped", t, u, x) if self._has_own_jumps() else state
        return self._padded(np.where(self._is_on(u), own, self._while_off(u, state)), x)

    def _has_own_jumps(self) -> bool:
        return issubclass(self._own_class(), Hybrid)

    def _fitted_start(self, u: Sequence[Any], x: Array) -> Array:
        fit = getattr(self._own_class(), "_fitted_start", None)
        if not isinstance(self, Hybrid):
            return x if fit is None else fit(self, u[: self.own_inputs], x)
        self._x0 = x.copy()  # it may have followed from the first input
        return (fit or Hybrid._fitted_start)(self, u, x)

    @staticmethod
    def _padded(values: Any, x: Any) -> Any:
        return wrap(np.concatenate([values, np.zeros(len(x) - len(values))]))


def _finite_unless(is_on: Any, value: Any) -> Any:
    if tape_of([value]) is None and np.asarray(value).dtype.kind != "f":
        return value
    chosen = np.where(is_on | ((value < np.inf) & (value > -np.inf)), value, 0.0)
    return chosen[()] if isinstance(chosen, np.ndarray) else chosen


def add_gate(block: Any, port: int, resets: bool, time_input: int | None) -> None:
    """Make a block of a model heed one more gate. It keeps its name, and remains an instance of its class."""
    own: Any = block._own_class() if isinstance(block, Gated) else type(block)
    if not isinstance(block, Gated):
        vars(block)["own_inputs"] = port
    if time_input is not None:
        if block.nstates and not block.feedthrough and _shows_time(block):
            vars(block).update(_feedthrough=True, _own_attributes={"_feedthrough": False})
        vars(block)["time_input"] = time_input
    must_jump = isinstance(block, Hybrid) or (resets and block.nstates > 0)
    if must_jump and not isinstance(block, Hybrid):
        block.state_size = block.nstates
    object.__setattr__(block, "__class__", _gated_class(own, bool(must_jump)))
    vars(block)["gates"] = (*block.gates, (port, resets))


@functools.lru_cache(maxsize=256)
def _gated_class(own: Any, must_jump: bool) -> Any:
    # Python lets an object change to a class only if the old class is its first base, so the methods are copied.
    bases = (own, Gated, Hybrid) if must_jump and not issubclass(own, Hybrid) else (own, Gated)
    methods = {name: method for name, method in vars(Gated).items() if callable(method)}
    metaclass: Any = type(own)
    return metaclass(
        own.__name__, bases, {**methods, "__module__": own.__module__, "_blockclass": own._blockclass}
    )


def _shows_time(block: Any) -> bool:
    """Say whether the output of a block without feedthrough depends on the time."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        now, later = (flatten(block.output(t, [], block.x0 + 0.37)) for t in (0.0, 0.7731))
        return bool(now != later)
    return True


class Adopted(Dynamic):
    """One of bdsim's continuous blocks as one of ours, so that it can jump, and needs none of bdsim's events."""

    def __init__(self, block: Any, inputs: list[str], outputs: list[str]) -> None:
        self.block, self.inputs, self.outputs = block, inputs, outputs
        self.users_code = users_code(block)
        super().__init__(block.x0)
        self._feedthrough = bool(block.feedthrough)

    def output(self, t: float, u: Sequence[Any], x: Any) -> Any:
        return self._method("output")(t, u, x)

    def derivative(self, t: float, x: Any, *u: Any) -> Any:
        return self._method("deriv")(t, list(u), x)

    def advance(self, t: float, x: Any, *u: Any) -> Any:
        rate, n, dt = np.ravel(self.derivative(t, x, *u)), len(x), self.sample_time
        if hasattr(self.block, "A"):  # exact for an input held over the step
            return x + expm(np.block([[self.block.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n, n:] @ rate
        return (
            integrator_state(self.block, u, x + dt * rate) if hasattr(self.block, "enable") else x + dt * rate
        )

    def _method(self, name: str) -> Any:
        return getattr(self.block, name) if self.users_code else traceable(self.block, name)


def users_code(block: Block) -> list[Any]:
    """Return what a block that runs another must hold, to be checked as a user's code if that one is."""
    return [block.output] if runs_user_code(block) else []
