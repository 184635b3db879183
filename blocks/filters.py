"""Linear filters."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import arguments
from .base import Dynamic


class Washout(Dynamic):
    """J_h = J − η,  η̇ = ω_h (J − η),  η(0) = J(0), with ω_h = `cutoff` in rad/s.

    A high-pass filter. It starts at its first input, so a constant offset in J never gets through.

    Ports: J → J_h.
    """

    inputs = {"J": ()}
    outputs = {"J_h": ()}
    formula = r"$\dfrac{s}{s+\omega_h}$"

    def __init__(self, cutoff: float, **options: Any) -> None:
        self.cutoff = arguments.number("cutoff", cutoff, positive=True)
        super().__init__(0.0, **options)

    def initial(self, cost: Any) -> Any:
        return cost

    def compute(self, t: float, mean: Any, cost: Any) -> Any:
        return cost - mean

    def derivative(self, t: float, mean: Any, cost: Any) -> Any:
        return self.cutoff * (cost - mean)

    def advance(self, t: float, mean: Any, cost: Any) -> Any:
        return mean - np.expm1(-self.cutoff * self.sample_time) * (cost - mean)
