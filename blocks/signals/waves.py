"""The shapes of a probe, as short Fourier series: smooth for the solver, and free of aliases when sampled."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from ..core import arguments
from ..core.arguments import Array

SHAPES = ("sine", "square", "triangle")
HIGHEST_HARMONIC = 15


class Wave(NamedTuple):
    """w(ψ) = Σ weightₖ sin kψ. Its mean square is ½, as a sine's is, and `peak` is its largest value."""

    orders: Array
    weights: Array
    peak: float

    def value(self, psi: Any) -> Any:
        """Return w(ψ) for a vector ψ."""
        if len(self.orders) == 1:
            return np.sin(psi)
        return np.clip(np.sin(np.outer(psi, self.orders)) @ self.weights, -self.peak, self.peak)

    def slope(self, psi: Any) -> Any:
        """Return dw/dψ."""
        return np.cos(np.outer(psi, self.orders)) @ (self.weights * self.orders)

    def integral(self, psi: Any, step: Array) -> Any:
        """Return the zero-mean integral of w over ψ, as forward Euler forms it when ψ advances by `step`."""
        weights = self.weights / self.orders / np.sinc(np.outer(step, self.orders) / (2 * np.pi))
        return -np.sum(np.cos(np.outer(psi - step / 2, self.orders)) * weights, axis=1)

    def swing(self, step: Array) -> Array:
        """Return the largest value of `integral`, which it takes where w changes sign."""
        return self.integral(np.pi + step / 2, step)


def checked_shape(probe: str) -> str:
    """Return the name of a probe's shape."""
    if not isinstance(probe, str) or probe not in SHAPES:
        raise ValueError(
            f"probe={arguments.show(probe)} is unknown; use 'sine', 'square' or 'triangle', or in classic 'stochastic'"
        )
    return probe


def wave(probe: str, omega: Array, sample_time: float = 0.0) -> Wave:
    """Return a shape, without the harmonics that this sample time would alias."""
    if probe == "sine":
        return _series(probe, 1)
    below_nyquist = 0.9 * np.pi / (omega.max() * sample_time) if sample_time else np.inf
    return _series(probe, int(np.clip(below_nyquist, 1, HIGHEST_HARMONIC)))


@functools.cache
def _series(probe: str, highest: int) -> Wave:
    orders = np.arange(1.0, highest + 1, 2)
    if probe == "square":
        weights = np.sinc(orders / (orders[-1] + 2)) / orders  # Lanczos's factors flatten the overshoot
    else:
        weights = (-1.0) ** (orders // 2) / orders**2
    weights /= np.linalg.norm(weights)
    quarter_period = np.linspace(0, np.pi / 2, 4097)
    return Wave(orders, weights, float(np.max(np.sin(np.outer(quarter_period, orders)) @ weights)))
