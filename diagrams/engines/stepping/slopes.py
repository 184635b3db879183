"""Derivatives by forward differences, for code that may not be traceable."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....blocks.core.arguments import Array

_KRYLOV_SIZE = 24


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


def fastest_decay_at(rate: Callable[[Array], Array], x: Array) -> float:
    """Return the rate of the fastest stable mode about this state, or NaN. With many states, Arnoldi's estimate."""
    matrix = state_matrix(rate, x) if len(x) <= _KRYLOV_SIZE else _projected(rate, x)
    return fastest_decay(matrix) if np.isfinite(matrix).all() else np.nan


def _projected(rate: Callable[[Array], Array], x: Array) -> Array:
    """Return the state matrix within a Krylov space, which holds its extreme modes."""
    here, nudges = rate(x), 1e-7 * np.abs(x) + 1e-7 * np.abs(x).mean() + 1e-10
    basis, matrix = np.zeros((_KRYLOV_SIZE + 1, len(x))), np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
    basis[0] = np.random.default_rng(0).choice([-1, 1], len(x)) / np.sqrt(len(x))
    for k in range(_KRYLOV_SIZE):
        image = (rate(x + nudges * basis[k]) - here) / nudges
        for _ in range(2):  # the second pass removes what rounding has left
            shares = basis @ image
            matrix[:, k], image = matrix[:, k] + shares, image - shares @ basis
        matrix[k + 1, k] = length = np.linalg.norm(image)
        basis[k + 1] = image / (length or 1.0)
    return matrix[:-1]
