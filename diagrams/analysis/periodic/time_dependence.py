"""Whether one period of a diagram is like the next."""

from __future__ import annotations

import bisect

import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from .fixed_steps import Reader
from .period_map import Path, PeriodMap

_LATER_PERIODS = np.unique(np.geomspace(1, 10_007, 60).astype(int))
_POINTS = 12
_PHASE = 0.3719
"""A share of a step, or of the period, at which no wave is likely to have an edge."""
_FOR_EVER = 10**9


class TimeDependence:
    """Looks at the rates along one `path` of a period map, and at the same points some periods later.

    culprit  a block whose effect changes from period to period, or None
    """

    def __init__(self, advance: PeriodMap, path: Path) -> None:
        trace, self._period, self._state = advance.trace, advance.period, path.states[0]
        updates = [0 * trace.states[b] if b in advance.still else trace.updates[b] for b in advance.parts]
        timed = [s for s in trace.switches([updates, trace.ports]) if s.time_only and s.jumps]
        self._guards = Reader(trace, [switch.guard for switch in timed])
        self._switches = timed
        # One that switches in every period belongs to a wave.
        self._is_slow = np.any(np.diff([self._cells(k) for k in range(3)], axis=0) == 0, axis=0)
        self.culprit = self._changing_block(advance, Reader(trace, updates), path)
        needed = {switch.place for switch in trace.switches(updates)}
        for k in (*_LATER_PERIODS.tolist(), _FOR_EVER) if self._is_slow.any() else ():
            for i in np.flatnonzero(self._is_slow & (self._cells(k) != self._cells(0))):
                self.culprit = timed[i].block if timed[i].place in needed else self.culprit

    def quiet_until(self, k: int, last: int) -> int:
        """Return the first period from k on, up to `last`, in which something may jump at a set time."""
        if not self._is_slow.any():
            return last
        now = self._cells(k - 1)
        later = range(k, last + 1)
        count = bisect.bisect(later, False, key=lambda j: (self._cells(j) != now)[self._is_slow].any())
        return k + count - 1

    def _cells(self, k: int) -> Array:
        """Return for each timed switch a number that changes whenever it switches."""
        guards = self._guards.at((k + _PHASE) * self._period, self._state)
        return np.array(
            [
                np.searchsorted(switch.knots, guard)
                if switch.knots is not None
                else np.sign(guard)
                if switch.kind == "zero"
                else np.floor(guard)
                for switch, guard in zip(self._switches, guards, strict=True)
            ]
        )

    def _changing_block(self, advance: PeriodMap, update: Reader, path: Path) -> Block | None:
        chosen = np.unique(np.linspace(0, len(path.t) - 2, _POINTS).astype(int))
        times, states = path.t[chosen] + _PHASE * np.diff(path.t).max(), path.states[chosen]
        with np.errstate(all="ignore"):
            first = update(times, states)
            # Each later period is looked at in three of the points, in turn.
            later = np.repeat(_LATER_PERIODS, 3)
            turns = 5 * np.arange(len(later)) % len(times)
            gaps = np.abs(update(times[turns] + later * self._period, states[turns]) - first[turns])
            is_same = (gaps <= 1e-7 * np.abs(first).max(axis=0)).all(axis=0)
        return next((block for block, part in advance.parts.items() if not is_same[part].all()), None)
