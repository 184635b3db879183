"""A true delay, which reads its input's past from a buffer."""

from __future__ import annotations

import bisect
import math
import numbers
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Dynamic, describe
from ..core.settled import signal_shape
from ..tracing.symbols import UntraceableError
from .delays import Delay

MOST_HELD_VALUES = 10_000
"""The size of the buffer of one delay in a controller."""


class Past(Protocol):
    """A record of a signal."""

    def at(self, t: float) -> Any:
        """Return the signal at a time that has passed, or lies before the start."""


class DeadTime(Dynamic):
    """y(t) = u(t − `delay`), exactly: a step comes out as a step, on time. u is a number, a vector or a matrix.

    Before t = 0, u is `start`, for each entry of a vector of `n`, or else its first value. In a loop where that value
    would depend on itself, it is 0. No step of the solver is longer than the delay, so `Delay` is much faster for
    a short delay of a smooth signal.

    Wired to the plant, it counts as part of the plant, unless `is_plant` is False. Elsewhere `Controller` runs it, as
    a whole number of steps.

    Ports: u → y.
    """

    formula = r"$e^{-sD}$"
    _is_plant_only_beside_one = True

    def __init__(
        self,
        delay: float,
        *,
        start: ArrayLike | None = None,
        n: int | None = None,
        is_plant: bool = True,
        **options: Any,
    ) -> None:
        self.delay = arguments.number("delay", delay, positive=True)
        self.is_plant = bool(is_plant)
        self._shape = None if n is None else signal_shape(n)
        self.inputs, self.outputs = {"u": self._shape}, {"y": self._shape}
        self._level: Array | None = None
        self._past: Past | None = None
        self._begin = 0.0
        super().__init__(0.0, **options)  # the state is idle: bdsim lets only a block with one close a loop
        if start is not None:
            self._start_at(start)

    def _break_loop(self) -> None:
        """Start at 0, so that the first output does not need the first input."""
        self._start_at(0.0)

    def _read_from(self, past: Past, after: float) -> None:
        """Take the input at an earlier time from an engine's record, once the time `after` has passed."""
        self._past, self._begin = past, after

    def _before_start(self, first: Any) -> Any:
        """Return the input before t = 0, given its first value."""
        return first if self._level is None else self._level

    def _rational(self, shape: tuple[int, ...]) -> Delay:
        """Return the approximation with a finite state, for a signal of this shape."""
        if self._level is None and len(shape) < 2:
            return Delay(self.delay, n=shape[0] if shape else None)
        return Delay(self.delay, start=self._before_start(np.zeros(shape)))

    def _shift_register(self, shape: tuple[int, ...], dt: float) -> ShiftRegister:
        """Return the same delay for a signal of this shape that is held over steps of `dt`."""
        steps = math.ceil(self.delay / dt * (1 - 1e-9))
        if steps * math.prod(shape) > MOST_HELD_VALUES:
            raise ValueError(
                f"block {self.name!r} would hold {steps * math.prod(shape)} values at dt={dt:g}, and the limit is "
                f"{MOST_HELD_VALUES}; lengthen dt or shorten the delay"
            )
        return ShiftRegister(steps, dt, shape, self._level)

    def compute(self, t: float, idle: Any, u: Any = None) -> Any:
        if not isinstance(t, numbers.Real):
            raise UntraceableError("it reads the past of its input")
        return (
            self._before_start(u) if self._past is None or t <= self._begin else self._past.at(t - self.delay)
        )

    def derivative(self, t: float, idle: Any, u: Any) -> Any:
        if self._level is not None and np.shape(u) != self._level.shape and np.size(u) * self._level.size > 1:
            raise ValueError(
                f"it starts as {describe(self._level.shape)}, but its input is {describe(np.shape(u))}; "
                "give it a `start` of that shape"
            )
        if isinstance(t, numbers.Real):
            if self._past is None or (isinstance(self._past, _Glimpses) and t <= self._past.times[0]):
                self._past = _Glimpses(self._before_start(u))
            if isinstance(self._past, _Glimpses):
                self._past.note(t, u)
        return 0.0

    def _start_at(self, start: ArrayLike) -> None:
        self._level = arguments.array("start", start)
        if self._shape is not None:
            self._level = arguments.vector("start", self._level, *self._shape)
        self._feedthrough = False


class _Glimpses:
    """Straight lines through the points that a solver has tried. bdsim's runner tells a block nothing else."""

    def __init__(self, before: Any) -> None:
        self.times: list[float] = []
        self._values: list[Any] = []
        self._before = before

    def note(self, t: float, u: Any) -> None:
        kept = bisect.bisect_left(self.times, t)  # later points belong to a step that was refused
        self.times[kept:], self._values[kept:] = [t], [u]

    def at(self, t: float) -> Any:
        after = bisect.bisect_right(self.times, t)
        if after in (0, len(self.times)):
            return self._values[-1] if after else self._before
        (begin, end), (first, last) = self.times[after - 1 : after + 1], self._values[after - 1 : after + 1]
        return first + (last - first) * ((t - begin) / (end - begin))


class ShiftRegister(Dynamic):
    """yₖ = uₖ₋ₘ, with m = `steps`: a `DeadTime` in a controller. The state is the last m inputs, oldest first.

    Ports: u → y.
    """

    formula = r"$z^{-m}$"

    def __init__(self, steps: int, dt: float, shape: tuple[int, ...], start: Array | None) -> None:
        self.steps, self.sample_time = steps, dt
        self.inputs, self.outputs = {"u": shape}, {"y": shape}
        super().__init__(np.zeros((steps, *shape)) + (0.0 if start is None else start.reshape(shape)))
        if start is not None:
            self.initial, self._feedthrough = None, False

    def _filled(self, u: Any) -> Any:
        return u + np.zeros(self.state_shape)

    initial: Any = _filled

    def compute(self, t: float, past: Any, u: Any = None) -> Any:
        return past[0]

    def advance(self, t: float, past: Any, u: Any) -> Any:
        return np.concatenate([past[1:], np.reshape(u, (1, *np.shape(u)))])

    def derivative(self, t: float, past: Any, u: Any) -> Any:
        return (self.advance(t, past, u) - past) / self.sample_time
