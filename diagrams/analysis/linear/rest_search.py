"""Finds where rates vanish, whatever the units of the states and of time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lstsq

from ....blocks.core.arguments import Array

_MOST_NEWTON_STEPS = 60
_MOST_HALVINGS = 12
_SETTLING_STEPS = 120
"""Implicit Euler steps, each 1.25 times as long as the last, which together span 12 decades of time."""


class RestSearch:
    """Solves residual(v) = 0. Row i is the rate of v[`rate_of`[i]], or a target where that is −1.

    Only the entries that `is_free` marks may change.
    """

    def __init__(
        self,
        residual: Callable[[Array], Array],
        jacobian: Callable[[Array], Array],
        rate_of: Any,
        is_free: Any,
    ) -> None:
        self._residual, self._jacobian, self._rate_of, self._is_free = residual, jacobian, rate_of, is_free
        self._rates = np.flatnonzero(rate_of >= 0)

    def search(self, guess: Array) -> tuple[Array, Array]:
        """Return the best point, and how far each row is from rest there: at most 1 counts as rest."""
        point = self._newton(guess)
        if np.all((misses := self._misses(point, guess)) <= 1):
            return point, misses
        # Newton's method gets no direction from a limit that is reached. The model's own motion leads out of it.
        other = self._newton(self._settled(guess))
        return (other, second) if np.all((second := self._misses(other, guess)) <= 1) else (point, misses)

    def _misses(self, point: Array, guess: Array) -> Array:
        """Judge each residual by the size of its own terms. A state at 0 has the rounding of the largest one."""
        slopes = np.abs(_finite(self._jacobian(point)))
        units = _scales(slopes)[1]
        largest = np.max(np.maximum(np.abs(point), np.abs(guess)) / units)
        terms = slopes @ (np.abs(point) + 1e-5 * largest * units)
        return np.nan_to_num(
            np.abs(self._residual(point)) / np.where(terms > 0, 1e-9 * terms, 1e-13), nan=np.inf
        )

    def _newton(self, point: Array) -> Array:
        for _ in range(_MOST_NEWTON_STEPS):
            residual = self._residual(point)
            if not residual.any() or not np.isfinite(residual).all():
                break
            step, weights = self._step(self._jacobian(point), residual, np.inf)
            size = np.linalg.norm(weights * residual)
            trials = (point + step / 2**halvings for halvings in range(_MOST_HALVINGS))
            better = next(
                (v for v in trials if np.linalg.norm(weights * self._residual(v)) < 0.9999 * size), None
            )
            if better is None:
                break
            point = better
        return point

    def _settled(self, point: Array) -> Array:
        slopes = _finite(self._jacobian(point))[np.ix_(self._rates, self._rate_of[self._rates])]
        span = 0.1 / (np.abs(np.linalg.eigvals(slopes)).max(initial=0.0) or 1.0)
        residual = self._residual(point)
        for _ in range(_SETTLING_STEPS if np.isfinite(residual).all() else 0):
            trial = point + self._step(self._jacobian(point), residual, span)[0]
            if np.isfinite(moved := self._residual(trial)).all():
                point, residual, span = trial, moved, 1.25 * span
            else:
                span /= 4
        return point

    def _step(self, jacobian: Array, residual: Array, span: float) -> tuple[Array, Array]:
        """Return an implicit Euler step of `span` seconds, and the rows' weights. An infinite one is Newton's."""
        matrix, own = _finite(jacobian), self._rate_of[self._rates]
        is_free = self._is_free.copy()
        is_free[own] &= matrix[self._rates].any(axis=1) | (
            residual[self._rates] != 0
        )  # a mode stays as it is
        matrix[self._rates, own] -= 1 / span
        matrix, step = matrix[:, is_free], np.zeros(len(is_free))
        rows, columns = _scales(matrix)
        if not matrix.size:
            return step, rows
        step[is_free] = (
            -columns
            * lstsq(matrix * rows[:, None] * columns, rows * residual, 1e-13, lapack_driver="gelsy")[0]
        )
        return step, rows


def _finite(slopes: Array) -> Array:
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _scales(matrix: Array) -> tuple[Array, Array]:
    """Return factors for the rows and the columns that bring the largest entry of each near 1 (Ruiz's scaling)."""
    rows, columns = np.ones(len(matrix)), np.ones(matrix.shape[1])
    for _ in range(10):
        scaled = np.abs(matrix) * rows[:, None] * columns
        across, down = scaled.max(axis=1, initial=0), scaled.max(axis=0, initial=0)
        rows, columns = rows / np.sqrt(across + (across == 0)), columns / np.sqrt(down + (down == 0))
    return rows, columns
