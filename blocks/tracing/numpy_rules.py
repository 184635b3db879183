"""How NumPy's functions, other than ufuncs, act on symbols. One that is in neither table here is refused."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import linear, tables
from .symbols import BOOL, DTYPES, FLOAT, INT, NumpyHooks, Symbol, SymbolArray, Tape, kind_of, tape_of, wrap
from .ufunc_rules import apply_ufunc, dtype_of, kind_for, on_numbers, refuse_unknown

AS_WRITTEN = {
    functools.reduce(getattr, name.split("."), np)
    for name in """
    shape ndim size copy reshape ravel squeeze expand_dims transpose swapaxes moveaxis rollaxis matrix_transpose
    atleast_1d atleast_2d atleast_3d broadcast_to broadcast_arrays meshgrid
    concatenate stack hstack vstack dstack column_stack block append insert delete pad tile repeat resize
    split array_split hsplit vsplit roll flip fliplr flipud rot90 diag diagflat diagonal tril triu fill_diagonal
    sum prod cumsum cumprod max min amax amin ptp mean average var std trace diff ediff1d trapezoid
    cross kron convolve correlate polyval polyder vander real imag iscomplexobj isrealobj
    apply_along_axis linalg.multi_dot
    """.split()  # noqa: SIM905
}
"""Functions whose own code only moves elements or calls others that trace."""


def _traced(tape: Tape, operand: Any) -> Any:
    """Return an operand as an array on which NumPy's functions come back to the rules."""
    array = tape.array(operand)
    return array.view(SymbolArray) if array.dtype.kind == "O" else array


def _floats(tape: Tape, operand: Any) -> Any:
    return _traced(tape, tape.symbols(tape.values(operand).places))


def _where(tape: Tape, condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        tape.refuse("it asks where a signal is true, which changes in length; use np.where(condition, a, b)")
    dtypes = [dtype_of(tape, choice) for choice in choices]
    dtype = np.result_type(*(item if isinstance(item, np.dtype) else item() for item in dtypes))
    return tape.symbols(
        tape.values(condition).select(*map(tape.values, choices)).places, kind_for(tape, dtype)
    )


def _select(tape: Tape, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(tape, condition, choice, default)
    return default


def _clip(
    tape: Tape,
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    *,
    min: Any = None,
    max: Any = None,
    out: Any = None,
) -> Any:
    result = _traced(tape, a)
    for ufunc, limit in (
        (np.maximum, min if a_min is None else a_min),
        (np.minimum, max if a_max is None else a_max),
    ):
        result = result if limit is None else apply_ufunc(ufunc, "__call__", (result, limit), {})
    if out is None:
        return result.copy() if isinstance(result, np.ndarray) else result
    return apply_ufunc(np.positive, "__call__", (result,), {"out": (out,)})


def _astype(tape: Tape, x: Any, dtype: Any, copy: bool = True) -> Any:
    if np.dtype(dtype).kind == "O":
        return x.copy()
    kind, values = kind_for(tape, np.dtype(dtype)), tape.values(x)
    if kind < kind_of(x):
        values = values.apply("trunc") + 0.0 if kind == INT else ~~values
    return tape.symbols(values.places, kind)


def _full_like(tape: Tape, a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    shape = np.shape(a) if shape is None else shape
    if dtype is not None and np.dtype(dtype).kind != "O" and tape_of(fill_value) is None:
        return np.full(shape, fill_value, dtype)
    dtype = DTYPES[kind_of(a)] if dtype is None or np.dtype(dtype).kind == "O" else dtype
    if tape_of(fill_value) is None and dtype == DTYPES[FLOAT]:
        return np.full(shape, fill_value, float).astype(object)
    return np.broadcast_to(np.asarray(_astype(tape, fill_value, dtype)), shape).copy()


def _round(tape: Tape, a: Any, decimals: int = 0) -> Any:
    x, scale = _floats(tape, a), 10.0 ** abs(decimals)
    rounded = np.rint(x * scale) / scale if decimals >= 0 else np.rint(x / scale) * scale
    if kind_of(a) == BOOL:
        refuse_unknown(tape, "round on truth values")
    return _astype(tape, rounded, DTYPES[kind_of(a)])


def _nan_to_num(tape: Tape, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x, largest = _traced(tape, x), np.finfo(float).max
    if kind_of(x) != FLOAT:
        return x.copy()
    numbers = nan, largest if posinf is None else posinf, -largest if neginf is None else neginf
    return _select(tape, [np.isnan(x), x == np.inf, x == -np.inf], numbers, x)


def _is_close(tape: Tape, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = _floats(tape, a), _floats(tape, b)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


def _sinc(tape: Tape, x: Any) -> Any:
    angle = np.pi * _floats(tape, x)
    return np.where(angle == 0, 1.0, np.sin(angle) / angle)


def _truth(ufunc: Any) -> Callable[..., Any]:
    return lambda tape, a, axis=None, keepdims=False: ufunc.reduce(_traced(tape, a), axis, keepdims=keepdims)


def _place_of(extreme: Any) -> Callable[..., Any]:
    def rule(tape: Tape, a: Any, axis: int | None = None) -> Any:
        x = _floats(tape, a).ravel() if axis is None else np.moveaxis(_floats(tape, a), axis, -1)
        is_found = (x == extreme(x, axis=-1, keepdims=True)) | np.isnan(x)
        return np.min(np.where(is_found, np.arange(x.shape[-1]), x.shape[-1]), axis=-1)

    return rule


def _take(tape: Tape, a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    a = _traced(tape, a)
    if tape_of(indices) is None:
        return np.asarray(a).take(indices, axis, mode=mode)  # type: ignore[call-overload]
    if kind_of(indices) != INT:
        tape.refuse("it indexes by a signal that is no integer; use np.where, or .astype(int)")
    kind_for(tape, dtype_of(tape, a))
    rows = a.ravel() if axis is None else np.moveaxis(a, axis, 0)
    index, count = _traced(tape, indices), np.ndim(indices)
    found = tables.take(rows, index if mode == "clip" else index % len(rows))
    if mode == "raise":  # NaN where NumPy would raise
        is_inside = (index >= -len(rows)) & (index < len(rows))
        found = np.where(np.reshape(is_inside, index.shape + (1,) * (rows.ndim - 1)), found, np.nan)
        found = tape.symbols(tape.values(found).places, kind_of(a))
    first = 0 if axis is None else axis % a.ndim
    return np.moveaxis(found, range(count), range(first, first + count)) if first else found


def _tensordot(tape: Tape, a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = _traced(tape, a), _traced(tape, b)
    ours, theirs = map(np.atleast_1d, axes if np.iterable(axes) else (range(-axes, 0), range(axes)))
    count = len(ours)
    a, b = np.moveaxis(a, list(ours), range(-count, 0)), np.moveaxis(b, list(theirs), range(count))
    inner = math.prod(b.shape[:count])
    product = a.reshape(-1, inner) @ b.reshape(inner, -1)
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _dot(tape: Tape, a: Any, b: Any) -> Any:
    a, b = _traced(tape, a), _traced(tape, b)
    return _tensordot(tape, a, b, (-1, -min(b.ndim, 2))) if a.ndim and b.ndim else a * b


def _inner(tape: Tape, a: Any, b: Any) -> Any:
    return _tensordot(tape, a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else _dot(tape, a, b)


def _einsum(tape: Tape, subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str):
        refuse_unknown(tape, "einsum with lists of axes")
    kind = kind_for(tape, np.result_type(*(dtype_of(tape, tape.array(item)) for item in operands)))
    if kind == BOOL:
        refuse_unknown(tape, "einsum on truth values")
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    names, arrays = given.split(","), [_floats(tape, item) for item in operands]
    if "." in given or any(len(set(name)) < len(name) for name in names):
        return np.einsum(subscripts, *map(np.asarray, arrays))
    wanted = wanted if arrow else "".join(sorted(c for c in given if c != "," and given.count(c) == 1))
    have, result = names[0], arrays[0]
    for position, (name, array) in enumerate(zip(names[1:], arrays[1:], strict=True), start=2):
        later, shared = wanted + "".join(names[position:]), [c for c in have if c in name]
        if any(c in later for c in shared):
            both = have + "".join(c for c in name if c not in have)
            result, have = _spread(result, have, both) * _spread(array, name, both), both
        else:
            result = _tensordot(tape, result, array, ([*map(have.index, shared)], [*map(name.index, shared)]))
            have = "".join(c for c in have + name if c not in shared)
    result = _spread(result, have, wanted + "".join(c for c in have if c not in wanted))
    return tape.symbols(tape.values(np.sum(result, axis=tuple(range(len(wanted), len(have))))).places, kind)


def _spread(array: Any, names: str, onto: str) -> Any:
    moved = array.transpose([names.index(c) for c in onto if c in names])
    return moved[(*(slice(None) if c in names else None for c in onto), ...)]


def _norm(tape: Tape, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _floats(tape, x)
    of_vectors = x.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (of_vectors and ord == 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if of_vectors and ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    if of_vectors and 0 < ord < np.inf:
        return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)
    if x.ndim == 2 and axis is None and ord in (1, np.inf) and not keepdims:
        return np.max(np.sum(abs(x), axis=0 if ord == 1 else 1))
    tape.refuse(f"it takes a norm of order {ord}; use the default order, 1 or np.inf")


def _solve(tape: Tape, a: Any, b: Any) -> Any:
    return tape.symbols(linear.solve(tape.values(a), tape.values(b)).places)


def _matrix_power(tape: Tape, a: Any, n: int) -> Any:
    base = _solve(tape, a, np.eye(len(a))) if n < 0 else _traced(tape, a)
    return functools.reduce(np.matmul, [base] * abs(n)).copy() if n else _full_like(tape, a, np.eye(len(a)))


RULES: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.astype: _astype,
    np.full_like: _full_like,
    np.zeros_like: lambda tape, a, *args, **options: _full_like(tape, a, 0, *args, **options),
    np.empty_like: lambda tape, a, *args, **options: _full_like(tape, a, 0, *args, **options),
    np.ones_like: lambda tape, a, *args, **options: _full_like(tape, a, 1, *args, **options),
    np.round: _round,
    np.around: _round,
    np.fix: lambda tape, x: np.trunc(_traced(tape, x)),
    np.nan_to_num: _nan_to_num,
    np.isclose: _is_close,
    np.sinc: _sinc,
    np.any: _truth(np.logical_or),
    np.all: _truth(np.logical_and),
    np.count_nonzero: lambda tape, a, axis=None: np.sum(_traced(tape, a) != 0, axis=axis),
    np.argmax: _place_of(np.max),
    np.argmin: _place_of(np.min),
    np.take: _take,
    np.interp: tables.interp,
    np.searchsorted: tables.searchsorted,
    np.dot: _dot,
    np.inner: _inner,
    np.vdot: lambda tape, a, b: _traced(tape, a).ravel() @ _traced(tape, b).ravel(),
    np.outer: lambda tape, a, b: _traced(tape, a).reshape(-1, 1) * _traced(tape, b).ravel(),
    np.tensordot: _tensordot,
    np.einsum: _einsum,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda tape, a: _solve(tape, a, np.eye(len(a))),
    np.linalg.det: lambda tape, a: tape.symbols(linear.det(tape.values(a)).places),
    np.linalg.cholesky: lambda tape, a, upper=False: linear.cholesky(a.T).T if upper else linear.cholesky(a),
    np.linalg.matrix_power: _matrix_power,
}
"""Each takes the tape, and then the function's own arguments."""


_signature = functools.cache(inspect.signature)


def apply_function(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Stand in for a NumPy function that is no ufunc."""
    tape = tape_of([args, list(kwargs.values())])
    if function in AS_WRITTEN:
        arrays = [np.asarray(arg).view(SymbolArray) if type(arg) is Symbol else arg for arg in args]
        result = wrap(function._implementation(*arrays, **kwargs))
        return result if tape is None else _typed(tape, result, function, args, kwargs)
    if tape is None:
        return on_numbers(function, args, kwargs)
    if function not in RULES:
        refuse_unknown(tape, function.__name__)
    options = {name: value for name, value in kwargs.items() if name != "out" or value is not None}
    try:
        _signature(RULES[function]).bind(tape, *args, **options)
    except TypeError:
        refuse_unknown(tape, f"{function.__name__} with {', '.join(options) or 'these arguments'}")
    return wrap(RULES[function](tape, *args, **options))


def _typed(tape: Tape, result: Any, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Give a result the type that NumPy gives it, which a run on ones shows."""
    kinds = set()

    def ones(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [*map(ones, value)] if isinstance(value, list) else tuple(map(ones, value))
        if type(value) is Symbol or (isinstance(value, np.ndarray) and tape.array(value).dtype.kind == "O"):
            kinds.add(kind_of(value))
            return np.broadcast_to(DTYPES[kind_of(value)].type(1), value.shape)
        return value

    given = ones(args), {name: ones(value) for name, value in kwargs.items()}
    if kinds == {FLOAT} or not isinstance(result, Symbol | SymbolArray):
        return result
    with np.errstate(all="ignore"):
        kind = kind_for(tape, np.asarray(function(*given[0], **given[1])).dtype)
    if kind < kind_of(result):
        refuse_unknown(tape, f"{function.__name__} on {DTYPES[kind].name}")
    return result if kinds == {kind} == {kind_of(result)} else _astype(tape, result, DTYPES[kind])


NumpyHooks.apply_ufunc, NumpyHooks.apply_function = apply_ufunc, apply_function
