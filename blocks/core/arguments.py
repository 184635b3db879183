"""Checks of users' arguments. Each error names the argument, the value and the remedy."""

from __future__ import annotations

import inspect
import reprlib
import warnings
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ..tracing.functions import Array as Array

MAX_PARAMETERS = 1000
_MISSING = ("NAType", "NaTType", "MaskedConstant")

PerParameter = Any
"""One number for all parameters, or one for each: in order, or by name in a mapping or a pandas Series."""
Names = tuple[str, ...]
NAMES: ContextVar[Names] = ContextVar("parameter_names", default=())
"""The parameters' names, while a scheme or a block that has them is being built."""


class Limits(NamedTuple):
    """Bounds that have been read, and cannot be misread again."""

    low: Array
    high: Array


def show(value: Any) -> str:
    """Return a value as short text for a message."""
    if isinstance(value, Limits):
        return f"({show(value.low)}, {show(value.high)})"
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def which(is_at_fault: Any) -> str:
    """Return " for 'fan'", for a message about the marked parameters, or nothing if they have no names."""
    names = NAMES.get()
    if not names or np.shape(is_at_fault) != (len(names),):
        return ""
    return f" for {show([name for name, marked in zip(names, is_at_fault, strict=True) if marked])[1:-1]}"


def warn(text: str) -> None:
    """Warn at the user's line that called into bdseek."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bdseek."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def with_nan(value: Any) -> Any:
    """Return a value with NaN for whatever NumPy has masked or pandas holds as missing."""
    if type(value).__name__ in _MISSING:
        return np.nan
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biufO":
        mask = np.ma.getmaskarray(value)
        return with_nan(np.where(mask, np.nan, value.data) if mask.any() else value.data)
    if isinstance(value, list | tuple):
        return value if set(map(type, value)) <= {float, int} else [with_nan(item) for item in value]
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        value = value.to_numpy()
    is_boxed = isinstance(value, np.ndarray) and value.dtype == object
    if is_boxed and any(type(item).__name__ in _MISSING for item in value.flat):
        return with_nan(value.tolist())
    return value


def array(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return a fresh float array of any shape."""
    try:
        raw = np.asarray(with_nan(value))
    except ValueError:
        raise ValueError(f"{name}={show(value)} has rows of different lengths; make them equal") from None
    if raw.dtype.kind not in "iuf":
        raise TypeError(
            f"{name}={show(value)} is not made of real numbers; pass a number, a list or an array"
        )
    if raw.size == 0:
        raise ValueError(f"{name} is empty; give at least one number")
    if (is_bad := ~np.isfinite(raw) if finite else np.isnan(raw)).any():
        raise ValueError(
            f"{name}={show(value)} holds NaN or infinity{which(is_bad)}, or a missing value; use finite numbers"
        )
    return raw.astype(float)


def number(
    name: str, value: Any, *, positive: bool = False, nonnegative: bool = False, finite: bool = True
) -> float:
    """Return one float."""
    result = array(name, value, finite=finite)
    if result.size != 1:
        raise ValueError(f"{name}={show(value)} has {result.size} entries; give a single number")
    _check_sign(name, result, positive, nonnegative)
    return float(result.item())


def whole_number(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return an int in the given range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name}={show(value)} is not a whole number; pass an int")
    if value < least or (most is not None and value > most):
        allowed = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name}={value} is out of range; it must be {allowed}")
    return int(value)


def vector(
    name: str,
    value: Any,
    n: int | None = None,
    *,
    positive: bool = False,
    nonnegative: bool = False,
    finite: bool = True,
) -> Array:
    """Return a per-parameter argument as a flat array. A scalar is repeated n times."""
    result = array(name, value, finite=finite)
    if result.ndim > 1:
        raise ValueError(f"{name} has shape {result.shape}; give a number or a flat list")
    if result.size > MAX_PARAMETERS:
        raise ValueError(f"{name} has {result.size} entries; the limit is {MAX_PARAMETERS} parameters")
    if result.ndim == 0:
        result = np.full(n or 1, result)
    if n is not None and len(result) != n:
        raise ValueError(
            f"{name}={show(value)} has length {len(result)}, but there are {n} parameters; "
            f"give {n} values, or one number for all"
        )
    _check_sign(name, result, positive, nonnegative)
    return result


def parameter_count(**per_parameter: Any) -> int:
    """Return the length that the given lists share, or 1 if all are scalars or None."""
    lengths = {
        name: len(vector(name, value))
        for name, value in per_parameter.items()
        if value is not None and array(name, value).ndim > 0
    }
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has length {length}" for name, length in lengths.items())
        raise ValueError(f"the lengths disagree: {listed}; give one value per parameter in each")
    return next(iter(lengths.values()), 1)


def frequencies(value: Any, n: int | None = None) -> Array:
    """Return positive probing frequencies, all different."""
    omega = vector("omega", value, n, positive=True)
    if (is_shared := (np.abs(np.subtract.outer(omega, omega)) <= 1e-9 * omega.max()).sum(axis=0) > 1).any():
        raise ValueError(
            f"omega={show(omega)} repeats a frequency{which(is_shared)}, so the parameters cannot be told apart; "
            f"give each its own, for instance omega=plan_frequencies({len(omega)})"
        )
    return omega


def symmetric_matrix(name: str, value: Any, n: int | None = None) -> Array:
    """Return a symmetric matrix. A scalar stands for that multiple of the identity."""
    matrix = array(name, value)
    if matrix.ndim == 0 or matrix.shape == (1,):
        return matrix.item() * np.eye(n or 1)
    size = n or len(matrix)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}; give a number or a {size}×{size} matrix")
    # Each entry is judged in its own units, which may differ by many decades.
    root = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-8 * (np.outer(root, root) + np.abs(matrix))):
        raise ValueError(f"{name}={show(value)} is not symmetric; use ({name} + {name}.T) / 2")
    return (matrix + matrix.T) / 2


def goal_sign(goal: str) -> float:
    """Return +1 to minimise and −1 to maximise."""
    if not isinstance(goal, str) or goal not in ("min", "max"):
        raise ValueError(f"goal={show(goal)} is unknown; use 'min' or 'max'")
    return 1.0 if goal == "min" else -1.0


def inverse_hessian(value: Any, n: int | None = None, goal: str | None = None) -> Array:
    """Return Γ(0): symmetric, definite, and of the sign that the goal needs."""
    gamma0 = symmetric_matrix("gamma0", value, n)
    sign = np.sign(gamma0[0, 0])
    try:
        np.linalg.cholesky(sign * gamma0)
    except np.linalg.LinAlgError:
        raise ValueError(
            f"gamma0={show(value)} is indefinite or singular; it must be positive definite for a minimum "
            "or negative definite for a maximum, for instance gamma0=0.1 or gamma0=-0.1"
        ) from None
    if goal is not None and sign != goal_sign(goal):
        needed = "positive" if goal == "min" else "negative"
        raise ValueError(
            f"gamma0={show(value)} has the wrong sign for goal={goal!r}: it estimates the inverse Hessian, "
            f"which is {needed} definite there; negate gamma0 or change the goal"
        )
    return gamma0


def bounds(value: Any, theta0: Array, *, pairs: bool = False, fixed: bool = False) -> Limits:
    """Return the lower and upper bound on each parameter. NaN in `theta0` is a start inside any bounds."""
    limits = read_bounds((None, None) if value is None else value, theta0, pairs=pairs, fixed=fixed)
    return Limits(*(vector("bounds", side, len(theta0), finite=False) for side in limits))


def read_bounds(value: Any, theta0: Any = None, *, pairs: bool = False, fixed: bool = False) -> Limits:
    """Read (low, high), a (low, high) pair for each parameter, or SciPy's `Bounds`. None means no bound.

    Two pairs can be read in both ways. A reading is dropped if a low bound is not under its high one, or `theta0` is
    outside. If two remain, the first form is taken with a warning, or with `pairs` the second. With `fixed`, that
    form may have low = high.
    """
    start = np.asarray(np.nan if theta0 is None else with_nan(theta0))
    if start.dtype.kind not in "iuf" or start.ndim > 1:
        start = vector("theta0", theta0)  # which says what is wrong
    if isinstance(value, list | tuple):  # None within a row is SciPy's way to write a pair
        pairs = pairs or any(isinstance(row, list | tuple) and any(x is None for x in row) for row in value)
    readings = [
        reading
        for reading in _readings(value)[:: -1 if pairs else 1]
        if len({len(each) for each in (*reading, start) if each.ndim}) <= 1
    ]
    if not readings:
        count = f"the {len(start)}" if start.ndim else "the"
        raise ValueError(
            f"bounds={show(value)} is not a pair (low, high) of numbers or of lists with one for each parameter, "
            f"nor a (low, high) pair for each of {count} parameters; write one of these"
        )
    faults = [_fault(value, reading, start, fixed and not i) for i, reading in enumerate(readings)]
    fitting = [reading for reading, fault in zip(readings, faults, strict=True) if not fault]
    if not fitting:
        raise ValueError(next((fault for fault in faults if "outside" in fault), faults[0]))
    if len(fitting) > 1 and not np.array_equal(fitting[0], fitting[1]):
        taken, other = (_ranges(reading) for reading in fitting)
        warn(
            f"bounds={show(value)} can be read in two ways. It is taken as "
            f"{'a pair for each parameter' if pairs else '(low, high)'}: {taken}. If you mean {other}, or to be "
            "plain, pass scipy.optimize.Bounds(low, high) or a mapping from each name to its (low, high)"
        )
    return fitting[0]


def side_of_bounds(side: Any, free: float) -> Array:
    """Return the low or the high bounds, with `free` for None."""
    if isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.dtype(object):
        side = [free if entry is None else entry for entry in side]
    result = array("bounds", free if side is None else side, finite=False)
    return vector("bounds", result, finite=False) if result.ndim else result


def _readings(value: Any) -> list[Limits]:
    """Return what the form of the bounds allows: as (low, high) first, and then as pairs."""
    forms: list[Any] = []
    if isinstance(value, Limits):
        return [value]
    if hasattr(value, "lb") and hasattr(value, "ub"):
        forms = [(np.squeeze(value.lb), np.squeeze(value.ub))]
    elif np.iterable(value) and not isinstance(value, str | set | dict):
        rows: list[Any] = list(np.asarray(value) if hasattr(value, "iloc") else value)
        forms = [rows] if len(rows) == 2 else []
        if rows and all(np.iterable(row) and len(list(row)) == 2 for row in rows):
            forms.append(list(zip(*rows, strict=True)))
    return [Limits(side_of_bounds(low, -np.inf), side_of_bounds(high, np.inf)) for low, high in forms]


def _fault(value: Any, limits: Limits, start: Array, fixed: bool) -> str:
    low, high = limits
    if np.any(is_bad := low > high if fixed else low >= high):
        return (
            f"bounds={show(value)} has a low bound at or above its high one{which(is_bad)}; write (low, high)"
        )
    if np.any(is_bad := (start < low) | (start > high)):
        return (
            f"theta0={show(np.atleast_1d(start).astype(float))} lies outside bounds={show(value)}{which(is_bad)}; "
            "start inside them or widen them"
        )
    return ""


def _ranges(limits: Limits) -> str:
    names = NAMES.get() or ("θ[0]", "θ[1]")
    return " and ".join(
        f"{low:g} ≤ {name} ≤ {high:g}" for name, low, high in zip(names, *limits, strict=False)
    )


def _check_sign(name: str, values: Array, positive: bool, nonnegative: bool) -> None:
    shown = show(values.item() if values.size == 1 else values)
    if positive and np.any(values <= 0):
        raise ValueError(f"{name}={shown} must be positive{which(values <= 0)}; use values above zero")
    if nonnegative and np.any(values < 0):
        raise ValueError(f"{name}={shown} must not be negative{which(values < 0)}; use zero or more")
