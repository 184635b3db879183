"""Linear filters."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Dynamic
from ..core.settled import Settled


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
        # Sampled, η would otherwise raise the gain at the probes by ω_h dt / 2.
        return (cost - mean) * (1 + np.expm1(-self.cutoff * self.sample_time) / 2)

    def derivative(self, t: float, mean: Any, cost: Any) -> Any:
        return self.cutoff * (cost - mean)

    def advance(self, t: float, mean: Any, cost: Any) -> Any:
        return mean - np.expm1(-self.cutoff * self.sample_time) * (cost - mean)


class LowPass(Settled):
    """ẏ = ω_l (u − y), with ω_l = `cutoff` in rad/s. y starts at `start`, or else at the first input.

    It filters a number, a vector of `n`, or any signal in the shape of `start`.

    Ports: u → y.
    """

    formula = r"$\dfrac{\omega_l}{s+\omega_l}$"

    def __init__(
        self, cutoff: float, *, n: int | None = None, start: ArrayLike | None = None, **options: Any
    ) -> None:
        self.cutoff = arguments.number("cutoff", cutoff, positive=True)
        super().__init__(n, start, **options)

    def at_rest(self, u: Any) -> Any:
        return u

    def compute(self, t: float, y: Any, u: Any = None) -> Any:
        return y

    def derivative(self, t: float, y: Any, u: Any) -> Any:
        return self.cutoff * (u - y)

    def advance(self, t: float, y: Any, u: Any) -> Any:
        return y - np.expm1(-self.cutoff * self.sample_time) * (u - y)
