"""Puts measured rows on a grid: averages repeats, fills holes and smooths noise.

Filling and smoothing both penalise third differences. A quadratic has none, so they leave its optimum and its
curvature as they are.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from ..core.arguments import Array

MOST_HOLES = 100_000
MOST_SMOOTHED_INPUTS = 5
_LEAST_FILLED_SHARE = 0.2
_MOST_SPLINES, _MOST_SPLINES_PER_AXIS = 1300, 200
# The weight of each order of difference. The lower ones only decide what too few rows leave open.
_PENALTIES = {3: 1.0, 2: 1e-8, 1: 1e-10}


def gridded(points: Array, values: Array, smooth: float) -> tuple[list[Array], Array]:
    """Return the axes of a grid and its values, from a row of inputs for each value."""
    axes, places = zip(*map(_levels, points.T), strict=True)
    shape = tuple(map(len, axes))
    size = math.prod(shape)
    is_scattered = len(values) < _LEAST_FILLED_SHARE * size
    if smooth:
        return _smoothed(points, values, None if is_scattered else list(axes), smooth)
    if is_scattered:
        raise ValueError(
            f"its {len(values)} rows do not lie on a grid: the inputs take {' × '.join(map(str, shape))} values; "
            "pass smooth=True to fit a surface through them"
        )
    cells = np.ravel_multi_index(places, shape)
    counts = np.bincount(cells, minlength=size)
    table = np.bincount(cells, values, size) / np.maximum(counts, 1)
    return list(axes), _filled(list(axes), table, counts == 0).reshape(shape)


def _levels(column: Array) -> tuple[Array, Any]:
    """Return the distinct values of an input, but for rounding, and which of them each row has."""
    levels, places = np.unique(column, return_inverse=True)
    is_new = np.concatenate([[True], np.diff(levels) > 1e-9 * np.ptp(levels)])
    return levels[is_new], (np.cumsum(is_new) - 1)[places]


def _filled(axes: list[Array], table: Array, is_hole: Any) -> Array:
    if not is_hole.any():
        return table
    if is_hole.sum() > MOST_HOLES:
        raise ValueError(
            f"its grid has {is_hole.sum()} holes, over the limit of {MOST_HOLES}; pass smooth=True"
        )
    rows = _roughness(axes, _PENALTIES)[is_hole]
    level = table[~is_hole].mean()
    pull = rows[:, ~is_hole] @ (table[~is_hole] - level)
    table[is_hole] = level - spsolve(rows[:, is_hole].tocsc(), pull, permc_spec="MMD_AT_PLUS_A")
    return table


def _roughness(axes: list[Array], weights: dict[int, float]) -> Any:
    """Return the matrix R for which vᵀRv sums the squared divided differences of a flat table v along each axis."""
    total = 0
    for along, points in enumerate(axes):
        scaled = (points - points[0]) / np.diff(points).mean()
        difference, squares = sparse.eye_array(len(points), format="csr"), 0
        for order in range(1, min(max(weights), len(points) - 1) + 1):
            widths = (scaled[order:] - scaled[:-order]) / order
            difference = sparse.diags_array(1 / widths) @ (difference[1:] - difference[:-1])
            squares = squares + weights.get(order, 0.0) * (difference.T @ difference)
        factors = [squares if k == along else sparse.eye_array(len(axis)) for k, axis in enumerate(axes)]
        total = total + functools.reduce(sparse.kron, factors)
    return sparse.csr_array(total)


def _smoothed(
    points: Array, values: Array, axes: list[Array] | None, strength: float
) -> tuple[list[Array], Array]:
    """Fit a penalised cubic spline, and return it on the rows' own grid, or else on an even one."""
    n = points.shape[1]
    if n > MOST_SMOOTHED_INPUTS:
        raise ValueError(f"smoothing takes at most {MOST_SMOOTHED_INPUTS} inputs, not {n}; leave smooth out")
    if len(values) <= 3**n:
        raise ValueError(
            f"smoothing {n} inputs takes more than {3**n} rows; measure more, or leave smooth out"
        )
    most = min(_MOST_SPLINES_PER_AXIS, int(min(_MOST_SPLINES, 4**n + len(values)) ** (1 / n) + 1e-9))
    axes = axes or [np.linspace(column.min(), column.max(), 2 * most) for column in points.T]
    count = min(most, max(map(len, axes)) + 2)
    design = functools.reduce(
        _row_products, (_splines(x, axis, count) for x, axis in zip(points.T, axes, strict=True))
    )
    level = values.mean()
    penalty = _roughness([np.arange(float(count))] * n, {3: 1.0}).toarray()
    table = _penalised_fit(design, values - level, penalty, 3**n, strength).reshape((count,) * n)
    for along, axis in enumerate(axes):
        table = np.moveaxis(np.tensordot(_splines(axis, axis, count).toarray(), table, (1, along)), 0, along)
    return axes, level + table


def _splines(x: Array, axis: Array, count: int) -> Any:
    pieces = np.clip((x - axis[0]) / np.ptp(axis), 0, 1) * (count - 3)
    return sparse.csr_array(BSpline.design_matrix(pieces, np.arange(-3.0, count + 1), 3))


def _row_products(left: Any, right: Any) -> Any:
    """Return the Kronecker product of each pair of rows. All rows of a matrix store equally many entries."""
    rows = left.shape[0]
    entries = left.data.reshape(rows, -1, 1) * right.data.reshape(rows, 1, -1)
    places = left.indices.reshape(rows, -1, 1) * right.shape[1] + right.indices.reshape(rows, 1, -1)
    starts = np.arange(rows + 1) * entries[0].size
    return sparse.csr_array((entries.ravel(), places.ravel(), starts), (rows, left.shape[1] * right.shape[1]))


def _penalised_fit(design: Any, values: Array, penalty: Array, free: int, strength: float) -> Array:
    """Weigh the penalty by restricted maximum likelihood, which finds the noise without following it."""
    normal = (design.T @ design).toarray()
    penalty = penalty * np.trace(normal) / np.trace(penalty)
    try:
        rough, basis = linalg.eigh(penalty, normal + penalty)
    except linalg.LinAlgError:
        raise ValueError(
            "its rows cover too little to smooth; measure three or more values of each input"
        ) from None
    rough = np.clip(rough, 0, 1)
    rough[:free] = 0
    projected = basis.T @ (design.T @ values)
    weights = np.geomspace(1e-7, 1e13, 201)
    stiffness = 1 - rough + np.outer(weights, rough)
    left = np.maximum(
        values @ values - (projected**2 / stiffness).sum(axis=1), 1e-14 * (values @ values) + 1e-300
    )
    surprise = (len(values) - free) * np.log(left) + np.log(stiffness[:, free:] / weights[:, None]).sum(
        axis=1
    )
    return basis @ (projected / (1 - rough + strength * weights[surprise.argmin()] * rough))
