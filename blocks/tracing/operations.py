"""Each operation of a record as a CasADi expression."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from .record import digest_of
from .tables import SHORT_TABLE

_ROW = 1024
"""A table is folded into rows of this length, so that its grid is short."""

_built: weakref.WeakValueDictionary[bytes, Any] = weakref.WeakValueDictionary()
"""Interpolants and constants, which the several traces of one run share, since large ones are slow to build."""


def elementwise(operation: str, *operands: Any) -> Any:
    """Apply one of `record.ELEMENTWISE` to SX or MX."""
    if operation in _COMPOSED:
        return _COMPOSED[operation](*operands)
    kind = type(operands[0])
    return (kind.unary if len(operands) == 1 else kind.binary)(_code(operation), *operands)


@functools.cache
def _code(operation: str) -> int:
    return getattr(casadi, f"OP_{operation.upper()}")


def _only_if(condition: Any, value: Any) -> Any:
    return elementwise("if_else_zero", condition, type(condition)(value))


def _select(condition: Any, yes: Any, no: Any) -> Any:
    return _only_if(condition, yes) + _only_if(casadi.logic_not(condition), no)


def _extreme(a: Any, b: Any, low: Any, high: Any) -> Any:
    """Return b if low < high, else a. A NaN fails both tests and the sum is NaN, where C's fmax would hide it."""
    tests = elementwise("lt", low, high), elementwise("le", high, low)
    terms = (
        elementwise("if_else_zero", elementwise("not", test), x)
        for test, x in zip(tests, (a, b), strict=True)
    )
    return elementwise("add", *terms)


def _remainder(a: Any, b: Any) -> Any:
    rest = casadi.fmod(a, b)
    return rest + _only_if(casadi.sign(rest) * b < 0, b)


def _floor_divide(a: Any, b: Any) -> Any:
    rest = casadi.fmod(a, b)
    quotient = (a - rest) / b - (casadi.sign(rest) * b < 0)
    return _select(casadi.eq(b, 0), a / b, _round_half_even(quotient))


def _round_half_even(x: Any) -> Any:
    down = casadi.floor(x)
    is_odd = casadi.ne(casadi.fmod(down, 2), 0)
    return down + casadi.logic_or(x - down > 0.5, casadi.logic_and(casadi.eq(x - down, 0.5), is_odd))


_COMPOSED: dict[str, Callable[..., Any]] = {
    "max": lambda a, b: _extreme(a, b, a, b),
    "min": lambda a, b: _extreme(a, b, b, a),
    "mod": _remainder,
    "floordiv": _floor_divide,
    "rint": _round_half_even,
    "trunc": lambda x: _select(x < 0, casadi.ceil(x), casadi.floor(x)),
}


def solve(a: Any, b: Any) -> Any:
    """Return a⁻¹ b by QR. Unlike elimination with pivots, that needs rows of like size."""
    sizes = casadi.sum2(casadi.fabs(a))
    a, b = (x / casadi.repmat(sizes, 1, x.size2()) for x in (a, b))
    return casadi.solve(a, b, "qr", {"eps": 0.0})


def cumsum(columns: Any) -> Any:
    """Add to each column all that come before it."""
    if columns.size1() >= 8:
        return casadi.cumsum(columns, 1)
    count = columns.size2()
    shift = casadi.DM(casadi.Sparsity.band(count, 1), 1.0) if count > 1 else casadi.DM(1, 1)
    return casadi.solve(casadi.MX(casadi.DM.eye(count) - shift), columns.T).T


class Tables:
    """The data of a trace. Tables are read through interpolants, which CasADi does not copy at each call."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Any] = {}

    def look_up(self, table: Any, index: Any) -> Any:
        """Return table[index] for a column of whole numbers that are in range."""
        is_finite = np.isfinite(table)
        if not is_finite.all():  # an interpolant would spread these to their neighbours
            code = self.look_up(np.select([is_finite, table > 0, table < 0], [0.0, 1.0, 2.0], 3.0), index)
            others = (
                _only_if(casadi.eq(code, k), x) for k, x in enumerate((math.inf, -math.inf, math.nan), 1)
            )
            return sum(others, self.look_up(np.where(is_finite, table, 0.0), index))
        width = min(_ROW, max(2, math.isqrt(len(table))))
        height = max(2, -(-len(table) // width))
        padded = np.concatenate([table, np.zeros(width * height - len(table))])
        function = self._interpolant([np.arange(width), np.arange(height)], padded, "exact")
        row = casadi.floor(index / width)
        return function(casadi.horzcat(index - width * row, row).T).T

    def search(self, knots: Any, x: Any, side: str) -> Any:
        """Return `np.searchsorted(knots, x, side)` for a column x."""

        def is_past(knot: Any) -> Any:
            return casadi.logic_not(x <= knot if side == "left" else x < knot)

        distinct, counts = np.unique(knots[np.isfinite(knots)], return_counts=True)
        if len(knots) <= SHORT_TABLE or len(distinct) < 2:
            ends, total = knots, casadi.MX.zeros(x.shape)
        else:
            ends = knots[np.isinf(knots)]
            place = self._interpolant([distinct], np.arange(len(distinct), dtype=float), "binary")
            nearest = casadi.floor(place(casadi.fmax(casadi.fmin(x, distinct[-1]), distinct[0]).T).T + 0.5)
            total = nearest + is_past(self.look_up(distinct, nearest))
            if counts.max() > 1:
                total = self.look_up(np.concatenate([[0.0], np.cumsum(counts)]), total)
        return sum((is_past(knot) for knot in ends.tolist()), total)

    def constant(self, numbers: Any) -> Any:
        """Return a vector of numbers as MX."""
        return self._shared(digest_of(numbers), lambda: casadi.MX(casadi.DM(numbers.tolist())))

    def _interpolant(self, grid: list[Any], values: Any, mode: str) -> Any:
        def build() -> Any:
            name = f"table_{len(values) + sum(map(len, grid))}"  # `functions.code_size` reads the size here
            axes = [axis.astype(float).tolist() for axis in grid]
            return casadi.interpolant(
                name, "linear", axes, values.tolist(), {"lookup_mode": [mode] * len(grid)}
            )

        return self._shared(digest_of(mode.encode(), *grid, values), build)

    def _shared(self, key: bytes, build: Callable[[], Any]) -> Any:
        if (found := _built.get(key)) is None:
            found = _built[key] = build()
        self._kept[key] = found
        return found
