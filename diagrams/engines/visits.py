"""A small sample of the states that a run passes through, for the audit."""

from __future__ import annotations

import numpy as np

from ...blocks.core.arguments import Array

_MOST_POINTS = 128
_MOST_VALUES = 1_000_000
_MOST_EXTREMES = 16


class Visits:
    """Rows of [t, x, held]: the ends of evenly chosen steps, the last, and where each state was least and greatest.

    Steps crowd where something happens, so they sample a run better than its output times do.
    """

    def __init__(self, is_thorough: bool) -> None:
        self.is_thorough = is_thorough
        self._kept: list[Array] = []
        self._last: list[Array] = []
        self._extremes: dict[tuple[int, int], Array] = {}
        self._record_values = np.full((2, _MOST_EXTREMES), np.inf)
        self._count, self._stride = 0, 1

    def add(self, t: float, x: Array, held: Array) -> None:
        """Note the end of one step."""
        self.extend(np.array([t]), x[None], held[None])

    def extend(self, t: Array, x: Array, held: Array) -> None:
        """Note the ends of many steps, a row for each. Those after the run has ended are left out."""

        def row(index: int) -> Array:
            return np.concatenate([t[index : index + 1], x[index], held[index]])

        if not len(t):
            return
        count = int(t.searchsorted(t[-1])) + 1
        self._last = [row(len(t) - 1)]
        most = min(_MOST_POINTS, max(4, _MOST_VALUES // len(self._last[0]))) if self.is_thorough else 4
        while (self._count + count) // self._stride > most:
            self._kept, self._stride = self._kept[1::2], 2 * self._stride
        self._kept += map(row, range((-self._count - 1) % self._stride, count, self._stride))
        self._count += count
        if self.is_thorough:
            states = np.concatenate([x[:, :_MOST_EXTREMES].T, held[:, :_MOST_EXTREMES].T])[:_MOST_EXTREMES]
            both = np.array([states, -states])
            least, records = both.min(axis=2), self._record_values[:, : len(states)]
            for side, state in np.argwhere(least < records).tolist():
                records[side, state] = least[side, state]
                self._extremes[side, state] = row(int(both[side, state].argmin()))

    def points(self) -> list[Array]:
        """Return the rows in the order of time."""
        rows = {row[0]: row for row in (*self._kept, *self._extremes.values(), *self._last)}
        return [rows[t] for t in sorted(rows)]
