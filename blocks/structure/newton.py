"""Newton's method without branches, so that one definition runs on numbers and is traced for C."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.arguments import Array

_NUDGE = 1e-5
"""The relative step for slopes. It is large enough for single precision, and costs about one more iteration."""
_ACCEPTED = 1e-5
"""The largest relative residual and last step of a solution. Taking that step then doubles the digits."""
_CONVERGED = 1e-13


class Search(NamedTuple):
    """The best `point` so far, its `residual`, Newton's `step` from it, and the `share` of that step to try next."""

    point: Any
    residual: Any
    step: Any
    share: Any


class Newton:
    """Looks for a zero of `residual`, a function from vectors to vectors in the same units, near `guess`."""

    def __init__(self, residual: Callable[[Any], Any], guess: Array) -> None:
        self._residual, self._guess = residual, guess
        self._unit = np.where(guess == 0, 1.0, np.abs(guess))

    def first(self) -> Search:
        """Return the search at the guess."""
        residual = self._residual(self._guess)
        return Search(self._guess, residual, self._step(self._guess, residual, self._unit), 1.0)

    def next(self, now: Search) -> Search:
        """Try a share of the step, and keep it if the residual shrinks."""
        move = now.share * now.step
        point = now.point + move
        residual = self._residual(point)
        step = self._step(point, residual, np.abs(move))
        is_better = np.sum(np.abs(residual) / self._unit) < np.sum(np.abs(now.residual) / self._unit)
        # On a steep curve, such as a diode's, Newton's steps hardly shrink. Ever larger shares get down it.
        before = now.step / self._unit
        is_far = np.sum(step / self._unit * before) > 0.75 * np.sum(before * before)
        tried = Search(point, residual, step, np.where(is_far, 2 * now.share, 1.0))
        refused = now._replace(share=now.share / 4)
        return Search(*(np.where(is_better, new, old) for new, old in zip(tried, refused, strict=True)))

    def has_ended(self, now: Search) -> bool:
        """Say whether further iterations would move the point only by rounding."""
        return bool(np.all(np.abs(min(now.share, 1) * now.step) <= _CONVERGED * np.abs(now.point)))

    def solution(self, now: Search) -> Any:
        """Return the zero, or NaN if the search has found none."""
        # A solution near 0 may be the difference of terms of the guess's size, and has their rounding.
        allowed = _ACCEPTED * np.maximum(np.abs(now.point), 1e-4 * self._unit)
        is_solved = np.all((np.abs(now.step) <= allowed) & (np.abs(now.residual) <= allowed))
        return np.where(is_solved, now.point + now.step, np.nan)

    def _step(self, point: Any, residual: Any, reach: Any) -> Any:
        """Return Newton's step. Where the slopes give none, it is the residual, as in going once round the loop."""
        nudges = _NUDGE * np.maximum(np.maximum(np.abs(point), reach), 1e-8 * self._unit)
        columns = [
            (self._residual(point + nudges[i] * direction) - residual) / nudges[i]
            for i, direction in enumerate(np.eye(len(nudges)))
        ]
        step = residual
        with contextlib.suppress(np.linalg.LinAlgError):
            step = -np.linalg.solve(np.stack(columns, axis=1), residual)
        return np.where(np.sum(np.abs(step)) < np.inf, step, residual)
