"""Derivatives by forward differences, for code that may not be traceable."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...blocks.core.arguments import Array


def jacobian(
    function: Callable[[Array], Array], point: Array, relative: float = 1e-6, absolute: float = 1e-7
) -> Array:
    """Return the derivative of a vector function. Each entry of `point` is nudged by relative × |entry| + absolute."""
    here = function(point)
    nudges = np.diag(relative * np.abs(point) + absolute)
    return np.array([(function(point + nudge) - here) / nudge.sum() for nudge in nudges]).T


def state_matrix(rate: Callable[[Array], Array], x: Array) -> Array:
    """Return A in ẋ ≈ A x about this state."""
    return jacobian(rate, x, 1e-7, 1e-10)


def fastest_decay(matrix: Array) -> float:
    """Return the rate of the fastest stable mode of ẋ = A x."""
    return float(-np.linalg.eigvals(matrix).real.min())
