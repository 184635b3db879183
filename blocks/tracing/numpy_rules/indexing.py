"""How arrays are indexed by symbols. Where NumPy would raise an IndexError, a trace gives NaN."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np

from .. import tables
from ..symbols import INT, Tape, kind_of, tape_of
from .ufuncs import dtype_of, kind_for


def getitem(tape: Tape, a: Any, key: Any, mode: str = "raise") -> Any:
    """As a[key], for a key of slices and whole numbers. `mode` is that of `np.take`."""
    a, parts = tape.operand(a), list(key) if type(key) is tuple else [key]
    kind = kind_for(tape, dtype_of(tape, a))
    axes = [axis for axis, part in enumerate(parts) if type(part) is not slice]
    if any(kind_of(parts[axis]) != INT for axis in axes):
        tape.refuse(
            "it indexes by a signal with other than whole numbers and slices; "
            "use .astype(int), or np.where in place of a mask"
        )
    sliced = a[tuple(part if type(part) is slice else slice(None) for part in parts)]
    rows = np.moveaxis(sliced, axes, range(len(axes)))
    indices = [(tape.operand(parts[axis]), a.shape[axis]) for axis in axes]
    found = tables.take(rows, *(index if mode == "clip" else index % size for index, size in indices))
    count = np.ndim(found) - (rows.ndim - len(axes))
    if mode == "raise":
        is_inside = functools.reduce(operator.and_, ((i >= -size) & (i < size) for i, size in indices))
        found = np.where(np.expand_dims(is_inside, tuple(range(count, np.ndim(found)))), found, np.nan)
        found = tape.symbols(tape.values(found).places, kind)
    # NumPy puts the axes of the indices in their place if they stand together, and else in front.
    first = axes[0] if axes[-1] - axes[0] < len(axes) else 0
    return np.moveaxis(found, range(count), range(first, first + count)) if first and count else found


def take(tape: Tape, a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    """As `np.take`."""
    a = tape.operand(a)
    if tape_of(indices) is None:
        return np.asarray(a).take(indices, axis, mode=mode)  # type: ignore[call-overload]
    if axis is None:
        return getitem(tape, a.ravel(), (indices,), mode)
    return getitem(tape, a, (*[slice(None)] * range(a.ndim)[axis], indices), mode)
