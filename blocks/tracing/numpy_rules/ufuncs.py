"""How NumPy's ufuncs act on symbols. NumPy itself says which type each result has."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import special

from .. import linear
from ..record import ELEMENTWISE, WHOLE_FROM
from ..symbols import BOOL, DTYPES, INT, Symbol, Tape, kind_of, tape_of, wrap
from ..values import Values, join

Rule = Callable[..., Any]

_OPERATIONS = {ufunc: name for name, ufunc in ELEMENTWISE.items() if isinstance(ufunc, np.ufunc)}


def _power(base: Values, exponent: Values) -> Values:
    if not exponent.shape and exponent.numbers in (1, 2, 3, 4):
        return functools.reduce(lambda a, b: a * b, [base] * int(exponent.numbers))
    return base**exponent


def _log_add_exp(a: Values, b: Values) -> Values:
    gap = a.equals(b).select(0.0, abs(a - b))  # not NaN for equal infinities
    return a.apply("max", b) + (-gap).apply("exp").apply("log1p")


def _is_infinite(x: Values) -> Values:
    return x.equals(math.inf) | x.equals(-math.inf)


def _masked(a: Values, b: Values) -> Values:
    """Return a & b for whole numbers, of which one is a constant."""
    x, mask = (b, a) if b.numbers is None else (a, b)
    if mask.numbers is None:
        a.record.refuse("it combines the bits of two signals; compare each first, as in (a > 0) & (b > 0)")
    bits = mask.numbers.astype(np.int64)
    kept = np.where(bits < 0, ~bits, bits)
    total = x * np.zeros(kept.shape)
    for bit in range(int(kept.max(initial=0)).bit_length()):
        if (weight := kept & (1 << bit)).any():
            total = total + ((x / 2.0**bit).apply("floor") % 2.0) * weight
    return x.lift(bits < 0).select(x - total, total)


def _weight(bits: Values) -> Any:
    count = bits.numbers
    if count is None or np.any((count < 0) | (count > 52)):
        bits.record.refuse("it shifts bits by other than a constant from 0 to 52; multiply by 2.0**n")
    return 2.0**count


def _zero_for_zero(operation: str) -> Rule:
    return lambda a, b: b.equals(0.0).select(0.0, a.apply(operation, b))


RULES: dict[Any, Rule] = {
    **{ufunc: lambda a, *b, name=name: a.apply(name, *b) for ufunc, name in _OPERATIONS.items()},
    np.fabs: abs,
    np.fmax: lambda a, b: a.is_nan().select(b, b.is_nan().select(a, a.apply("max", b))),
    np.fmin: lambda a, b: a.is_nan().select(b, b.is_nan().select(a, a.apply("min", b))),
    np.not_equal: lambda a, b: ~a.equals(b) | a.is_nan(),
    np.greater: lambda a, b: a > b,
    np.greater_equal: lambda a, b: a >= b,
    np.logical_xor: lambda a, b: ~(~a).equals(~b),
    np.bitwise_and: _masked,
    np.bitwise_or: lambda a, b: a + b - _masked(a, b),
    np.bitwise_xor: lambda a, b: a + b - 2.0 * _masked(a, b),
    np.invert: lambda x: -1.0 - x,
    np.left_shift: lambda x, bits: x * _weight(bits),
    np.right_shift: lambda x, bits: (x / _weight(bits)).apply("floor"),
    np.power: _power,
    np.float_power: _power,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1.0 / x,
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.cbrt: lambda x: x.apply("sign") * abs(x) ** (1 / 3),
    np.exp2: lambda x: 2.0**x,
    np.log2: lambda x: x.apply("log") / math.log(2),
    np.log10: lambda x: x.apply("log") / math.log(10),
    np.logaddexp: _log_add_exp,
    special.expit: lambda x: 1.0 / (1.0 + (-x.apply("max", -709.0)).apply("exp")),
    np.deg2rad: lambda x: x * (math.pi / 180),
    np.radians: lambda x: x * (math.pi / 180),
    np.rad2deg: lambda x: x * (180 / math.pi),
    np.degrees: lambda x: x * (180 / math.pi),
    np.heaviside: lambda x, middle: x.equals(0.0).select(middle, x.is_nan().select(x, x > 0.0)),
    np.isnan: Values.is_nan,
    np.isinf: _is_infinite,
    np.isfinite: lambda x: ~(_is_infinite(x) | x.is_nan()),
    np.matmul: linear.matmul,
}

_BY_KIND: dict[tuple[int, Any], Rule] = {
    (BOOL, np.add): RULES[np.logical_or],
    (BOOL, np.bitwise_and): RULES[np.logical_and],
    (BOOL, np.bitwise_or): RULES[np.logical_or],
    (BOOL, np.bitwise_xor): RULES[np.logical_xor],
    (BOOL, np.invert): RULES[np.logical_not],
    (INT, np.remainder): _zero_for_zero("mod"),
    (INT, np.fmod): _zero_for_zero("fmod"),
    (INT, np.floor_divide): _zero_for_zero("floordiv"),
    (INT, np.reciprocal): lambda x: (1.0 / x).apply("trunc"),
}

_INSIDE_NUMPY = {"real": lambda x: x, "imag": lambda x: np.zeros_like(x)}
"""Ufuncs without a public name, from NumPy 2.5 on."""


def apply_ufunc(ufunc: Any, method: str, inputs: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Stand in for a ufunc: elementwise, as a reduction, or as a matrix product."""
    out = kwargs.pop("out", None)
    tape = tape_of([inputs, kwargs.get("where"), kwargs.get("initial")])
    if tape is None:
        result = on_numbers(getattr(ufunc, method), inputs, kwargs)
    elif ufunc is np.divmod:
        result = tuple(
            apply_ufunc(part, method, inputs, dict(kwargs)) for part in (np.floor_divide, np.remainder)
        )
    elif ufunc.__name__ in _INSIDE_NUMPY:
        result = _INSIDE_NUMPY[ufunc.__name__](*inputs)
    else:
        result = _traced(tape, ufunc, method, inputs, kwargs)
    if out is None:
        return result
    if tape is not None and (len(out) > 1 or out[0].dtype.kind != "O"):
        tape.refuse("it writes a signal into a float array (`a += x`); write `a = a + x`")
    out[0][...] = result
    return out[0]


def on_numbers(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call NumPy on object arrays that hold no symbol yet. An array of floats comes back fit to take some."""

    def plain(value: Any) -> Any:
        is_boxed = isinstance(value, np.ndarray) and value.dtype.kind == "O"
        return np.array(value.tolist()).reshape(value.shape) if is_boxed else value

    result = function(*map(plain, args), **{name: plain(value) for name, value in kwargs.items()})
    is_floats = isinstance(result, np.ndarray) and result.dtype.kind == "f"
    return wrap(result.astype(object)) if is_floats else result


def dtype_of(tape: Tape, operand: Any) -> Any:
    """Return the dtype of an operand, or its type for a Python number, which adapts to the others."""
    if type(operand) in (int, float):
        return type(operand)
    if type(operand) is Symbol:
        return DTYPES[operand.kind]
    array = tape.array(operand)
    return DTYPES[kind_of(array)] if array.dtype.kind == "O" else array.dtype


def kind_for(tape: Tape, dtype: Any) -> int:
    """Return the kind of a result, if a trace rounds and overflows as that dtype does."""
    if dtype not in DTYPES:
        tape.refuse(f"it computes in {np.dtype(dtype).name}; multiply by 1.0 or use .astype(float) first")
    return DTYPES.index(dtype)


def refuse_unknown(tape: Tape, name: str) -> None:
    """Refuse a function that has no rule."""
    tape.refuse(f"it calls {name}, which has no traced form; write it with NumPy's basic functions")


def _traced(tape: Tape, ufunc: Any, method: str, inputs: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
    if ufunc not in RULES or method not in ("__call__", "outer", "reduce", "accumulate"):
        refuse_unknown(tape, name)
    if kwargs.pop("where", True) is not True:
        tape.refuse(f"it calls np.{name} with where=; use np.where")
    is_reduction = method in ("reduce", "accumulate")
    options = {"axis", "keepdims", "initial"} if is_reduction else set()
    for option in set(kwargs) - options - {"dtype", "casting", "subok", "order"}:
        refuse_unknown(tape, f"{name} with {option}=")
    dtypes = [dtype_of(tape, operand) for operand in inputs]
    wanted = kwargs.get("dtype")
    if wanted is not None and np.dtype(wanted).kind != "O":
        if kind_for(tape, np.dtype(wanted)) < max(map(kind_of, inputs)) and ufunc not in (
            np.logical_and,
            np.logical_or,
        ):
            refuse_unknown(tape, f"{name} with dtype={np.dtype(wanted).name}")
        dtypes = [np.dtype(wanted)] * len(dtypes)
    elif is_reduction and ufunc in (np.add, np.multiply) and dtypes[0] == DTYPES[BOOL]:
        dtypes = [DTYPES[INT]]
    kind = _result_kind(tape, ufunc, dtypes * 2 if is_reduction else dtypes, inputs)
    rule, operands = _BY_KIND.get((kind, ufunc), RULES[ufunc]), [tape.values(operand) for operand in inputs]
    if method == "reduce":
        result = _reduce(ufunc, rule, operands[0], kind, kwargs)
    elif method == "accumulate":
        result = _accumulate(ufunc, rule, operands[0], kind, kwargs.get("axis", 0))
    else:
        if method == "outer":
            operands[0] = operands[0].reshape(*operands[0].shape, *[1] * len(operands[1].shape))
        result = rule(*operands)
    if kind == INT:
        result = result + 0.0  # an integer has no -0
    return tape.symbols(result.places, kind)


def _result_kind(tape: Tape, ufunc: Any, dtypes: list[Any], inputs: tuple[Any, ...]) -> int:
    if all(dtype is DTYPES[BOOL] for dtype in dtypes):
        are_single = not any(map(np.ndim, inputs))  # and so may be Python's, where True + True is 2
        if ufunc is np.matmul or (ufunc is np.add and are_single):
            tape.refuse(
                "it adds two truth values, which NumPy and Python do differently; multiply one by 1.0"
            )
        if ufunc in (np.subtract, np.negative, np.positive) and are_single:
            return INT  # NumPy raises here, so these are Python's
    try:
        dtype = ufunc.resolve_dtypes((*dtypes, None))[-1]
    except TypeError:
        names = " and ".join(np.dtype(dtype).name for dtype in dtypes)
        tape.refuse(f"it calls {ufunc.__name__} on {names}, which is not traced; convert with .astype(float)")
    return kind_for(tape, dtype)


def _reduce(ufunc: Any, rule: Rule, x: Values, kind: int, options: dict[str, Any]) -> Values:
    axis, initial = options.get("axis", 0), options.get("initial", np._NoValue)
    every = range(len(x.shape))
    axes = normalize_axis_tuple(every if axis is None or not x.shape else axis, len(x.shape))
    kept = [size for i, size in enumerate(x.shape) if i not in axes]
    rows = x.moved(np.transpose, [*(i for i in every if i not in axes), *sorted(axes)]).reshape(*kept, -1)
    if initial is not None and initial is not np._NoValue:
        assert isinstance(x.record, Tape)
        rows = join([x.record.values(initial).moved(np.broadcast_to, (*kept, 1)), rows], -1)
    if kind == BOOL and rows.shape[-1] == 1:
        result = ~~rows[..., 0]
    elif ufunc in _OPERATIONS and (kind, ufunc) not in _BY_KIND:
        result = rows.reduce(_OPERATIONS[ufunc])
    else:
        result = functools.reduce(rule, rows.moved(np.moveaxis, -1, 0))
    return result.moved(np.expand_dims, axes) if options.get("keepdims") else result


def _accumulate(ufunc: Any, rule: Rule, x: Values, kind: int, axis: int) -> Values:
    x = (~~x if kind == BOOL else x).moved(np.moveaxis, axis, 0)
    if ufunc is np.add and x.places.size >= WHOLE_FROM:
        columns = x.reshape(len(x), -1)
        result = columns.whole("cumsum", columns.shape).reshape(*x.shape)
    else:
        result = join([part[None] for part in itertools.accumulate(x, rule)])
    return result.moved(np.moveaxis, 0, axis)
