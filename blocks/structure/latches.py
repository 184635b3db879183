"""What a model puts into an enabled or a triggered subsystem, to hold its outputs and to tick at its edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arguments import Array
from ..core.base import describe
from ..core.discrete import Discrete
from ..core.hybrid import Hybrid
from .control_ports import EDGES
from .gated import users_code


class _Sized(Hybrid):
    """A block whose flat state is as long as its first inputs demand, and ends with one entry of its own."""

    def _first_values(self, u: Sequence[Any]) -> Array:
        raise NotImplementedError

    def _fitted_start(self, u: Sequence[Any], x: Array) -> Array:
        self._x0 = np.append(self._first_values(u), 0.0)
        self.state_shape, self.state_size, self.nstates = self._x0.shape, len(self._x0), len(self._x0)
        return super()._fitted_start(u, self._x0.copy())


class _Latch(_Sized):
    inputs = ("u", "control")

    def __init__(self, y0: Array) -> None:
        self._y0 = y0
        super().__init__(np.append(y0, 0.0))

    def _first_values(self, u: Sequence[Any]) -> Array:
        if self._y0.size != np.size(u[0]) and (self._y0.size > 1 or not self._feedthrough):
            raise ValueError(
                f"y0 is {describe(self._y0.shape)}, but that output of the subsystem is {describe(np.shape(u[0]))}; "
                "give y0 as a list with an entry of the right shape for each output"
            )
        self._y0 = self._y0 + np.zeros(np.shape(u[0]))
        return self._y0.ravel()

    def _held(self, x: Any) -> Any:
        return np.reshape(x[:-1], self._y0.shape)


class EnabledOutput(_Latch):
    """y = u while the control is 1. Otherwise it is the last such u, or `y0` at first and unless it `holds`."""

    _jumps_from_before = fires_at_start = True

    def __init__(self, y0: Array, holds: bool) -> None:
        self.holds = holds
        super().__init__(y0)

    # In a simulation the last entry is 1 until u has been noted, so that no other guard sees an older value meanwhile.
    # A controller cannot look back, so there it asks for u to be noted after each step.

    def compute(self, t: float, x: Any, u: Any, on: Any) -> Any:
        return np.where((on if self.sample_time else on + x[-1]) > 0.5, u, self._held(x))

    def guard(self, t: float, x: Any, u: Any, on: Any) -> Any:
        if not self.holds:
            return -1.0
        return x[-1] - 0.5 if self.sample_time else (on - x[-1]) ** 2 - 0.5

    def jump(self, t: float, x: Any, u: Any, on: Any) -> Any:
        if self.sample_time:
            return np.hstack([np.ravel(self.compute(t, x, u, on)), 0.0])
        return np.hstack([np.ravel(np.where(x[-1] > 0.5, u, self._held(x))), 1.0 - x[-1]])

    def advance(self, t: float, x: Any, u: Any, on: Any) -> Any:
        return np.hstack([x[:-1], 1.0])


class TriggeredOutput(_Latch):
    """y = u at the last edge of the control, or `y0` before the first."""

    def __init__(self, y0: Array, edge: str) -> None:
        self._signs = np.array(EDGES[edge])
        super().__init__(y0)
        self._feedthrough = not y0.ndim  # only so that its input is there at the start, to give its size

    def _break_loop(self) -> None:
        self._feedthrough = False

    def compute(self, t: float, x: Any, *inputs: Any) -> Any:
        return self._held(x)

    def guard(self, t: float, x: Any, u: Any, level: Any) -> Any:
        return self._signs * level

    def jump(self, t: float, x: Any, u: Any, level: Any) -> Any:
        return np.hstack([np.ravel(u), 0.0])


class Triggered(_Sized):
    """A digital block that ticks at the edges of one more input. Its output is what it would give at a tick now."""

    def __init__(self, block: Discrete, edge: str, inputs: list[str], outputs: list[str]) -> None:
        self.block, self.users_code, self._signs = block, users_code(block), np.array(EDGES[edge])
        self.inputs, self.outputs = [*inputs, "its trigger"], outputs
        block.sample_time = block.period  # or it would round the time to one of its own ticks
        super().__init__(np.append(block.x0[: block.state_size], 0.0))
        self._feedthrough = block.feedthrough

    def _break_loop(self) -> None:
        if hasattr(self.block, "_break_loop"):
            self.block._break_loop()
        self._feedthrough = self.block.feedthrough

    def _first_values(self, u: Sequence[Any]) -> Array:
        return self.block._fitted_start(u[: self.block.nin], self.block.x0)[: self.block.state_size]

    def compute(self, t: float, x: Any, *u: Any) -> Any:
        outputs = self.block._computed(t, u[:-1], x[:-1])
        return outputs if self.nout > 1 else outputs[0]

    def guard(self, t: float, x: Any, *u: Any) -> Any:
        return self._signs * u[-1]

    def jump(self, t: float, x: Any, *u: Any) -> Any:
        return np.hstack([self.block._equations(t, u[:-1], x[:-1])[0], 0.0])
