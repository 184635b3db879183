"""`PeriodMap`: takes the state of a traced diagram through one common period of its tones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from bdsim.block import Block
from numpy.typing import NDArray
from scipy.optimize import brentq

from ....blocks.core.arguments import Array
from ...engines.events.instants import first_tick
from ...engines.events.switches import settled_states
from ...engines.stepping.failure import FaultError
from ...engines.stepping.slopes import jacobian
from ...engines.traces.trace import Trace
from .fixed_steps import BATCH, FixedSteps, Reader
from .state_jumps import StateJumps, piled_up

_LEAST_TICKS = 30
"""Of a clock that does not fit the period. With few, it would meet the probes at the same few phases."""
_MOST_MISFIT = 0.005
_LEAST_STEPS = 18
_MOST_STEPS = 200_000
_STABLE_STEP = 1.0
"""Step × fastest pole. It is stable up to 3.3, but the chain of sections in a delay amplifies errors long before."""


class Path(NamedTuple):
    """The states z = [continuous, sampled] at the ends of the steps. A time stands twice where z may jump."""

    t: Array
    states: Array
    has_jumped: bool

    @property
    def end(self) -> Array:
        """The last state. It is NaN if a block has failed."""
        return self.states[-1]

    def mean(self, rows: Array) -> Array:
        """Return the mean over time of values that have a row for each state."""
        return np.diff(self.t) @ (rows[1:] + rows[:-1]) / (2 * (self.t[-1] - self.t[0]))


class PeriodMap:
    """Steps a trace from t = k × `period` to the next such time.

    steps    in each period of the tones, or more if a fast pole needs them near `start`
    periods  about how many will be run
    plant    blocks whose poles must be found together
    still    blocks whose states stand still
    sources  blocks whose states end each period as they began it, as those of an oscillator must
    """

    def __init__(
        self,
        trace: Trace,
        period: float,
        start: Array,
        *,
        steps: int,
        periods: int,
        plant: Collection[Block] = (),
        still: Collection[Block] = (),
        sources: Collection[Block] = (),
    ) -> None:
        self.trace, model = trace, trace.model
        stateful = [*model.continuous, *model.sampled]
        ends = np.cumsum([0, *(len(model.start[block]) for block in stateful)])
        self.parts = {block: slice(*ends[i : i + 2]) for i, block in enumerate(stateful)}
        self.still, self._pinned = still, self.entries(sources)
        self._clocks = clocks = [
            clock for clock in model.diagram.clocklist if not set(clock.blocklist) <= set(still)
        ]
        self._jumps = StateJumps(trace, self.parts, [block for block in trace.guards if block not in still])
        repeats = _repeats(period, [clock.T for clock in clocks])
        if steps * repeats > _MOST_STEPS * 10:
            raise ValueError(
                f"the tones and clocks repeat only after {period * repeats:.3g} s, too long to follow; "
                "make the slowest clock faster, or its period a multiple of the probes'"
            )
        self.period = period * repeats
        rates = [np.zeros(b.nstates) if b in still else trace.updates[b] for b in model.continuous]
        rates.append(np.zeros(len(trace.held)))
        limited = settled_states(trace)
        stable = self._steps_for_stability(Reader(trace, rates), start, plant)
        self.stretches = self._plan(max(steps * repeats, _LEAST_STEPS, stable), clocks)
        self.step_count = sum(len(times) - 1 for times, _ in self.stretches)
        self._steps = FixedSteps(trace, rates, limited and [limited, trace.held], periods * self.step_count)
        self.guards = self._jumps.guards

    def entries(self, blocks: Collection[Block]) -> NDArray[np.int_]:
        """Return the places in z of the states of these blocks."""
        return np.array([i for b in blocks if b in self.parts for i in np.r_[self.parts[b]]], dtype=int)

    def begun(self, start: Array) -> Array:
        """Return the state after whatever ticks or jumps at t = 0, with which a period begins."""
        before = self.guards.at(0.0, start)
        if due := [clock for clock in self._clocks if first_tick(clock) == 0]:
            start = self._jumps.tick(due, 0.0, start)
        return self._jumps.react(0.0, before, start)

    def __call__(
        self,
        start: Array,
        k: int = 0,
        *,
        drift: Array | float = 0.0,
        jumps: bool = True,
        part: slice = slice(None),
    ) -> Path:
        """Run period number k, or a `part` of its stretches, with `drift` taken off the rates."""
        state, pieces, has_jumped = start, [], False
        heeds_guards = jumps and self.guards.width > 0
        try:
            with np.errstate(all="ignore"):
                for offsets, due in self.stretches[part]:
                    times = k * self.period + offsets
                    rows = self._steps(times, state, drift)
                    if heeds_guards and len(cut := self._with_jumps(times, rows, drift)) > 1:
                        (times, rows), has_jumped = cut.pop(), True
                        pieces += cut
                    pieces.append((times, rows))
                    state = rows[-1]
                    if due:
                        ticked = state = self._jumps.tick(due, times[-1], state)
                        if heeds_guards:
                            state = self._jumps.react(times[-1], self.guards.at(times[-1], rows[-1]), ticked)
                            has_jumped |= state is not ticked
                        pieces.append((times[-1:], state[None]))
        except FaultError:
            pieces.append((times[-1:], np.full((1, len(start)), np.nan)))
        path = Path(
            np.concatenate([t for t, _ in pieces]), np.concatenate([z for _, z in pieces]), has_jumped
        )
        if part == slice(None):
            path.end[self._pinned] = start[self._pinned]
        return path

    def _with_jumps(self, times: Array, rows: Array, drift: Array | float) -> list[tuple[Array, Array]]:
        """Take a stretch again from each instant at which a guard rises through zero, and return the pieces."""
        pieces: list[tuple[Array, Array]] = []
        while len(pieces) < 10 * BATCH:
            levels = self.guards(times, rows)
            fired = self._jumps.fired(levels[:-1], levels[1:])
            if not fired.any():
                return [*pieces, (times, rows)]
            i = fired.any(axis=1).argmax()
            t, state = self._crossing(times[i : i + 2], rows[i], drift, fired[i])
            pieces.append((np.append(times[: i + 1], t), np.vstack([rows[: i + 1], state])))
            times = np.append(t, times[i + 1 :])
            rows = self._steps(times, self._jumps.react(t, levels[i], state), drift)
        raise piled_up(times[0])

    def _crossing(self, span: Array, state: Array, drift: Array | float, rising: Any) -> tuple[float, Array]:
        """Return the time and the state just after the first of the `rising` guards has passed zero."""

        def state_at(t: float) -> Array:
            return self._steps(np.array([span[0], t]), state, drift)[1]

        def level(t: float) -> float:
            return self.guards.at(t, state_at(t))[rising].max()

        precision = 1e-7 * (span[1] - span[0])
        t = precision + (
            brentq(level, *span, xtol=precision / 4) if level(span[0]) < 0 <= level(span[1]) else span[0]
        )
        t = t if t < span[1] and level(t) > 0 else span[1]
        return t, state_at(t)

    def _steps_for_stability(self, rate: Reader, start: Array, plant: Collection[Block]) -> int:
        """Judge by the poles of each block and of the plant. The slopes between others may be jumps at the start."""
        if not len(start):
            return 0
        slopes = np.nan_to_num(jacobian(lambda state: rate.at(0.0, state), start), posinf=0, neginf=0)
        groups = filter(len, map(self.entries, [plant, *([block] for block in self.parts)]))
        fastest = max(np.abs(np.linalg.eigvals(slopes[np.ix_(group, group)])).max() for group in groups)
        if fastest * self.period > _STABLE_STEP * _MOST_STEPS:
            raise ValueError(
                f"the loop has a mode at {fastest:.3g} rad/s, too fast to follow over a period of {self.period:.3g} s; "
                "replace it by its steady state, or lower the gain that causes it"
            )
        return math.ceil(fastest * self.period / _STABLE_STEP)

    def _plan(self, count: int, clocks: list[Any]) -> list[tuple[Array, list[Any]]]:
        """Cut the period at the ticks of the clocks, which are moved slightly to fit it, and then into stretches.

        Each stretch has the times of its steps, and the clocks that tick at its end.
        """
        ticks: dict[float, list[Any]] = {0.0: [], 1.0: []}
        for clock in clocks:
            if (total := round(self.period / clock.T)) > _MOST_STEPS:
                raise ValueError(
                    f"a clock of period {clock.T:g} s ticks more than {_MOST_STEPS} times in one period of the "
                    "probes; replace its blocks by continuous ones"
                )
            first = round(clock.offset / clock.T % 1, 9) % 1 or 1.0
            for tick in range(total):
                ticks.setdefault(round((first + tick) / total, 12), []).append(clock)
        stretches: list[tuple[Array, list[Any]]] = []
        for begin, end in itertools.pairwise(sorted(ticks)):
            steps = max(1, math.ceil((end - begin) * count - 1e-6))
            times = self.period * np.linspace(begin, end, steps + 1)
            stretches += [(times[i : i + BATCH + 1], []) for i in range(0, steps, BATCH)]
            stretches[-1][1].extend(ticks[end])
        return stretches


def _repeats(period: float, ticks: list[float]) -> int:
    """Return the fewest periods that the clocks fit: exactly, or else nearly and with many ticks."""
    least = max(1, math.ceil(_LEAST_TICKS * max(ticks, default=0.0) / period))
    most = math.ceil(least / (2 * _MOST_MISFIT * _LEAST_TICKS))  # by then no clock can be further off
    repeats = np.arange(1, min(most, _MOST_STEPS) + 1)
    counts = np.outer(repeats * period, np.reciprocal(ticks))
    misfits = np.abs(np.round(counts) / counts - 1).max(axis=1, initial=0)
    fitting = repeats[(misfits <= 1e-9) | ((misfits <= _MOST_MISFIT) & (repeats >= least))]
    return int(fitting[0]) if len(fitting) else most
