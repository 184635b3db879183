"""The block that holds θ, and keeps the scheme's promises."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from ..core.sampled import Sampled


class Actuator(Sampled):
    """θ ← θ + d / max(1, maxᵢ |dᵢ| / stepᵢ),  with d = clip(target, `bounds`) − θ and step = `max_rate` × `period`.

    θ goes straight for the target, and stands still if that is not finite. Whatever the other blocks do, no step is
    longer than allowed and none leaves the bounds.

    Ports: target (n,) → theta (n,).
    """

    formula = r"$|\Delta\theta|\leq\dot\theta_{\max}\Delta t$"

    @by_name
    def __init__(
        self, theta0: ArrayLike, max_rate: ArrayLike, period: float, *, bounds: Any = None, **options: Any
    ) -> None:
        start = arguments.vector("theta0", theta0)
        self.max_rate = arguments.vector("max_rate", max_rate, len(start), positive=True)
        self.bounds = None if bounds is None else arguments.bounds(bounds, start)
        self.declares = {"bounds": self.bounds, "max_rate": self.max_rate}
        self.inputs, self.outputs = {"target": start.shape}, {"theta": start.shape}
        super().__init__(start, period, **options)

    def update(self, t: float, theta: Any, target: Any) -> Any:
        target = np.where(np.all(np.isfinite(target)), target, theta)
        if self.bounds is not None:
            target = np.clip(target, *self.bounds)
        # A little is kept back, so that the step is within the limit after rounding too.
        step = self.max_rate * self.period
        step = np.maximum(step - 2 * np.finfo(float).eps * (np.abs(theta) + 2 * step), step / 4)
        steps = np.max(np.abs(target - theta) / step)
        moved = theta + (target - theta) / np.maximum(steps, 1.0)
        moved = np.clip(moved, np.minimum(theta, target), np.maximum(theta, target))
        return np.where(steps <= 1, target, moved)
