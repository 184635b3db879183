"""Which θ a reading of a slow or late plant comes from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core import arguments
from .buses import Buses, Fields
from .stage import Stage

# A longer delay keeps one θ in every few samples, and joins them by straight lines.
_MOST_KNOTS = 32


class PlantLag(Stage):
    """μ ← μ + a (u − μ),  Σ ← (1 − a)(Σ + a (u − μ)(u − μ)ᵀ),  with u = θ(t − `delay`) and a = 1 − exp(−`period` / τ).

    A reading that lags by τ = `time_constant` is a weighted mean of past costs. On a quadratic map that is the cost
    at μ plus ½ tr(H Σ), so the fit needs no settled plant. What the plant held before the start dies away as
    `transient`, which is the step response's distance from 1.

    Ports: theta (n,) → seen (bus).
    """

    formula = r"$\dfrac{e^{-sT}}{1+\tau s}$"

    def __init__(
        self, n: int, period: float, *, time_constant: float = 0.0, delay: float = 0.0, **options: Any
    ) -> None:
        buses = Buses(n)
        period = arguments.number("period", period, positive=True)
        self.time_constant = arguments.number("time_constant", time_constant, nonnegative=True)
        self.delay = arguments.number("delay", delay, nonnegative=True)
        self._share = -math.expm1(-period / self.time_constant) if self.time_constant else 1.0
        # The reading at a tick still comes from the θ that was applied `_late` samples before this one.
        self._late = math.floor(self.delay / period + 1e-9)
        self._every = max(1, math.ceil(self._late / _MOST_KNOTS))
        knots = math.ceil(self._late / self._every) + 2 if self._late else 0
        start = {"age": 0.0, "point": np.zeros(n), "blur": np.zeros((n, n)), "transient": 1.0}
        start |= {"phase": 0.0, "knots": np.zeros((knots, n))} if knots else {}
        super().__init__(period, {"theta": (n,)}, {"seen": buses.seen}, start, **options)

    def step(self, x: Fields, theta: Any) -> dict[str, Any]:
        share, is_first = self._share, x.age == 0
        late = self._delayed(x, theta, is_first) if self._late else theta
        x.set(x.age >= self._late, transient=(1 - share) * x.transient)
        x.set(age=np.minimum(x.age + 1, self._late + 1))
        if not self.time_constant:
            x.set(point=late)
            return {"applied": theta, "point": late, "transient": x.transient}
        x.set(is_first, point=theta)
        gap = late - x.point
        x.set(point=x.point + share * gap, blur=(1 - share) * (x.blur + share * np.outer(gap, gap)))
        return {"applied": theta, "point": x.point, "blur": x.blur, "transient": x.transient}

    def _delayed(self, x: Fields, theta: Any, is_first: Any) -> Any:
        x.set(is_first, knots=theta)
        x.set(x.phase == 0, knots=np.concatenate([theta[None], x.knots[:-1]]))
        ages = x.phase + self._every * np.arange(len(x.knots))
        x.set(phase=np.fmod(x.phase + 1, self._every))
        if self._every == 1:
            return x.knots[self._late]
        return np.maximum(1 - np.abs(ages - self._late) / self._every, 0.0) @ x.knots
