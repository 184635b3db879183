"""Arrays that are read and written at a place that a signal chooses. These functions take numbers too."""

from __future__ import annotations

from typing import Any

import numpy as np

from .symbols import wrap

MOST_TABLE_VALUES = 10_000_000


def take(table: Any, *indices: Any) -> Any:
    """Return table[indices]. Each index holds whole numbers, and is clipped to its axis."""
    table = np.asanyarray(table)
    flat: Any = 0.0
    for index, size in zip(indices, table.shape, strict=False):
        flat = flat * size + np.fmin(np.fmax(wrap(np.asanyarray(index)), 0.0), size - 1.0)
    rows = table.reshape(-1, *table.shape[len(indices) :])
    if np.asarray(flat).dtype.kind != "O":
        return rows[np.asarray(flat, dtype=int)]
    flat = wrap(np.reshape(np.asarray(flat), np.shape(flat) + (1,) * (rows.ndim - 1)))
    return sum(np.where(flat == k, row, 0.0) for k, row in enumerate(rows))


def put(buffer: Any, index: Any, value: Any) -> Any:
    """Return a copy of `buffer` with `value` in row `index`, a whole number."""
    rows = np.arange(len(buffer), dtype=float).reshape((-1,) + (1,) * (np.ndim(buffer) - 1))
    return np.where(np.equal(rows, index), value, buffer)
