"""A plant given by measured values on a grid."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Static
from ..tracing.tables import MOST_TABLE_VALUES, piece, take
from .gridding import gridded
from .readers import tags
from .readers.cell_numbers import Numbers
from .readers.formats import column_names, naming_file, read_sheet

DEGREES = {"linear": 1, "cubic": 3}


class LookupTable(Static):
    """J = a spline through `values` on a rectangular `grid`. Beyond the grid, J keeps its value at the edge.

    `grid` is one rising list for one parameter, or one for each axis of `values`. method="cubic" has the curvature
    that Newton schemes need; "linear" never overshoots the data. Noise in the values makes false optima:
    smooth=True takes it out, as strongly as the data show to be right, and a number multiplies that strength.

    Ports: theta (n,) → J.
    """

    outputs = {"J": ()}
    formula = r"$\mathrm{table}(\theta)$"
    is_plant = True

    def __init__(
        self, grid: Any, values: ArrayLike, *, method: str = "cubic", smooth: float = False, **options: Any
    ) -> None:
        if not isinstance(method, str) or method not in DEGREES:
            raise ValueError(f"method={arguments.show(method)} is unknown; use 'cubic' or 'linear'")
        table = arguments.array("values", values)
        if table.size > MOST_TABLE_VALUES:
            raise ValueError(f"values has {table.size} entries; thin the grid to at most {MOST_TABLE_VALUES}")
        axes = _checked_grid(grid, table.shape)
        if strength := _strength(smooth):
            nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(table.size, -1)
            axes, table = gridded(nodes, table.ravel(), strength)
        self.knots, self.degrees = [], []
        for axis, points in enumerate(axes):
            spline = make_interp_spline(points, table, k=min(DEGREES[method], len(points) - 1), axis=axis)
            table = np.moveaxis(spline.c, 0, axis)
            self.knots.append(spline.t)
            self.degrees.append(spline.k)
        self.coefficients = np.ascontiguousarray(table)
        self.inputs = {"theta": (table.ndim,)}
        super().__init__(**options)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        inputs: str | Sequence[str],
        output: str,
        *,
        smooth: float = False,
        where: Mapping[str, Any] | None = None,
        missing: Any = None,
        sheet: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        **options: Any,
    ) -> LookupTable:
        """Read a CSV, .xlsx or .mat file with a row for each measurement. θ is the columns `inputs`, and J `output`.

        Repeats are averaged and holes are filled. With `smooth`, the rows need not lie on a grid. The other arguments
        are those of `Recorded.from_file`.
        """
        names, strength, numbers = (
            column_names("inputs", inputs),
            _strength(smooth),
            Numbers(decimal, missing),
        )
        if not isinstance(output, str):
            raise TypeError(f"output={arguments.show(output)} is not the name of one column; give the cost's")
        tags.check_where(where)
        with naming_file(path):
            table = read_sheet(
                path,
                [*names, output, *(where or ())],
                key=names[0],
                encoding=encoding,
                sheet=sheet,
                decimal=decimal,
            )
            table = table.only(tags.tagged_rows(table, where)) if where else table
            places = table.positions(names)
            names = [table.names[place] for place in places]
            rows = numbers.table(table, [*places, table.position(output)])
            is_measured = ~np.isnan(rows[:, -1])
            if len(lost := np.argwhere(np.isnan(rows) & is_measured[:, None])):
                row, place = lost[0]
                raise ValueError(f"{table.line(row)} has no {names[place]!r}; add it, or delete the row")
            rows = rows[is_measured]
            for name, column in zip(names, rows.T, strict=False):
                if len(np.unique(column)) < 2:
                    raise ValueError(
                        f"{output!r} is measured at fewer than two values of {name!r}; measure more"
                    )
            return cls(*gridded(rows[:, :-1], rows[:, -1], strength), **options)

    from_csv = from_file

    def compute(self, t: float, theta: Any) -> Any:
        firsts, bases = zip(*map(_basis, theta, self.knots, self.degrees), strict=True)
        patch = np.ix_(*(np.arange(degree + 1) for degree in self.degrees))
        cost = take(self.coefficients, *(first + steps for first, steps in zip(firsts, patch, strict=True)))
        for basis in reversed(bases):
            cost = cost @ basis
        return cost


def _strength(smooth: Any) -> float:
    is_switch = smooth is None or isinstance(smooth, bool | np.bool_)
    return float(bool(smooth)) if is_switch else arguments.number("smooth", smooth, nonnegative=True)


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


def _basis(x: Any, knots: Array, degree: int) -> tuple[Any, Any]:
    """Return the first of the B-splines that are not 0 at x, and their values, by the recursion of Cox and de Boor."""
    x = np.clip(x, knots[0], knots[-1])
    first = piece(knots[degree + 1 : -degree - 1], x, is_smooth=degree > 1)
    near = take(knots, first + np.arange(1, 2 * degree + 1))
    basis = np.ones(1)
    for k in range(1, degree + 1):
        left, right = near[degree - k : degree], near[degree : degree + k]
        rising = basis * (x - left) / (right - left)
        basis = np.concatenate([basis - rising, [0.0]]) + np.concatenate([[0.0], rising])
    return first, basis
