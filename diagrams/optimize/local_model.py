"""A second opinion on whether a search has stopped at an optimum, from its measurements alone."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

from ...blocks.adaptive.stage import FULL_UP_TO
from ...blocks.adaptive.terms import curvature_entries
from ...blocks.core.arguments import Array, Limits

_DOUBTS = 3.0
_ROUNDING = 1e-14
_EXACT = 0.01  # of the costs' span. With more misfit than this, a flat direction may hide a slope
_MOST_MISFIT = 1.5  # times the noise
_WALL = 1e4  # how much stiffer than the cost an active margin is


def unknowns(n: int) -> int:
    """Return the count of coefficients in a quadratic of n parameters, which is diagonal if they are many."""
    return 1 + n + len(curvature_entries(n)[0])


def way_to_optimum(
    points: Array, costs: Array, centre: Array, limits: Limits, walls: Array, *, noise: float
) -> Array | None:
    """Fit a quadratic to measurements, and return the way from `centre` to its minimum within the bounds.

    `walls` has a column for each margin that holds the search, with its value at each point. The way keeps those.
    None means that the measurements show no minimum: they are too few or flat, the cost curves downwards, or noise
    hides whether it curves at all in some direction. So does a misfit well beyond the `noise` of one measurement:
    a wide probe makes a bowl of a bent valley, whose floor may still fall.
    """
    n = len(centre)
    if len(costs) < 2 * unknowns(n) or not np.ptp(costs) or not (unit := np.ptp(points, axis=0)).all():
        return None
    fit = _Quadratic((points - centre) / unit, costs)
    if noise and n <= FULL_UP_TO and fit.misfit * np.ptp(costs) > _MOST_MISFIT * noise:
        return None
    normals = np.array([_Quadratic(fit.points, wall).slope for wall in walls.T if np.ptp(wall)]).reshape(
        -1, n
    )
    slope = np.where(np.abs(fit.slope) > fit.slope_doubt, fit.slope, 0.0)
    curvatures, axes = np.linalg.eigh(fit.hessian + _WALL * normals.T @ normals)
    roots = np.sqrt(np.maximum(curvatures, np.maximum(fit.curvature_doubt(axes), 1e-10)))
    room = (limits.low - centre) / unit, (limits.high - centre) / unit
    best = lsq_linear((axes * roots).T, -(slope @ axes) / roots, room, method="bvls", tol=1e-15)

    is_held = (best.active_mask != 0) & (slope != 0)
    free = null_space(np.vstack([np.zeros(n), np.eye(n)[is_held], normals]))
    curvatures, axes = np.linalg.eigh(free.T @ fit.hessian @ free)
    doubt = fit.curvature_doubt(free @ axes)
    # A search asks again and again, and rests where the noise happens to look like a bowl.
    least = 2 * doubt if noise else -doubt if fit.misfit < _EXACT else doubt
    return best.x * unit if np.all(curvatures > least) else None


class _Quadratic:
    """A least-squares fit to values, in units of their span."""

    def __init__(self, points: Array, values: Array) -> None:
        n, span, self.points = points.shape[1], np.ptp(values), points
        self._rows, self._columns = rows, columns = curvature_entries(n)
        features = np.column_stack([np.ones(len(points)), points, self._products(points)])
        solver, scaled = np.linalg.pinv(features), (values - values.mean()) / span
        fit = solver @ scaled
        scatter = np.linalg.norm(scaled - features @ fit) / np.sqrt(len(values) - len(fit))
        self.misfit = max(scatter, _ROUNDING * np.abs(values).max() / span)
        self.slope, self.hessian = fit[1 : n + 1], np.zeros((n, n))
        self.hessian[rows, columns] = self.hessian[columns, rows] = fit[n + 1 :]
        self.slope_doubt = _DOUBTS * self.misfit * np.linalg.norm(solver[1 : n + 1], axis=1)
        self._curvature_solver = solver[n + 1 :]

    def curvature_doubt(self, directions: Array) -> Array:
        """Return the doubt in vᵀHv for each column v."""
        weights = 2 * self._products(directions.T) @ self._curvature_solver
        return _DOUBTS * self.misfit * np.linalg.norm(weights, axis=1)

    def _products(self, points: Array) -> Array:
        return points[:, self._rows] * points[:, self._columns] / (1 + (self._rows == self._columns))
