"""A run of the averaged system: stroboscopic averaging, in the manner of Calvo, Chartier, Murua and Sanz-Serna.

If P takes the state through one period, then (−3x + 4 P(x) − P(P(x))) / 2 is its change per period, to second order.
A solver follows that field in leaps of many periods. Where the state does not move slowly enough for that, as while
a fast filter settles or across a reset, the run goes through every period instead.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import BDF, OdeSolution

from ...blocks.core.arguments import Array
from ..analysis.periodic.fixed_steps import Reader
from ..analysis.periodic.orbit import ripple
from ..analysis.periodic.period_map import Path, PeriodMap
from ..analysis.periodic.time_dependence import TimeDependence
from ..engines.stepping.slopes import jacobian
from ..results import averaging

_SLOW = 0.02
"""The share by which the motion may change in one period. The field's relative error is a third of its square."""
_TOLERANCE = 1e-4
_NEGLIGIBLE = 1e-5
"""A change of the motion that does not count, as a share of the state's range. The solver's error causes such."""
_SHORTEST_LEAP = 40
"""Periods. Starting the solver costs about as many, and its Jacobians some more for each state."""
_SHORTEST_STEP = 4.0
"""Periods. A step of the solver costs about as many, and so short a one shows that the motion is not slow."""
_PAST_START = 2
_NODES_PER_WINDOW = 12
_RUN_AWAY = 1e12
"""A state that grows so much within one period has diverged."""
_MOST_VALUES = 1_000_000


class SlowRun:
    """Collects the means of some `signals` at the `times` that it chooses, from `start` until `duration` is passed.

    `latest` is the state at the start of the last period that it went through, and that period's number.
    `failure` is the last sound time and state, if the run could not go on from there.
    """

    def __init__(
        self, advance: PeriodMap, timing: TimeDependence, signals: Reader, tones: Array, duration: float
    ) -> None:
        self._advance, self._timing, self._signals, self._tones = advance, timing, signals, tones
        self._window = sum(averaging.windows(tones))
        self._overlap = math.ceil(self._window / advance.period - 1e-9)
        self._spacing = max(self._window / _NODES_PER_WINDOW, duration / _MOST_VALUES * signals.width)
        self._last = max(math.ceil(duration / advance.period) + self._overlap, 4 * self._overlap)
        self.times: list[float] = []
        self.means: list[Array] = []
        self.failure: tuple[float, Array] | None = None

    def run(self, start: Array, later: Callable[[Array, int], PeriodMap]) -> None:
        """Fill `times` and `means`. Past the start, which may be abrupt, `later(state, k)` gives the period map."""
        self._later, self._shortest_leap = later, _SHORTEST_LEAP + 8 * len(start)
        self._start, self._scale = start, 1e-6 * np.abs(start) + 1e-300
        k, state, least = 0, self._advance.begun(start), 0
        while (reached := self._follow(k, state, k + least)) is not None:
            k, state = self._leap(*reached) if len(start) else reached
            # A leap that did not pay makes the next one wait longer.
            least = 2 * least + 4 if k - reached[0] < self._shortest_leap else 0

    def _follow(self, k: int, state: Array, earliest: int) -> tuple[int, Array] | None:
        """Go through period after period. Return where a leap can begin, or None at the end."""
        paths: list[Path] = []
        calm_from = k
        while k < self._last:
            if k == _PAST_START:
                self._advance = self._later(state, k)
            path, self.latest = self._advance(state, k), (state, k)
            is_sound = has_survived(path)
            if not is_sound.all():
                last = max(int(is_sound.argmin()) - 1, 0)
                self.failure = path.t[last], path.states[last] if last else state
                break
            paths.append(path)
            k, state, calm_from = k + 1, path.end, k + 1 if path.has_jumped else calm_from
            self._widen(path)
            if k >= max(earliest, calm_from + 4 * self._overlap) and self._is_slow(*paths[-2:]):
                if (earliest := self._timing.quiet_until(k - 2, self._last)) > k + self._shortest_leap:
                    self._smooth(paths)
                    return k, state
                earliest += 2
            if (
                len(paths) > 4 * self._overlap
                and len(paths) * len(path.t) * self._signals.width > _MOST_VALUES
            ):
                self._smooth(paths)
                del paths[: -2 * self._overlap]
        self._smooth(paths)
        return None

    def _leap(self, first: int, origin: Array) -> tuple[int, Array]:
        """Follow the averaged field for as long as that holds, and return the period and the state that it reached."""
        span = max(self._timing.quiet_until(first, self._last) - 4 * self._overlap - first, 1)
        sides, speed = self._sides(first, origin), np.abs(self._field(first, origin))
        # Early on a state has hardly moved, so its error is judged by a tenth of how far it may yet go.
        scale = np.maximum(self._scale, np.minimum(np.abs(origin), speed * span) / 10)
        known: Array | None = None

        def slopes(k: float, moved: Array) -> Array:
            def change(point: Array) -> Array:
                state = origin + scale * point
                return (self._advance(state, first + int(k), jumps=False).end - state) / scale

            nonlocal known
            once = np.nan_to_num(jacobian(change, moved, 1e-4, 1e-3))
            is_slow = self._timing.culprit is None and np.abs(np.linalg.eigvals(once)).max() < _SLOW / 2
            known = once if is_slow else None
            return once - once @ once / 2

        def field(k: float, moved: Array) -> Array:
            state = origin + scale * moved
            if known is None:
                return self._field(first + k, state) / scale
            # If every mode is slow, the slopes of one period tell the second well enough, at half the cost.
            change = (self._advance(state, jumps=False).end - state) / scale
            return change - known @ change / 2

        solver = BDF(
            field,
            0.0,
            np.zeros(len(origin)),
            span,
            first_step=min(_SHORTEST_STEP, span),
            max_step=np.inf if self._timing.culprit is None else max(self._last / 100, 2 * _SHORTEST_STEP),
            rtol=_TOLERANCE,
            atol=_TOLERANCE,
            jac=slopes,
        )
        ends, pieces, good = [0.0], list[Any](), 0

        def state_at(k: int) -> Array:
            return origin + scale * OdeSolution(ends, pieces)(k) if k else origin

        def holds(k: int) -> Path | None:
            state = state_at(k)
            path = self._advance(state, first + k)
            is_calm = not path.has_jumped and np.isfinite(path.end).all()
            return path if is_calm and self._sides(first + k, state) == sides else None

        while solver.status == "running" and not _crawls(ends):
            if solver.step() or not np.isfinite(solver.y).all():
                break
            ends.append(solver.t)
            pieces.append(solver.dense_output())
            if (k := int(solver.t)) > good:
                if (path := holds(k)) is None:
                    good += bisect.bisect(range(good + 1, k), False, key=lambda j: holds(j) is None)
                    break
                good = k
                self._widen(path)
                self._note([path.t[[0, -1]].mean()], [path.mean(self._signals(path.t, path.states))])
        good = max(good - self._overlap, 0)
        while self.times[-1] > (first + good) * self._advance.period:
            del self.times[-1], self.means[-1]
        return first + good, state_at(good)

    def _field(self, k: float, state: Array) -> Array:
        """Return the change of the state per period, between periods too. Nothing jumps here."""

        def at(k: int) -> Array:
            once = self._advance(state, k, jumps=False).end
            return (3 * (once - state) - (self._advance(once, k + 1, jumps=False).end - once)) / 2

        if self._timing.culprit is None:
            return at(0)
        return (1 - k % 1) * at(int(k)) + k % 1 * at(int(k) + 1)

    def _sides(self, k: int, state: Array) -> list[bool]:
        return (self._advance.guards.at(k * self._advance.period, state) > 0).tolist()

    def _widen(self, path: Path) -> None:
        """Keep the scale of each state: its ripple, or how far it has come."""
        self._scale = np.maximum(self._scale, np.maximum(ripple(path.states), np.abs(path.end - self._start)))

    def _is_slow(self, path: Path, then: Path) -> bool:
        first, second = (path.end - path.states[0]) / self._scale, (then.end - path.end) / self._scale
        return bool(
            np.abs(second - first).max(initial=0) <= _SLOW * np.abs(first).max(initial=0) + _NEGLIGIBLE
        )

    def _smooth(self, paths: list[Path]) -> None:
        """Note the means along periods that follow each other, in the way of `Result.averaged`."""
        if not paths:
            return
        t, states = np.concatenate([p.t for p in paths]), np.concatenate([p.states for p in paths])
        is_kept = np.append(np.diff(t) > 1e-9 * self._advance.period, True)
        t, states = t[is_kept], states[is_kept]
        means = averaging.average(t, self._signals(t, states), self._tones)
        begin = max(t[0] + self._window / 2, self.times[-1] + self._spacing / 2) if self.times else t[0]
        wanted = np.arange(begin, max(t[-1] - self._window / 2, t[0] + 2 * self._spacing), self._spacing)
        chosen = np.unique(np.minimum(t.searchsorted(wanted), len(t) - 1))
        self._note(t[chosen].tolist(), list(means[chosen]))

    def _note(self, times: list[float], means: list[Array]) -> None:
        self.times += times
        self.means += means


def has_survived(path: Path) -> Any:
    """Say for each state along a period whether it is finite, and has not run away."""
    return (np.abs(path.states) <= _RUN_AWAY * (1 + np.abs(path.states[0]))).all(axis=1)


def _crawls(ends: list[float]) -> bool:
    """Say whether the solver's last ten steps, which ended at these periods, have been too short."""
    return len(ends) > 15 and ends[-1] - ends[-11] < 10 * _SHORTEST_STEP
