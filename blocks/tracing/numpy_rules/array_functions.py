"""How NumPy's functions, other than ufuncs, act on symbols. One that is in neither table here is refused."""

from __future__ import annotations

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import tables
from ..symbols import BOOL, DTYPES, FLOAT, INT, NumpyHooks, Symbol, SymbolArray, Tape, kind_of, tape_of, wrap
from . import indexing, products
from .ufuncs import apply_ufunc, dtype_of, kind_for, on_numbers, refuse_unknown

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
    result = tape.operand(a)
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
    x, scale = tape.floats(a), 10.0 ** abs(decimals)
    rounded = np.rint(x * scale) / scale if decimals >= 0 else np.rint(x / scale) * scale
    if kind_of(a) == BOOL:
        refuse_unknown(tape, "round on truth values")
    return _astype(tape, rounded, DTYPES[kind_of(a)])


def _nan_to_num(tape: Tape, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x, largest = tape.operand(x), np.finfo(float).max
    if kind_of(x) != FLOAT:
        return x.copy()
    numbers = nan, largest if posinf is None else posinf, -largest if neginf is None else neginf
    return _select(tape, [np.isnan(x), x == np.inf, x == -np.inf], numbers, x)


def _is_close(tape: Tape, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = tape.floats(a), tape.floats(b)
    return (abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b) | (a == b)


def _sinc(tape: Tape, x: Any) -> Any:
    angle = np.pi * tape.floats(x)
    return np.where(angle == 0, 1.0, np.sin(angle) / angle)


def _truth(ufunc: Any) -> Callable[..., Any]:
    return lambda tape, a, axis=None, keepdims=False: ufunc.reduce(tape.operand(a), axis, keepdims=keepdims)


def _place_of(extreme: Any) -> Callable[..., Any]:
    def rule(tape: Tape, a: Any, axis: int | None = None) -> Any:
        x = tape.floats(a).ravel() if axis is None else np.moveaxis(tape.floats(a), axis, -1)
        is_found = (x == extreme(x, axis=-1, keepdims=True)) | np.isnan(x)
        return np.min(np.where(is_found, np.arange(x.shape[-1]), x.shape[-1]), axis=-1)

    return rule


def _digitize(tape: Tape, x: Any, bins: Any, right: bool = False) -> Any:
    if tape_of(bins) is not None:  # they might fall, which reverses the count
        refuse_unknown(tape, "digitize with signals for bins")
    return tables.searchsorted(tape, bins, x, "left" if right else "right")


def _matrix_power(tape: Tape, a: Any, n: int) -> Any:
    base = np.linalg.inv(tape.operand(a)) if n < 0 else tape.operand(a)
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
    np.fix: lambda tape, x: np.trunc(tape.operand(x)),
    np.nan_to_num: _nan_to_num,
    np.isclose: _is_close,
    np.sinc: _sinc,
    np.any: _truth(np.logical_or),
    np.all: _truth(np.logical_and),
    np.count_nonzero: lambda tape, a, axis=None: np.sum(tape.operand(a) != 0, axis=axis),
    np.argmax: _place_of(np.max),
    np.argmin: _place_of(np.min),
    np.take: indexing.take,
    operator.getitem: indexing.getitem,
    np.interp: tables.interp,
    np.searchsorted: tables.searchsorted,
    np.digitize: _digitize,
    **products.RULES,
    np.linalg.matrix_power: _matrix_power,
}
"""Each takes the tape, and then the function's own arguments."""


@functools.cache
def _takes(rule: Callable[..., Any], count: int, *options: str) -> bool:
    try:
        return bool(inspect.signature(rule).bind("tape", *range(count), **dict.fromkeys(options)))
    except TypeError:
        return False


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
    if not _takes(RULES[function], len(args), *options):
        refuse_unknown(tape, f"{function.__name__} with {', '.join(options) or 'these arguments'}")
    return wrap(RULES[function](tape, *args, **options))


def _typed(tape: Tape, result: Any, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Give a result the type that NumPy gives it, which a run on ones shows."""
    if not isinstance(result, Symbol | SymbolArray):
        return result
    kinds = set()

    def ones(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [*map(ones, value)] if isinstance(value, list) else tuple(map(ones, value))
        if type(value) is Symbol or (isinstance(value, np.ndarray) and tape.array(value).dtype.kind == "O"):
            kinds.add(kind_of(value))
            return np.ones(value.shape, DTYPES[kind_of(value)])
        return value

    given = ones(args), {name: ones(value) for name, value in kwargs.items()}
    if kinds == {FLOAT}:
        return _of_one_kind(result, FLOAT)
    with np.errstate(all="ignore"):
        kind = kind_for(tape, np.asarray(function(*given[0], **given[1])).dtype)
    if kind < kind_of(result):
        refuse_unknown(tape, f"{function.__name__} on {DTYPES[kind].name}")
    is_typed = kinds == {kind} == {kind_of(result)}
    return _of_one_kind(result, kind) if is_typed else _astype(tape, result, DTYPES[kind])


def _of_one_kind(result: Any, kind: int) -> Any:
    """Convert the numbers among an array's symbols, such as the integer zeros with which NumPy pads."""
    array, number = np.asarray(result), (bool, int, float)[kind]
    if not set(map(type, array.flat)) <= {Symbol, number} and array.flags.writeable:
        array.flat[:] = [item if type(item) is Symbol else number(item) for item in array.flat]
    return result


NumpyHooks.apply_ufunc, NumpyHooks.apply_function = apply_ufunc, apply_function
