"""A linear system in discrete time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.discrete import Discrete
from ..linear.realization import first_state, for_vector, state_space


class DiscreteSystem(Discrete):
    """x[k + 1] = A x[k] + B u[k],  y[k] = C x[k] + D u[k],  from x[0] = `x0`.

    `system` is a discrete system of python-control or scipy.signal, which brings its own `period`. Or it is
    (A, B, C, D), or (numerator, denominator) in falling powers of z. With `n`, a system with one input and output
    acts on each entry of a vector. If D is 0, the block may close a loop.

    Ports: u → y.
    """

    formula = r"$G(z)$"

    def __init__(
        self,
        system: Any,
        period: float | None = None,
        *,
        offset: float = 0.0,
        x0: ArrayLike = 0,
        n: int | None = None,
        **options: Any,
    ) -> None:
        matrices = state_space(system)
        if hasattr(system, "dt"):
            period = _period(system.dt, period)
            if type(self).__init__ is DiscreteSystem.__init__:  # as numbers, which a file can hold
                kept = {
                    key: value for key, value in self.built_with[1].items() if key not in ("system", "period")
                }
                self.built_with = (matrices, period), kept
        self.A, self.B, self.C, self.D = for_vector(matrices, n)
        self.inputs, self.outputs = (
            {"u": self.D.shape[1:]},
            {"y": self.D.shape[:1] if len(self.D) > 1 else ()},
        )
        super().__init__(first_state(x0, len(self.A)), period, offset=offset, **options)
        self.reads_input = self._feedthrough = bool(self.D.any())

    def compute(self, t: float, x: Any, u: Any = None) -> Any:
        free = self.C @ x if self.state_size else np.zeros(len(self.D))
        return free + self.D @ u if self.reads_input else free

    def update(self, t: float, x: Any, u: Any) -> Any:
        return self.A @ x + self.B @ u if self.state_size else x


def _period(own: Any, given: float | None) -> float | None:
    if own is True:  # discrete, with no period stated
        return given
    if not own:
        raise ValueError(
            "system is continuous; pass it to LinearSystem, or sample it first, as with control.c2d(system, period)"
        )
    if given is not None and not math.isclose(arguments.number("period", given), own):
        raise ValueError(f"period={given:g}, but the system has its own, dt={own:g}; leave period out")
    return float(own)
