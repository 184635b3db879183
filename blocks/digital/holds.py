"""The sampler and the delay of one sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arguments import Array
from ..core.base import describe
from ..core.discrete import Discrete


class SampleHold(Discrete):
    """y(t) = u[k], from the tick at `offset` + k `period` until the next: a sampler and a zero-order hold.

    u is a number, a vector or a matrix. Before the first tick, y is 0.

    Ports: u → y.
    """

    formula = r"$\mathrm{ZOH}$"

    def __init__(self, period: float, *, offset: float = 0.0, **options: Any) -> None:
        super().__init__((), period, offset=offset, **options)

    def compute(self, t: float, x: Any, u: Any) -> Any:
        return u


class UnitDelay(Discrete):
    """y[k] = u[k − 1],  y[0] = `x0`.

    A number as `x0` stands for each entry of u, except in a loop that nothing else gives a size.

    Ports: u → y.
    """

    formula = r"$z^{-1}$"

    def __init__(self, period: float, x0: ArrayLike = 0, *, offset: float = 0.0, **options: Any) -> None:
        super().__init__(x0, period, offset=offset, **options)
        # Only so that its input is there at the start, to give its size.
        self._feedthrough = not self.state_shape

    def _break_loop(self) -> None:
        self._feedthrough = False

    def _fitted_start(self, u: Sequence[Any], x: Array) -> Array:
        if self._feedthrough and len(x) == 1 and np.size(u[0]) > 1:
            self.state_shape, self.state_size = np.shape(u[0]), np.size(u[0])
            self._held_shapes, x = [], np.full(self.state_size, x[0])
        return super()._fitted_start(u, x)

    def update(self, t: float, x: Any, u: Any) -> Any:
        if np.size(u) != self.state_size:
            raise ValueError(
                f"it starts as {describe(self.state_shape)}, but its input is {describe(np.shape(u))}; "
                f"pass x0=np.zeros({np.shape(u)})"
            )
        return u
