"""The class that digital blocks are written on."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..tracing.functions import flatten
from ..tracing.symbols import wrap
from . import arguments
from .arguments import Array
from .base import describe
from .own_runner import refuse_bdsim_runner
from .sampled import Clocked


class Discrete(Clocked):
    """y[k] = compute(x[k], u[k]),  x[k + 1] = update(x[k], u[k]),  at t = `offset` + k `period` from k = 0.

    Subclass it and write, in plain NumPy:

    update(self, t, x, *inputs)  x[k + 1]. A block with x0=() has no state, and needs none
    compute(self, t, x)          y[k], by default x[k], which is held until the next tick. Add the inputs to its
                                 arguments only if it reads them: that declares direct feedthrough.
    initial(self, *inputs)       optional: x[0] from the inputs at t = 0, in place of `x0`

    u[k] is the input after whatever jumps at that instant. Blocks that tick together run in wiring order, so a chain
    of them adds no delay. Before its first tick, a block with feedthrough gives 0, and another its y[0].
    """

    # The flat state that the engines see is x, and then the held outputs.
    initial: Any = None
    _event_methods = ("_emitted",)

    def __init__(
        self, x0: ArrayLike = 0.0, period: float | None = None, *, offset: float = 0.0, **options: Any
    ) -> None:
        self.offset = arguments.number("offset", offset, nonnegative=True)
        self._held_shapes: list[tuple[int, ...]] = []
        start = np.zeros(0) if np.size(x0) == 0 else arguments.array("x0", x0)
        self.state_size = start.size
        self._init_clocked(start if start.size else 0.0, period, self.offset, **options)
        self.state_shape, self.reads_input = start.shape, self._feedthrough
        if start.size and type(self).update is Discrete.update:
            raise TypeError(
                f"{type(self).__name__} lacks its equation; add `def update(self, t, x, {', '.join(self.inputs)})`, "
                "or pass x0=() if it has no state"
            )

    def _same_state(self, t: float, x: Any, *inputs: Any) -> Any:
        return x

    update: Any = _same_state

    def start_safe(self, simstate: Any) -> None:
        refuse_bdsim_runner(self, simstate, "ticks at t = 0, and in wiring order")
        super().start_safe(simstate)

    def _equations(self, t: float, u: Sequence[Any], x: Any) -> tuple[Any, list[Any]]:
        """Return the flat x[k + 1] and the outputs y[k], for the flat x[k]."""
        outputs = self._computed(t, u, x)
        state = self.update(self._tick_time(t), self._shaped(x), *self._take(u))
        return self._flat_update(state, self.state_size), outputs

    def output(self, t: float, u: Sequence[Any], x: Any) -> list[Any]:
        if not self._is_fitted_to(x):
            return self._computed(t, u, x[: self.state_size])
        outputs, end = [], self.state_size
        for shape in self._held_shapes:
            begin, end = end, end + math.prod(shape)
            outputs.append(np.array(x[begin:end], subok=True).reshape(shape) if shape else x[begin])
        return outputs

    def next(self, t: float, u: Sequence[Any], x: Any) -> Any:
        state, outputs = self._equations(t, u, x[: self.state_size])
        return wrap(np.concatenate([state, self._to_hold(outputs)])) if self._is_fitted_to(x) else x

    def _emitted(self, t: float, u: Sequence[Any], x: Any) -> Any:
        """Return the flat outputs at a tick, which a block without feedthrough gives before its input is known."""
        return self._to_hold(self._computed(t, u, x[: self.state_size]))

    def first_state(self, u: Sequence[Any]) -> Any:
        """Return the flat state for a start from these inputs, by `initial`."""
        first = self._flat_update(self.initial(*self._take(u)), self.state_size, "initial")
        return wrap(np.concatenate([first, self._to_hold(self._computed(0.0, u, first))]))

    def _restarted(self, t: float, u: Sequence[Any], x: Any) -> Any:
        return wrap(np.concatenate([self.first_state(u)[: self.state_size], x[self.state_size :]]))

    def _is_fitted_to(self, x: Any) -> bool:
        return bool(self._held_shapes) and len(x) == self.ndstates

    def _fitted_start(self, u: Sequence[Any], x: Array) -> Array:
        """Return the flat state at the start. Only the inputs tell the size of the outputs that it holds."""
        if self._is_fitted_to(x) and self.initial is None:
            return x
        first = (x if self.initial is None else self.first_state(u))[: self.state_size]
        outputs = self._computed(0.0, u, first)
        self._held_shapes = [np.shape(value) for value in outputs]
        held = self._to_hold(outputs)
        start = np.concatenate([first, np.zeros(len(held)) if self.offset and self.reads_input else held])
        self._x0, self.ndstates = start.copy(), len(start)
        return start

    def _computed(self, t: float, u: Sequence[Any], x: Any) -> list[Any]:
        inputs = self._take(u) if self.reads_input else ()
        return self._give(self.compute(self._tick_time(t), self._shaped(x), *inputs))

    def _to_hold(self, outputs: list[Any]) -> Any:
        for value, shape in zip(outputs, self._held_shapes, strict=False):
            if np.size(value) != math.prod(shape):
                raise ValueError(
                    f"its output was {describe(shape)} and is now {describe(np.shape(value))}; keep it the same"
                )
        return wrap(np.array(flatten(outputs)))

    def _tick_time(self, t: Any) -> Any:
        """Return the time of the tick as a person would write it: 0.9, where 3 × 0.3 gives 0.8999999999999999."""
        first, step = (0.0, self.sample_time) if self.sample_time else (self.offset, self.period)
        whole_first, whole_step, unit = _in_whole_numbers(first, step)
        return (whole_first + whole_step * np.floor((t - first) / step + 0.5)) / unit


@functools.lru_cache(maxsize=256)
def _in_whole_numbers(*times: float) -> tuple[float, ...]:
    """Return times as whole numerators, and last their denominator. It is 1 if they are no short decimals."""
    decimals = [Fraction(repr(time)) for time in times]
    unit = math.lcm(*(decimal.denominator for decimal in decimals))
    return (*times, 1.0) if unit > 10**9 else (*(float(decimal * unit) for decimal in decimals), float(unit))
