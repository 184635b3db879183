"""Arrays that are read and written at a place that a signal chooses. A constant table stays data.

`take`, `put` and `piece` are for blocks, and take numbers too.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from .symbols import INT, Tape, kind_of, tape_of
from .values import Values

MOST_TABLE_VALUES = 10_000_000

SHORT_TABLE = 32
"""A table with up to this many entries is read by comparing the index with each, which needs no loop."""


def take(table: Any, *indices: Any) -> Any:
    """Return table[indices]. Each index holds whole numbers, and is clipped to its axis. NaN counts as 0."""
    table = np.asanyarray(table)
    flat: Any = 0.0
    tape = tape_of(indices)
    for index, size in zip(indices, table.shape, strict=False):
        index = np.asarray(index, dtype=float) if tape is None else tape.symbols(tape.values(index).places)
        flat = flat * size + np.fmin(np.fmax(index, 0.0), size - 1.0)
    rest = table.shape[len(indices) :]
    if tape is None:
        return table.reshape(-1, *rest)[flat.astype(int)]
    width, rows = math.prod(rest), tape.values(flat)
    places = rows[..., None] * width + np.arange(width) if rest else rows
    return tape.symbols(
        _read(_column(tape, table), places).reshape(*rows.shape, *rest).places, kind_of(table)
    )


def put(buffer: Any, index: Any, value: Any) -> Any:
    """Return a copy of `buffer` with `value` in row `index`, a whole number."""
    rows = np.arange(len(buffer), dtype=float).reshape((-1,) + (1,) * (np.ndim(buffer) - 1))
    return np.where(np.equal(rows, index), value, buffer)


def piece(knots: Any, x: Any, is_smooth: bool = True) -> Any:
    """Return `np.searchsorted(knots, x, "right")` for a curve without jumps. A smooth one has no switches."""
    if (tape := tape_of(x)) is None:
        return np.searchsorted(knots, x, "right")
    side = "smooth" if is_smooth else "joined"
    return tape.symbols(_search(_column(tape, knots), tape.values(x), side).places, INT)


def searchsorted(tape: Tape, a: Any, v: Any, side: str = "left") -> Any:
    """As `np.searchsorted`."""
    if np.ndim(a) != 1 or side not in ("left", "right"):
        raise ValueError("searchsorted takes a vector, and side='left' or 'right'")
    return tape.symbols(_search(_column(tape, a), tape.values(v), side).places, INT)


def interp(
    tape: Tape, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """As `np.interp`."""
    if np.ndim(xp) != 1 or np.shape(xp) != np.shape(fp) or not len(xp):
        raise ValueError("xp and fp must be vectors of the same length")
    at, knots, levels = tape.values(x), _column(tape, xp), _column(tape, fp)
    if not isinstance(levels, Values) and np.isinf(levels).any():
        tape.refuse("it interpolates a table that holds infinity; use a large number")
    if period is not None:
        if isinstance(knots, Values):
            tape.refuse("it interpolates with period= between knots that are signals; wrap x with % instead")
        period, left, right = abs(period), None, None
        order = np.argsort(knots % period)[np.r_[-1, : len(knots), 0]]
        at, levels = at % period, levels[order]
        knots = knots[order] % period + np.r_[-period, np.zeros(len(knots)), period]
    size, below = len(knots), levels[0] if left is None else tape.values(left)
    if size == 1:
        return tape.symbols((at < knots[0]).select(below, _beyond(tape, at, knots, levels, right)).places)
    is_joined = not isinstance(knots, Values) and np.all(np.diff(knots) > 0) and np.isfinite(knots).all()
    count = _search(knots, at, "joined" if is_joined else "right")
    if is_joined and count.places.size:
        tape.levels.setdefault(int(count.places.flat[0]), []).append(
            None if isinstance(levels, Values) else levels
        )
    cell = (count - 1.0).apply("max", 0.0).apply("min", size - 2.0)
    x0, x1, y0, y1 = (_read(column, index) for column in (knots, levels) for index in (cell, cell + 1.0))
    inside = (y1 - y0) / (x1 - x0) * (at - x0) + y0
    if not isinstance(levels, Values) and np.isnan(levels).any():
        inside = at.equals(x0).select(y0, inside)
    result = (count.equals(size) & ~at.is_nan()).select(_beyond(tape, at, knots, levels, right), inside)
    is_below = count.equals(0.0) if left is None else at < knots[0]
    return tape.symbols(is_below.select(below, result).places)


def _beyond(tape: Tape, at: Values, knots: Any, levels: Any, right: Any) -> Any:
    return levels[-1] if right is None else (at > knots[-1]).select(tape.values(right), levels[-1])


def _column(tape: Tape, table: Any) -> Any:
    """Return a table flat: as floats if it is constant, and else as `Values`."""
    array = np.asarray(table) if hasattr(table, "iloc") else tape.array(table)
    if array.size > MOST_TABLE_VALUES:
        tape.refuse(f"it reads a table of {array.size:,} values; thin it to at most {MOST_TABLE_VALUES:,}")
    if array.dtype.kind != "O":
        return array.astype(float).ravel()
    values = tape.values(array).reshape(-1)
    return values if values.numbers is None else values.numbers


def _read(column: Any, index: Values) -> Values:
    if len(column) <= SHORT_TABLE:
        terms = (index.equals(k).apply("if_else_zero", column[k]) for k in range(len(column)))
        return functools.reduce(lambda a, b: a + b, terms)
    if isinstance(column, Values):
        return index.whole("pick", index.shape, column)
    return index.whole("look_up", index.shape, table=column)


def _search(knots: Any, at: Values, side: str) -> Values:
    """Count the knots before `at`. "joined" and "smooth" are "right", and say how the result passes a knot."""
    if isinstance(knots, Values):
        return (~(at[..., None] <= knots if side == "left" else at[..., None] < knots)).reduce("add")
    if not np.all(knots[1:] >= knots[:-1]):
        at.record.refuse("it searches or interpolates a table whose knots do not rise; sort them")
    return at.whole(f"search_{side}", at.shape, table=knots)
