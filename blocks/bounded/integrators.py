"""The integrator that holds the parameter θ."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Dynamic
from ..core.naming import by_name


class Integrator(Dynamic):
    """θ̇ = rate, θ(0) = `theta0`.

    With `bounds=(low, high)`, θᵢ stops at a bound and leaves it as soon as its rate turns inwards.

    Ports: rate (n,) → theta (n,).
    """

    formula = r"$\dfrac{1}{s}$"

    @by_name
    def __init__(self, theta0: ArrayLike = 0.0, *, bounds: Any = None, **options: Any) -> None:
        start = arguments.vector("theta0", theta0)
        self.bounds = None if bounds is None else arguments.bounds(bounds, start)
        self.declares = {"bounds": self.bounds}
        self.inputs, self.outputs = {"rate": start.shape}, {"theta": start.shape}
        super().__init__(start, **options)

    def compute(self, t: float, theta: Any) -> Any:
        return theta if self.bounds is None else np.clip(theta, *self.bounds)

    def derivative(self, t: float, theta: Any, rate: Any) -> Any:
        if self.bounds is None:
            return rate
        low, high = self.bounds
        return np.where(((theta <= low) & (rate < 0)) | ((theta >= high) & (rate > 0)), 0.0, rate)

    def advance(self, t: float, theta: Any, rate: Any) -> Any:
        return self.compute(t, theta + self.sample_time * rate)
