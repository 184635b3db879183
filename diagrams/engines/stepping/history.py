"""A record of signals as polynomials, one piece after another. The functions take numbers or traced values."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from ....blocks.tracing.symbols import wrap
from . import accuracy

DEGREE = 8
ORDERS = np.arange(DEGREE + 1.0)
NODES = -np.cos(np.pi * ORDERS / DEGREE)
START, MIDDLE, HALF, SHARP = range(4)
"""Columns of a piece. Its polynomials are on [−1, 1], which stands for MIDDLE ± HALF."""

_TO_POWERS = np.linalg.inv(NODES[:, None] ** ORDERS)
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))[-2:]
# A polynomial's value and first two derivatives at the end of its piece, and at the start.
_AT_END = np.array([np.ones_like(ORDERS), ORDERS, ORDERS * (ORDERS - 1)])
_AT_START = _AT_END * (-1.0) ** (ORDERS + np.arange(3)[:, None])
_SHARP = np.array([[10.0], [1e3], [1e5]])
"""How many allowed errors of the fit make a jump in each of those three. Lesser ones are left to error control."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """A piece is a row: START, MIDDLE, HALF, whether each signal jumps or bends at the start, and the powers."""

    widths: tuple[int, ...]

    @property
    def width(self) -> int:
        """How many values the signals have together."""
        return sum(self.widths)

    @property
    def size(self) -> int:
        """The length of a row."""
        return SHARP + len(self.widths) + (DEGREE + 1) * self.width

    def part(self, signal: int) -> slice:
        """Return where one signal is among the values."""
        return slice(sum(self.widths[:signal]), sum(self.widths[: signal + 1]))

    def powers(self, row: Any) -> Any:
        """Return the coefficients in a row: a line for each power, and a column for each value."""
        return row[SHARP + len(self.widths) :].reshape(DEGREE + 1, self.width)

    def columns(self, signal: int) -> np.ndarray:
        """Return the columns that make a row for this signal alone."""
        powers = self.powers(np.arange(self.size))[:, self.part(signal)]
        return np.concatenate([[START, MIDDLE, HALF, SHARP + signal], powers.ravel()]).astype(np.int64)

    def row(self, start: Any, end: Any, resolution: Any, powers: Any, previous: Any, allowed: Any) -> Any:
        """Return the row of a piece that follows the row `previous`."""
        middle, half = span(start, end, resolution)
        shorter = np.minimum(half, previous[HALF])
        left, right = (
            wrap(np.array([[1.0], [scale], [scale * scale]]))
            for scale in (shorter / previous[HALF], shorter / half)
        )
        gaps = np.abs(left * (_AT_END @ self.powers(previous)) - right * (_AT_START @ powers))
        excess = np.max(gaps / (_SHARP * allowed), axis=0)
        is_sharp = [1.0 * (np.max(excess[self.part(i)]) > 1) for i in range(len(self.widths))]
        return wrap(np.concatenate([np.array([start, middle, half, *is_sharp]), powers.ravel()]))


def span(start: Any, end: Any, resolution: Any, functions: Any = np) -> tuple[Any, Any]:
    """Return the middle and the half of a piece's nodes. They stay clear of its ends, where a jump may lie."""
    half = (end - start) / 2
    return start + half, half - functions.fmin(resolution, half / 2)


def fit(values: Any, length: Any, swing: Any, tolerance: Any, noise: Any, resolution: Any) -> tuple[Any, ...]:
    """Return the powers of the polynomials through a row of values for each of `NODES`, with three measures.

    They are each value's error as a share of what is allowed, the error allowed, and the new `swing`, which is the
    most that it has changed within a piece.
    """
    changes = values - values[0]
    own = np.max(np.abs(changes), axis=0)
    swing = np.maximum(swing, own)
    allowed = tolerance * swing + accuracy.ROUNDING * np.abs(values[0]) + noise
    # The times themselves are rounded, which shows on a steep signal.
    misfit = np.max(np.abs(_TO_TAIL @ changes), axis=0) / (
        allowed + own * np.minimum(0.02 * resolution / length, 0.01)
    )
    return _TO_POWERS @ changes + constant(values[0]), misfit, allowed, swing


def constant(values: Any) -> Any:
    """Return the powers of signals that keep these values."""
    return wrap(np.concatenate([values[None], np.zeros((DEGREE, len(values)))]))


def polynomial(powers: Any, fraction: Any) -> Any:
    """Return the values at a place in [−1, 1]."""
    value = powers[DEGREE]
    for order in reversed(range(DEGREE)):
        value = value * fraction + powers[order]
    return value
