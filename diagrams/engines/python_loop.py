"""Runs a system with SciPy's solvers, one step at a time, so that a failure or Ctrl-C loses nothing."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from scipy.integrate import DOP853, LSODA, RK45

from ...blocks.core.arguments import Array
from ..wiring.model import Model
from . import accuracy
from .failure import FaultError, diagnose, has_run_away
from .pace import Pace, Watch
from .recording import Recording
from .schedule import Schedule

_WINDOW = 100
"""Steps between looks at the pace."""
_MOST_STEPS = 1e8
_STIFF_IF_STEPS_LEFT = 2000


def fixed_step(model: Model, duration: float) -> float:
    """Return the step for a diagram whose random draws would defeat error control."""
    return min(accuracy.longest_step(model.tones, duration) / 16, duration / 2000)


class PythonLoop:
    """Integrates from `t`, `x` and `held` to the end of the run."""

    def __init__(
        self, model: Model, system: Any, schedule: Schedule, recording: Recording, tolerance: float
    ) -> None:
        self._tolerance, self._floors = tolerance, accuracy.error_floors(model)
        self._model, self._system, self._schedule, self._recording = model, system, schedule, recording
        self.t, self.x, self.held = (
            0.0,
            model.start_vector(model.continuous),
            model.start_vector(model.sampled),
        )
        self.is_stiff = False
        self.fixed_step: float | None = None
        self._longest = schedule.longest_step
        self._step = 1e-3 * self._longest
        self._size = np.zeros_like(self.x)
        self._fault: FaultError | None = None
        self._window_steps, self._window_start = 0, 0.0
        self._is_sliding = False
        self.watch = Watch(model, schedule.duration, _MOST_STEPS, _STIFF_IF_STEPS_LEFT)

    def run(self) -> None:
        """Fill the recording. A block that fails raises `FaultError`."""
        schedule = self._schedule
        self._window_start, self.watch.has_stiff_solver = self.t, self.is_stiff
        self._record(self.t, lambda t: self.x)
        while self.t < schedule.duration:
            begin, stop = self.t, float(schedule.next_after(self.t))
            if len(self.x):
                while self.t < stop:
                    self._integrate(stop)
            else:
                self._record(stop, lambda t: self.x)
                self.t = stop
            due = [clock for clock in schedule.clocks if schedule.is_due(clock, begin, stop)]
            if due:
                ticked = self._model.states(self.x, self._system.tick(stop, self.x, self.held))
                self.held = self.held.copy()
                states = self._model.states(self.x, self.held)
                for block in (block for clock in due for block in clock.blocklist):
                    states[block][:] = ticked[block]

    def _integrate(self, stop: float) -> None:
        """Step towards `stop`. Return early when the solver needs a fresh start."""
        margin = self._schedule.resolution
        begin, mode = self.t, (self.is_stiff, self._is_sliding)
        earliest = begin + margin if begin else 0.0  # keeps each stage on its own side of a jump
        solver = self._solver(lambda t, x: self._rate(min(max(t, earliest), stop - margin), x), stop)
        before = self._detect(begin, self.x, begin)
        while self.t < stop and mode == (self.is_stiff, self._is_sliding):
            self._fault = None
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                self._hop(stop)
                return
            if self._fault and solver.step_size < margin:
                raise self._diagnosis()
            after = self._detect(solver.t, solver.y, begin)
            if self._crossed(before, after):
                self._handle_crossing(solver, before, begin)
                return
            before = after
            if len(self._recording.due(solver.t + margin)):
                self._record(solver.t, solver.dense_output())
            self._size = np.maximum(
                accuracy.FORGETTING * self._size, accuracy.size(solver.y, solver.y - self.x)
            )
            self.t, self.x = solver.t, solver.y.copy()
            if isinstance(solver, DOP853):
                solver.atol = accuracy.allowed_error(self._tolerance, self._size, self.x, self._floors)
                self._step = solver.h_abs if self.t < stop else max(self._step, solver.h_abs)
            self._watch_pace()

    def _solver(self, rate: Any, stop: float) -> Any:
        problem, room = (rate, self.t, self.x, stop), stop - self.t
        if step := self.watch.sliding_step if self._is_sliding else self.fixed_step:
            return RK45(*problem, first_step=min(step, room), max_step=step, atol=1e300)
        if self.is_stiff:  # its tolerance cannot follow the states, so it is tight from the start
            tight = max(1e-4 * self._tolerance, 1e-11)
            return LSODA(*problem, max_step=self._longest, rtol=tight, atol=tight * self._size + self._floors)
        allowed = accuracy.allowed_error(self._tolerance, self._size, self.x, self._floors)
        return DOP853(
            *problem,
            first_step=min(self._step, room),
            max_step=self._longest,
            rtol=accuracy.ROUNDING,
            atol=allowed,
        )

    def _rate(self, t: float, x: Array) -> Array:
        """Return dx/dt, or NaN where a block fails, which makes the solver try a shorter step."""
        if not np.isfinite(x).all():
            return np.full_like(x, np.nan)
        try:
            return self._system.rate(t, x, self.held)
        except FaultError as fault:
            if self.is_stiff or self.fixed_step:
                raise self._diagnosis(fault) from None
            self._fault = fault
        try:
            self._system.rate(t, x, self.held)
        except FaultError:
            return np.full_like(x, np.nan)
        raise self._fault  # it did not fail again, so the point was not the cause

    def _hop(self, stop: float) -> None:
        """Cross a jump that no step is short enough for, by one Euler step of negligible length."""
        if self._fault is not None:
            raise self._diagnosis()
        step = min(self._schedule.resolution, stop - self.t)
        x = self.x + step * self._system.rate(self.t + step, self.x, self.held)
        if not np.isfinite(x).all():
            raise self._diagnosis()
        self._record(self.t + step, lambda t: x)
        self._size = np.maximum(self._size, accuracy.size(x, x - self.x))
        self.t, self.x, self._step = min(self.t + step, stop), x, step
        self._watch_pace()

    def _record(self, until: float, state_at: Any) -> None:
        recording = self._recording
        for t in recording.due(until + self._schedule.resolution).tolist():
            x = state_at(t)
            if (self._fault is not None or has_run_away(self.x)) and not np.isfinite(x).all():
                raise self._diagnosis()
            recording.rows[recording.filled] = self._system.row(t, x, self.held)
            recording.accept(1, t)

    def _watch_pace(self) -> None:
        self._window_steps += 1
        if self._window_steps < _WINDOW or self.fixed_step:
            return
        mean_step = (self.t - self._window_start) / _WINDOW
        self._window_steps, self._window_start = 0, self.t
        self._recording.accept(0, self.t)
        pace = (
            Pace.FINE
            if self._is_sliding
            else self.watch.judge(self._rate, self.t, self.x, self.held, mean_step)
        )
        if pace is Pace.STUCK:
            raise self._diagnosis()
        self._is_sliding = pace is Pace.CHATTERING
        self.is_stiff = self.is_stiff or pace is Pace.STIFF

    def _diagnosis(self, fault: FaultError | None = None) -> FaultError:
        with contextlib.suppress(FaultError):
            self._recording.end_early(self.t, self._system.row(self.t, self.x, self.held))
        return diagnose(
            self._model, self.t, self.x, self.held, self._schedule.resolution, fault or self._fault
        )

    def _detect(self, t: float, x: Array, since: float) -> Array:
        return self._system.detect(t, x, self.held, since) if self._system.crossings else np.zeros(0)

    def _crossed(self, before: Array, after: Array) -> list[int]:
        found = []
        for index, (detector, _) in enumerate(self._system.crossings):
            direction = getattr(detector, "direction", 0)
            rises, falls = before[index] <= 0 < after[index], before[index] >= 0 > after[index]
            if (rises and direction >= 0) or (falls and direction <= 0):
                found.append(index)
        return found

    def _handle_crossing(self, solver: Any, before: Array, since: float) -> None:
        """Cut the last step at its first zero crossing, found by bisection, and let the blocks react."""
        state_at, low, high = solver.dense_output(), self.t, solver.t
        while high - low > self._schedule.resolution:
            middle = (low + high) / 2
            low, high = (
                (low, middle)
                if self._crossed(before, self._detect(middle, state_at(middle), since))
                else (middle, high)
            )
        crossed = self._crossed(before, self._detect(high, state_at(high), since))
        self._record(high, state_at)
        self.t, self.x = high, self._system.cross(crossed, high, state_at(high), self.held)
        self._watch_pace()
