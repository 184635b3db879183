"""A sample of the states that a run passes through, for the audit."""

from __future__ import annotations

import numpy as np

from ....blocks.core.arguments import Array

MOST_STEPS = 2048
_MOST_VALUES = 250_000
_MOST_EXTREMES = 16
_MOST_WAITING = 16


class Visits:
    """Rows of [t, x, held]: the ends of evenly chosen steps, and the last.

    If `is_thorough` there are many, with the rows at which the first few states were least and greatest.
    """

    def __init__(self, is_thorough: bool) -> None:
        self._is_thorough = is_thorough
        self._kept: list[Array] = []
        self._ends: list[Array] = []
        self._extremes: dict[tuple[int, int], Array] = {}
        self._records = np.full((2, _MOST_EXTREMES), np.inf)
        self._waiting: list[Array] = []
        self._count, self._stride, self._states = 0, 1, 0

    def add(self, t: float, x: Array, held: Array) -> None:
        """Note the end of one step."""
        self._states = len(x)
        self._waiting.append(np.concatenate([[t], x, held]))
        if len(self._waiting) == _MOST_WAITING:
            self._take_waiting()

    def extend(self, t: Array, x: Array, held: Array) -> None:
        """Note the ends of many steps, a row for each."""
        if len(t) and self._is_thorough:
            self._states = x.shape[1]
            self._take_waiting()
            self._take(np.column_stack([t, x, held]))

    def points(self, count: int) -> Array:
        """Return up to `count` steps, `count` rows evenly spaced in time, and the extremes, in the order of time.

        Steps crowd where something happens. The even rows, which are interpolated, cover what the steps leap over.
        """
        self._take_waiting()
        if not self._ends:
            return np.zeros((0, 1))
        special = np.vstack([*self._ends, *self._extremes.values()])
        steps = _in_order(np.vstack([special, *self._kept]))
        count = min(count, max(4, _MOST_VALUES // steps.shape[1]))
        times = steps[0, 0] + np.ptp(steps[:, 0]) * (np.arange(count) + 0.618) / count  # off round numbers
        place = np.interp(times, steps[:, 0], np.arange(len(steps)))
        even, moving = steps[place.astype(int)], slice(0, 1 + self._states)
        even[:, moving] += (place % 1)[:, None] * (steps[np.ceil(place).astype(int)] - even)[:, moving]
        return _in_order(np.vstack([special, steps[:: -(-len(steps) // count)], even]))

    def _take_waiting(self) -> None:
        if self._waiting:
            self._take(np.array(self._waiting))
            self._waiting = []

    def _take(self, rows: Array) -> None:
        self._ends = [self._ends[0] if self._ends else rows[0].copy(), rows[-1].copy()]
        most = min(MOST_STEPS, max(4, _MOST_VALUES // rows.shape[1])) if self._is_thorough else 16
        while (self._count + len(rows)) // self._stride > most:
            self._kept, self._stride = [np.vstack([rows[:0], *self._kept])[1::2]], 2 * self._stride
        if len(chosen := rows[(-self._count - 1) % self._stride :: self._stride]):
            self._kept.append(chosen.copy())
        self._count += len(rows)
        if self._is_thorough:
            states = rows[:, 1 : 1 + _MOST_EXTREMES].T
            both = np.array([states, -states])
            least, records = both.min(axis=2), self._records[:, : len(states)]
            for side, state in np.argwhere(least < records).tolist():
                records[side, state] = least[side, state]
                self._extremes[side, state] = rows[both[side, state].argmin()].copy()


def _in_order(rows: Array) -> Array:
    return rows[np.unique(rows[:, 0], return_index=True)[1]]
