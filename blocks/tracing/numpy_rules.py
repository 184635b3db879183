"""How NumPy's functions act on symbols."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .symbols import NumpyHooks, Symbol, SymbolArray, UntraceableError, wrap

_RECORDED = {
    "add": "add", "subtract": "sub", "multiply": "mul", "divide": "div", "negative": "neg",
    "sqrt": "sqrt", "exp": "exp", "expm1": "expm1", "log": "log", "log1p": "log1p", "erf": "erf",
    "sin": "sin", "cos": "cos", "tan": "tan", "arcsin": "asin", "arccos": "acos", "arctan": "atan",
    "sinh": "sinh", "cosh": "cosh", "tanh": "tanh", "arcsinh": "asinh", "arccosh": "acosh",
    "arctanh": "atanh", "arctan2": "atan2", "hypot": "hypot", "copysign": "copysign", "fmod": "fmod",
    "absolute": "fabs", "fabs": "fabs", "sign": "sign", "floor": "floor", "ceil": "ceil",
    "less": "lt", "less_equal": "le", "equal": "eq",
    "logical_and": "and", "logical_or": "or", "logical_not": "not",
    "bitwise_and": "and", "bitwise_or": "or", "invert": "not",
}  # fmt: skip


def _select(condition: Any, yes: Any, no: Any) -> Any:
    if not isinstance(condition, Symbol):
        return yes if condition else no
    tape = condition.tape
    # Unlike a product, "if_else_zero" keeps a NaN of the branch not taken out of the result.
    return tape.apply("if_else_zero", condition, yes) + tape.apply("if_else_zero", ~condition, no)


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, Symbol) and exponent in (1, 2, 3, 4):
        return functools.reduce(lambda a, b: a * b, [base] * int(exponent))
    return (base if isinstance(base, Symbol) else exponent).tape.apply("pow", base, exponent)


def _remainder(a: Any, b: Any) -> Any:
    rest = np.fmod(a, b)
    return _select(rest * b < 0, rest + b, rest)


def _round_half_even(x: Any) -> Any:
    up = np.floor(x + 0.5)
    return _select((up - x == 0.5) & (np.fmod(up, 2.0) != 0), up - 1, up)


def _extreme(a: Any, b: Any, b_wins: Any, a_wins: Any) -> Any:
    """Return the winner of two. If either is NaN neither wins and the sum is NaN, where C's fmax would hide it."""
    return a_wins.tape.apply("if_else_zero", ~b_wins, a) + a_wins.tape.apply("if_else_zero", ~a_wins, b)


def _is_nan(x: Any) -> Any:
    return np.logical_not(abs(x) <= math.inf)  # CasADi would simplify x != x to false


_COMPOSED: dict[str, Callable[..., Any]] = {
    "maximum": lambda a, b: _extreme(a, b, np.less(a, b), np.less_equal(b, a)),
    "minimum": lambda a, b: _extreme(a, b, np.less(b, a), np.less_equal(a, b)),
    "fmax": lambda a, b: _select(np.less(a, b) | _is_nan(a), b, a),
    "fmin": lambda a, b: _select(np.less(b, a) | _is_nan(a), b, a),
    "not_equal": lambda a, b: _is_nan(a) if a is b else ~np.equal(a, b),
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "power": _power,
    "float_power": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "real": lambda x: x,  # these two are ufuncs inside NumPy from 2.5 on
    "imag": lambda x: 0.0,
    "cbrt": lambda x: np.sign(x) * abs(x) ** (1 / 3),
    "exp2": lambda x: 2.0**x,
    "log2": lambda x: np.log(x) / math.log(2),
    "log10": lambda x: np.log(x) / math.log(10),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    "expit": lambda x: 0.5 + 0.5 * np.tanh(x / 2),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "remainder": _remainder,
    "floor_divide": lambda a, b: np.floor((a - _remainder(a, b)) / b + 0.5),
    "rint": _round_half_even,
    "trunc": lambda x: x - np.fmod(x, 1.0),
    "heaviside": lambda x, middle: _select(x == 0, middle, x > 0),
    "isnan": _is_nan,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
}


@functools.cache
def _scalar_rule(ufunc: Any) -> Callable[..., Any]:
    name = ufunc.__name__
    if name not in _RECORDED and name not in _COMPOSED:
        raise UntraceableError(
            f"it calls {name}, which has no traced form; write it with NumPy's basic functions"
        )

    def rule(*operands: Any) -> Any:
        for operand in operands:
            if type(operand) is Symbol:
                return (
                    operand.tape.apply(_RECORDED[name], *operands)
                    if name in _RECORDED
                    else _COMPOSED[name](*operands)
                )
        return ufunc(*operands)

    return rule


def _plain(value: Any) -> Any:
    """Return an operand as an ordinary object array, which no longer calls back into this module."""
    return np.asarray(value, dtype=object)


def apply_ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Stand in for a ufunc: elementwise, as a reduction, or as a matrix product."""
    out = kwargs.pop("out", None)
    if kwargs.pop("where", True) is not True:
        raise UntraceableError(f"it calls np.{ufunc.__name__} with where=; use np.where")
    kwargs.pop("dtype", None)
    if ufunc is np.matmul:
        result = np.matmul(*map(_plain, inputs), **kwargs)
    elif method == "__call__" and all(
        type(item) is Symbol or isinstance(item, float | int) for item in inputs
    ):
        result = _scalar_rule(ufunc)(*inputs)
    else:
        elementwise = np.frompyfunc(_scalar_rule(ufunc), ufunc.nin, 1, identity=ufunc.identity)
        result = getattr(elementwise, method)(*map(_plain, inputs), **kwargs)
    if out is None:
        return wrap(result)
    if out[0].dtype.kind != "O":
        raise UntraceableError("it writes a signal into a float array (`a += x`); write `a = a + x`")
    out[0][...] = result
    return out[0]


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.frompyfunc(_select, 3, 1)(_plain(condition), _plain(yes), _plain(no))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    result = fp[0] if left is None else left
    for i in range(len(xp) - 1):
        if xp[i + 1] != xp[i]:
            result = np.where(
                x < xp[i], result, fp[i] + (x - xp[i]) * ((fp[i + 1] - fp[i]) / (xp[i + 1] - xp[i]))
            )
    return np.where(x > xp[-1], fp[-1] if right is None else right, result)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _plain(x).view(SymbolArray)
    of_vectors = x.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (of_vectors and ord == 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if of_vectors and ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    if of_vectors and 0 < ord < np.inf:
        return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)
    if x.ndim == 2 and axis is None and ord in (1, np.inf) and not keepdims:
        return np.max(np.sum(abs(x), axis=0 if ord == 1 else 1))
    raise UntraceableError(f"it takes a norm of order {ord}; use the default order, 1 or np.inf")


def _eliminate(a: Any, b: Any) -> tuple[Any, Any]:
    """Return a⁻¹ b and det a, by Gauss-Jordan elimination with the row swaps as selections."""
    n = len(a)
    rows = list(np.column_stack([_plain(a), _plain(b)]).view(SymbolArray))
    determinant: Any = 1.0
    for i in range(n):
        for j in range(i + 1, n):
            larger = abs(rows[j][i]) > abs(rows[i][i])
            rows[i], rows[j] = np.where(larger, rows[j], rows[i]), np.where(larger, -rows[i], rows[j])
        pivot = rows[i][i]
        determinant = np.where(determinant == 0, 0.0, determinant * pivot)
        rows[i] = rows[i] / pivot
        for j in range(n):
            if j != i:
                rows[j] = rows[j] - rows[j][i] * rows[i]
    return np.array(rows)[:, n:].reshape(np.shape(b)), determinant


def _matrix_power(a: Any, n: int) -> Any:
    base = np.linalg.inv(a) if n < 0 else a
    return functools.reduce(np.matmul, [base] * abs(n), np.eye(len(a)))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.interp: _interp,
    np.searchsorted: lambda a, v, side="left": sum(1.0 * (v > k if side == "left" else v >= k) for k in a),
    np.round: lambda x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals,
    np.sinc: lambda x: np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    np.linalg.norm: _norm,
    np.linalg.solve: lambda a, b: _eliminate(a, b)[0],
    np.linalg.inv: lambda a: _eliminate(a, np.eye(len(a)))[0],
    np.linalg.det: lambda a: _eliminate(a, np.zeros(len(a)))[1],
    np.linalg.matrix_power: _matrix_power,
}


def apply_function(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Stand in for any other NumPy function. Most only move elements or use ufuncs, and run as they are."""
    if function in _FUNCTIONS:
        return wrap(_FUNCTIONS[function](*args, **kwargs))
    arrays = [_plain(arg).view(SymbolArray) if type(arg) is Symbol else arg for arg in args]
    return wrap(function._implementation(*arrays, **kwargs))


NumpyHooks.apply_ufunc, NumpyHooks.apply_function = apply_ufunc, apply_function
