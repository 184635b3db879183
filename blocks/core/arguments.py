"""Checks of users' arguments. Each error names the argument, the value and the remedy."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from ..tracing.functions import Array as Array

MAX_PARAMETERS = 1000


def show(value: Any) -> str:
    """Return a value as short text for a message."""
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)


def array(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return a fresh float array of any shape."""
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name}={show(value)} has rows of different lengths; make them equal") from None
    if raw.dtype.kind not in "iuf":
        raise TypeError(
            f"{name}={show(value)} is not made of real numbers; pass a number, a list or an array"
        )
    if raw.size == 0:
        raise ValueError(f"{name} is empty; give at least one number")
    if np.isnan(raw).any() or (finite and np.isinf(raw).any()):
        raise ValueError(f"{name}={show(value)} holds NaN or infinity; use finite numbers")
    return raw.astype(float)


def number(name: str, value: Any, *, positive: bool = False, nonnegative: bool = False) -> float:
    """Return one finite float."""
    result = array(name, value)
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
    if np.any(np.diff(np.sort(omega)) <= 1e-9 * omega.max()):
        raise ValueError(
            f"omega={show(omega)} repeats a frequency, so the parameters cannot be told apart; "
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


def bounds(value: Any, theta0: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds on θ. None, for the pair or one side, means no bound."""
    if value is None:
        value = (None, None)
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"bounds={show(value)} is not a pair; write bounds=(low, high)")
    low, high = (
        vector("bounds", default if side is None else side, len(theta0), finite=False)
        for side, default in zip(value, (-np.inf, np.inf), strict=True)
    )
    if np.any(low >= high):
        raise ValueError(f"bounds={show(value)} has a low bound at or above its high one; write (low, high)")
    if np.any((theta0 < low) | (theta0 > high)):
        raise ValueError(
            f"theta0={show(theta0)} lies outside bounds={show(value)}; start inside them or widen them"
        )
    return low, high


def _check_sign(name: str, values: Array, positive: bool, nonnegative: bool) -> None:
    shown = show(values.item() if values.size == 1 else values)
    if positive and np.any(values <= 0):
        raise ValueError(f"{name}={shown} must be positive; use values above zero")
    if nonnegative and np.any(values < 0):
        raise ValueError(f"{name}={shown} must not be negative; use zero or more")
