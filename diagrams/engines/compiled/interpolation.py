"""The state between the ends of a DOP853 step, from Hairer's polynomial of degree seven.

Each function takes CasADi symbols, to become C, or NumPy arrays with a column for each step. Both round alike.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.integrate import DOP853

KEPT_STAGES = [int(i) for i in np.flatnonzero(DOP853.D[:, : DOP853.n_stages + 1].any(axis=0))]
TERMS = 8


class Piece(NamedTuple):
    """What a step leaves for interpolation. It gives the rows up to `end`, and none if it was rejected."""

    end: Any
    start: Any
    length: Any
    extra_times: Any
    held: Any
    x: Any
    change: Any
    stages: list[Any]

    def packed(self) -> Any:
        """Return the symbols as one column."""
        return casadi.vertcat(*self[:-1], *self.stages)

    @staticmethod
    def unpacked(column: Any, states: int, held: int) -> Piece:
        """Return the parts of what `packed` gave."""
        sizes = [1, 1, 1, len(DOP853.C_EXTRA), held, *[states] * (2 + len(KEPT_STAGES))]
        ends = [0, *itertools.accumulate(sizes)]
        parts = (
            np.split(column, ends[1:-1]) if isinstance(column, np.ndarray) else casadi.vertsplit(column, ends)
        )
        return Piece._make([*parts[:7], parts[7:]])


def blend(weights: Any, stages: dict[int, Any], h: Any) -> Any:
    """Return h times a weighted sum of the stages."""
    used = [i for i in stages if i < len(weights) and weights[i]]
    lead = weights[used[0]]  # taking it out saves a product for every state
    ratios = weights[used] / lead
    if isinstance(h, np.ndarray):
        products = (stages[i] * ratio for i, ratio in zip(used[1:], ratios[1:], strict=True))
        return (h * lead) * sum(products, stages[used[0]])
    return (h * lead) * casadi.mtimes(casadi.horzcat(*(stages[i] for i in used)), casadi.DM(ratios))


def fit(piece: Piece, rate: Callable[[Any, Any, Any], Any]) -> list[Any]:
    """Return the polynomial's terms. It takes three more values of rate(t, x, held)."""
    h, x, change = piece.length, piece.x, piece.change
    stages = dict(zip(KEPT_STAGES, piece.stages, strict=True))
    for number, weights in enumerate(DOP853.A_EXTRA):
        state = x + blend(weights, stages, h)
        stages[DOP853.n_stages + 1 + number] = rate(piece.extra_times[number], state, piece.held)
    first = h * stages[0] - change
    second = change - h * stages[DOP853.n_stages] - first
    return [x, change, first, second, *(blend(weights, stages, h) for weights in DOP853.D)]


def evaluate(terms: Any, fraction: Any) -> Any:
    """Return the state at a fraction of the step."""
    x, rest = terms[TERMS - 1], 1 - fraction
    for degree in reversed(range(TERMS - 1)):
        x = terms[degree] + x * (rest if degree % 2 else fraction)
    return x
