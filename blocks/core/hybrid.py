"""The class that blocks whose state jumps are written on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..tracing.symbols import wrap
from .arguments import Array
from .base import Dynamic
from .own_runner import refuse_bdsim_runner


class Hybrid(Dynamic):
    """A `Dynamic` block whose state also jumps: when a guard rises through zero, x becomes `jump`.

    Subclass it and write, in plain NumPy:

    guard(self, t, x, *inputs)       a number, or a vector with an entry for each cause of a jump
    jump(self, t, x, *inputs)        the new x. The guard that has fired is then at or above zero
    derivative(self, t, x, *inputs)  dx/dt between jumps, by default 0

    A guard fires when it reaches zero from below, or rises from zero. One that starts above zero, or that its jump
    leaves there, must come down first. With `fires_at_start = True` it need not: it fires at once.
    """

    guard: Any
    jump: Any
    fires_at_start = False
    # In a simulation, `jump` then gets the inputs from before the instant, as a latch needs.
    _jumps_from_before = False
    _event_methods = ("_guard_levels", "_jumped")

    def __init__(self, x0: ArrayLike = 0.0, **options: Any) -> None:
        self._require("guard", "t", "x")
        self._require("jump", "t", "x")
        super().__init__(x0, **options)
        self.state_size = self.nstates

    def _at_rest(self, t: float, x: Any, *inputs: Any) -> Any:
        return np.zeros(self.state_shape)

    derivative: Any = _at_rest

    def _euler_step(self, t: float, x: Any, *inputs: Any) -> Any:
        """Go a hair further than the step, or rounding would make a timer fire one step late."""
        return x + self.sample_time * (1 + 1e-12) * np.reshape(
            self.derivative(t, x, *inputs), self.state_shape
        )

    advance: Any = _euler_step

    def start_safe(self, simstate: Any) -> None:
        refuse_bdsim_runner(self, simstate, "jumps when a guard rises through zero")
        super().start_safe(simstate)

    def _guard_levels(self, t: float, u: Sequence[Any], x: Any) -> Any:
        """Return the guards as a flat array."""
        levels = self.guard(t, self._shaped(x), *self._take(u))
        flat = wrap(np.ravel(np.hstack(levels) if isinstance(levels, list | tuple) and levels else levels))
        if levels is None or not flat.size or flat.dtype.kind == "b":
            raise TypeError(
                "guard must return a number, or a vector, that rises through zero at the jump; "
                "write u - limit in place of u > limit"
            )
        return 1.0 * flat

    def _jumped(self, t: float, u: Sequence[Any], x: Any) -> Any:
        """Return the flat state after a jump."""
        state = self.jump(t, self._shaped(x), *self._take(u))
        if state is None:
            raise TypeError("jump gives None; return the new state")
        return 1.0 * self._flat(state, "jump")

    # A controller keeps nothing but states, so there the flat state goes on with the last sign of each guard.

    def _fitted_start(self, u: Sequence[Any], x: Array) -> Array:
        self._jumped(0.0, u, x)
        self.guard_count = len(self._guard_levels(0.0, u, x))
        if not self.sample_time:
            return x
        signs = np.full(self.guard_count, -1.0 if self.fires_at_start else 1.0)
        self._x0 = np.concatenate([x[: self.state_size], signs])
        self.nstates = len(self._x0)
        return self._x0.copy()

    def _shaped(self, x: Any) -> Any:
        return super()._shaped(x[: self.state_size])

    def _flat(self, value: Any, method: str) -> Any:
        flat = np.asanyarray(value).ravel()
        if flat.size == self.state_size < self.nstates:
            flat = wrap(np.concatenate([flat, np.zeros(self.nstates - self.state_size)]))
        return super()._flat(flat, method)
