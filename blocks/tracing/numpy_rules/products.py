"""How NumPy's products, norms and solves act on symbols."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import linear
from ..symbols import BOOL, Tape
from .ufuncs import dtype_of, kind_for, refuse_unknown


def _tensordot(tape: Tape, a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = tape.operand(a), tape.operand(b)
    ours, theirs = map(np.atleast_1d, axes if np.iterable(axes) else (range(-axes, 0), range(axes)))
    count = len(ours)
    a, b = np.moveaxis(a, list(ours), range(-count, 0)), np.moveaxis(b, list(theirs), range(count))
    inner = math.prod(b.shape[:count])
    product = a.reshape(-1, inner) @ b.reshape(inner, -1)
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _dot(tape: Tape, a: Any, b: Any) -> Any:
    a, b = tape.operand(a), tape.operand(b)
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
    names, arrays = given.split(","), [tape.floats(item) for item in operands]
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
    x = tape.floats(x)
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


RULES: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.inner: _inner,
    np.vdot: lambda tape, a, b: tape.operand(a).ravel() @ tape.operand(b).ravel(),
    np.outer: lambda tape, a, b: tape.operand(a).reshape(-1, 1) * tape.operand(b).ravel(),
    np.tensordot: _tensordot,
    np.einsum: _einsum,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda tape, a: _solve(tape, a, np.eye(len(a))),
    np.linalg.det: lambda tape, a: tape.symbols(linear.det(tape.values(a)).places),
    np.linalg.cholesky: lambda tape, a, upper=False: linear.cholesky(a.T).T if upper else linear.cholesky(a),
}
