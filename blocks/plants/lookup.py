"""A plant given by measured values on a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Static

DEGREES = {"linear": 1, "cubic": 3}
MOST_VALUES = 100_000


class LookupTable(Static):
    """J = a spline through `values` on a rectangular `grid`. Beyond the grid, J keeps its value at the edge.

    `grid` is one rising list for one parameter, or one for each axis of `values`. method="cubic" has the curvature
    that Newton schemes need; "linear" never overshoots the data.

    Ports: theta (n,) → J.
    """

    outputs = {"J": ()}
    formula = r"$\mathrm{table}(\theta)$"
    is_plant = True

    def __init__(self, grid: Any, values: ArrayLike, *, method: str = "cubic", **options: Any) -> None:
        if not isinstance(method, str) or method not in DEGREES:
            raise ValueError(f"method={arguments.show(method)} is unknown; use 'cubic' or 'linear'")
        table = arguments.array("values", values)
        if table.size > MOST_VALUES:
            raise ValueError(f"values has {table.size} entries; thin the grid to at most {MOST_VALUES}")
        self.knots, self.degrees = [], []
        for axis, points in enumerate(_checked_grid(grid, table.shape)):
            spline = make_interp_spline(points, table, k=min(DEGREES[method], len(points) - 1), axis=axis)
            table = np.moveaxis(spline.c, 0, axis)
            self.knots.append(spline.t)
            self.degrees.append(spline.k)
        self.coefficients = table
        self.inputs = {"theta": (table.ndim,)}
        super().__init__(**options)

    def compute(self, t: float, theta: Any) -> Any:
        cost = self.coefficients
        for axis in reversed(range(len(self.knots))):
            cost = cost @ _basis(theta[axis], self.knots[axis], self.degrees[axis])
        return cost


def _checked_grid(grid: Any, shape: tuple[int, ...]) -> list[Array]:
    is_nested = np.iterable(grid) and all(np.iterable(points) for points in grid)
    axes = [arguments.array("grid", points) for points in (grid if is_nested else [grid])]
    if [points.shape for points in axes] != [(size,) for size in shape]:
        raise ValueError(
            f"values has shape {shape}, but grid has axes of {[points.size for points in axes]} points; "
            "give one list of points for each axis of values"
        )
    for points in axes:
        if len(points) < 2 or np.any(np.diff(points) <= 0):
            raise ValueError(
                f"grid={arguments.show(points)} does not rise; give two or more sorted, distinct points"
            )
    return axes


def _basis(x: Any, knots: Array, degree: int) -> Any:
    """Return every B-spline at x, by the recursion of Cox and de Boor."""
    x = np.clip(x, knots[0], knots[-1])
    ends = np.where(knots == knots[-1], np.inf, knots)  # the last interval includes its end
    basis = np.where((x >= ends[:-1]) & (x < ends[1:]), 1.0, 0.0)
    for k in range(1, degree + 1):
        widths = knots[k:] - knots[:-k]
        rising = basis * (x - knots[:-k]) / np.where(widths > 0, widths, 1.0)
        basis = rising[:-1] + (basis - rising)[1:]
    return basis
