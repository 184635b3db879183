"""Filters that look ahead: they undo a lag, or take a slope."""

from __future__ import annotations

import math
from typing import Any

from ..core import arguments
from ..core.base import Dynamic


class Lead(Dynamic):
    """y = (τ s + 1) / (τ_f s + 1) u, with τ = `time_constant` and τ_f = `remainder` in seconds. It starts at rest.

    After a plant with a lag of τ it leaves a lag of τ_f, sampled or not. Fast noise grows τ / τ_f times.

    Ports: u → y.
    """

    inputs = {"u": ()}
    outputs = {"y": ()}
    formula = r"$\dfrac{\tau s+1}{\tau_f s+1}$"

    def __init__(self, time_constant: float, remainder: float, **options: Any) -> None:
        self.time_constant = arguments.number("time_constant", time_constant, positive=True)
        self.remainder = arguments.number("remainder", remainder, positive=True)
        super().__init__(0.0, **options)

    def initial(self, u: Any) -> Any:
        return u

    def compute(self, t: float, smooth: Any, u: Any) -> Any:
        dt = self.sample_time
        # Sampled, the zero cancels the plant's pole exactly, and the new pole has the mean delay τ_f.
        span = dt / -math.expm1(-dt / self.time_constant) if dt else self.time_constant
        return smooth + span * self.derivative(t, smooth, u)

    def derivative(self, t: float, smooth: Any, u: Any) -> Any:
        return (u - smooth) / (self.remainder + self.sample_time)

    def advance(self, t: float, smooth: Any, u: Any) -> Any:
        return smooth + self.sample_time * self.derivative(t, smooth, u)


class Differentiator(Dynamic):
    """y = ω_h s / (s + ω_h) u, with ω_h = `cutoff` in rad/s: the rate of u, below that frequency. It starts at rest.

    Ports: u → y.
    """

    inputs = {"u": ()}
    outputs = {"y": ()}
    formula = r"$\dfrac{\omega_h s}{s+\omega_h}$"

    def __init__(self, cutoff: float, **options: Any) -> None:
        self.cutoff = arguments.number("cutoff", cutoff, positive=True)
        super().__init__(0.0, **options)

    def initial(self, u: Any) -> Any:
        return u

    def compute(self, t: float, smooth: Any, u: Any) -> Any:
        return self.derivative(t, smooth, u)

    def derivative(self, t: float, smooth: Any, u: Any) -> Any:
        dt = self.sample_time
        return (-math.expm1(-self.cutoff * dt) / dt if dt else self.cutoff) * (u - smooth)

    def advance(self, t: float, smooth: Any, u: Any) -> Any:
        return smooth + self.sample_time * self.derivative(t, smooth, u)
