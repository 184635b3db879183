"""Products, factors and solves. Where there is no answer they give NaN, and do not raise.

`cholesky`, `lower_inverse`, `solve_lower` and `lower_part` are for blocks, and take numbers too.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .record import ZERO
from .symbols import tape_of, wrap
from .values import Values, join

_SCALAR_UP_TO = 6
"""A matrix with up to this many rows is factored one number at a time."""


def matmul(a: Values, b: Values) -> Values:
    """As `np.matmul`."""
    if not a.shape or not b.shape or a.shape[-1] != b.shape[-2 if len(b.shape) > 1 else 0]:
        raise ValueError(f"matmul cannot multiply shapes {a.shape} and {b.shape}")
    if len(b.shape) == 1:
        return matmul(a, b[:, None])[..., 0]
    if len(b.shape) == 2:
        return (a.reshape(math.prod(a.shape[:-1]), len(b)) @ b).reshape(*a.shape[:-1], b.shape[1])
    if len(a.shape) == 1:
        return matmul(a[None], b)[..., 0, :]
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (x.moved(np.broadcast_to, stack + x.shape[-2:]) for x in (a, b))
    return join([a[i] @ b[i] for i in np.ndindex(stack)]).reshape(*stack, a.shape[-2], b.shape[-1])


def solve(a: Values, b: Values) -> Values:
    """As `np.linalg.solve`."""
    columns = b.reshape(len(_square(a)), -1)
    if len(b) != len(a) or len(b.shape) > 2:
        a.record.refuse("it solves a stack of systems; solve one at a time")
    if (numbers := a.numbers) is not None and len(a) > _SCALAR_UP_TO:
        permuted, pivots, _ = lapack.dgetrf(numbers)  # once, and not at every call
        order = lapack.dlaswp(np.arange(len(a), dtype=float)[:, None], pivots).ravel().astype(int)
        inner = _solve_lower(a.lift(np.tril(permuted, -1) + np.eye(len(a))), columns[order])
        return _solve_lower(a.lift(permuted.T), inner, True).reshape(*b.shape)
    result = (
        _eliminate(a, columns)[0] if len(a) <= _SCALAR_UP_TO else a.whole("solve", columns.shape, columns)
    )
    return result.reshape(*b.shape)


def det(a: Values) -> Values:
    """As `np.linalg.det`."""
    return _eliminate(a, a[:, :0])[1] if len(_square(a)) <= _SCALAR_UP_TO else a.whole("det", ())


def _square(a: Values) -> Values:
    if len(a.shape) != 2 or a.shape[0] != a.shape[1]:
        a.record.refuse(f"it factors an array of shape {a.shape}; give one square matrix at a time")
    return a


def _eliminate(a: Values, b: Values) -> tuple[Values, Values]:
    """Return a⁻¹ b and det a, by Gauss-Jordan elimination with the row swaps as selections."""
    n, rows, determinant, first = len(a), list(join([a, b], 1)), a.lift(1.0), len(a.record.nodes)
    for i in range(n):
        for j in range(i + 1, n):
            larger = abs(rows[j][i]) > abs(rows[i][i])
            rows[i], rows[j] = larger.select(rows[j], rows[i]), larger.select(-rows[i], rows[j])
        pivot = rows[i][i]
        determinant = determinant.equals(0.0).select(0.0, determinant * pivot)
        rows[i] = rows[i] / pivot
        for j in range(n):
            if j != i:
                rows[j] = rows[j] - rows[j][i] * rows[i]
    a.record.seamless.update(range(first, len(a.record.nodes)))
    return join([row[None, n:] for row in rows]), determinant


def _lower_part(a: Values, diagonal: int = 0) -> Values:
    return Values(a.record, np.where(np.tri(len(a), a.shape[1], diagonal, dtype=bool), a.places, ZERO))


def _cholesky(a: Values) -> Values:
    n = len(_square(a))
    lower = a.zeros(n, n)
    if n <= _SCALAR_UP_TO:
        for j in range(n):
            column = a[j:, j] - matmul(lower[j:, :j], lower[j, :j]) if j else a[:, 0]
            lower[j:, j] = column / column[0].apply("sqrt")
        return lower
    half = n // 2
    lower[:half, :half] = corner = _cholesky(a[:half, :half])
    lower[half:, :half] = below = _solve_lower(corner, a[half:, :half].T).T
    lower[half:, half:] = _cholesky(a[half:, half:] - below @ below.T)
    return lower


def _lower_inverse(lower: Values) -> Values:
    n = len(lower)
    if n > _SCALAR_UP_TO:
        return _lower_part(_solve_lower(lower, lower.lift(np.eye(n))))
    inverse = lower.zeros(n, n)
    for i in range(n):
        inverse[i, i] = 1.0 / lower[i, i]
        inverse[i, :i] = -inverse[i, i] * matmul(lower[i, :i], inverse[:i, :i])
    return inverse


def _solve_lower(lower: Values, right: Values, transposed: bool = False) -> Values:
    columns = right.reshape(len(lower), -1)
    if len(lower) <= _SCALAR_UP_TO and columns.shape[1] == 1:
        inverse = _lower_inverse(lower)
        return matmul(inverse.T if transposed else inverse, right)
    operation = "solve_upper" if transposed else "solve_lower"
    return _lower_part(lower).whole(operation, columns.shape, columns).reshape(*right.shape)


def _traced_by(rule: Callable[..., Values], arrays: int = 1) -> Callable[..., Any]:
    """Make a function of numbers use `rule` when one of its first `arrays` arguments holds a symbol."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def either(*args: Any, **options: Any) -> Any:
            given, rest = args[:arrays], args[arrays:]
            if (tape := tape_of(given)) is not None:
                return tape.symbols(rule(*map(tape.values, given), *rest, **options).places)
            result = function(*(np.asarray(array, dtype=float) for array in given), *rest, **options)
            return wrap(result.astype(np.result_type(float, *map(np.asarray, given)), copy=False))

        return either

    return decorate


@_traced_by(_lower_part)
def lower_part(matrix: Any, diagonal: int = 0) -> Any:
    """Return `np.tril(matrix, diagonal)`, with zeros that traced products skip."""
    return np.tril(matrix, diagonal)


@_traced_by(_cholesky)
def cholesky(matrix: Any) -> Any:
    """Return the lower triangular L with L Lᵀ = `matrix`, of which only the lower triangle is read."""
    lower, failed_at = lapack.dpotrf(matrix, lower=True)
    if failed_at:
        lower[:, failed_at - 1 :] = np.nan
    return np.tril(lower)


@_traced_by(_lower_inverse)
def lower_inverse(lower: Any) -> Any:
    """Return the inverse of a lower triangular matrix."""
    return np.tril(solve_lower(lower, np.eye(len(lower))))


@_traced_by(_solve_lower, arrays=2)
def solve_lower(lower: Any, right: Any, transposed: bool = False) -> Any:
    """Return L⁻¹ b, or L⁻ᵀ b, for a lower triangular L."""
    columns = right.reshape(len(lower), -1)
    return blas.dtrsm(1.0, lower, columns, lower=True, trans_a=transposed).reshape(right.shape)
