"""Runs a fully traced diagram in batches of steps: in CasADi's virtual machine, or as C once that pays."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import Traced, flatten
from ....blocks.tracing.symbols import Tape
from ..events import approach
from ..events.switches import Switches, settled_states
from ..stepping import accuracy
from ..stepping.failure import FaultError, diagnose, has_run_away
from ..stepping.pace import Pace, Watch
from ..stepping.progress import Progress
from ..traces.trace import Trace
from . import batches
from .drivers import BATCH, Interpreted, Memory
from .stepper import (
    ARRIVALS,
    CUT,
    END,
    FAILED,
    FIRED,
    GUARDED,
    LENGTH,
    LONGEST,
    RATE,
    ROW,
    STATUS,
    STEPS,
    TIME,
    TOLERANCE,
    Carry,
    stepper_for,
)

_SMALLEST_BATCH = 20
_OPERATIONS_IN_A_BATCH = 2e8
_MOST_STEPS = 1e10
_STIFF_IF_STEPS_LEFT = 2e6
_STIFF_IF_OPERATIONS_LEFT = 1e10
_NO_CONTROL = 1e100
_STEPS_TO_STEADY = 200
_FEW_HELD = 64


class TracedLoop:
    """Takes a run further. If that proves very stiff, it stops early and sets `is_stiff`."""

    def __init__(self, progress: Progress, trace: Trace, tolerance: float | None) -> None:
        self._run, self.is_stiff = progress, False
        model, schedule, n = progress.model, progress.schedule, len(progress.x)
        ticks = [[trace.updates[block] for block in clock.blocklist] for clock in schedule.clocks]
        traced, ticking, shown = _functions(trace, _groups(progress, trace), ticks)
        self._stepper = stepper = stepper_for(traced.structure, ticking.structure, n, len(ticks))
        self._traced, self._evaluator = traced, traced.bind()
        self._tolerance = tolerance or accuracy.default_tolerance(model)
        self._may_cruise = tolerance is None and model.is_probing and stepper.is_smooth
        operations = 13 * stepper.rate_size + 200 * n + sum(map(len, map(flatten, ticks)))
        self._batch_size = int(np.clip(_OPERATIONS_IN_A_BATCH / (operations + 1), _SMALLEST_BATCH, BATCH))
        stiff_steps = min(_STIFF_IF_STEPS_LEFT, _STIFF_IF_OPERATIONS_LEFT / (operations + 1))
        self.watch = Watch(model, schedule, _MOST_STEPS, stiff_steps)
        self.watch.has_guards = stepper.guards > 0
        limits = np.array([0, 0, schedule.resolution, 0, 0, *accuracy.error_floors(model)])
        variables = np.zeros(2 + n + len(progress.held))
        self._memory = Memory(
            np.zeros(stepper.ends[-1]), traced.constants, limits, variables, ticking.constants, shown
        )
        self._carry = Carry._make(np.split(self._memory.carry, stepper.ends[1:-1]))
        first_step = (approach.FIRST_STEP if stepper.guards else 1e-3) * schedule.longest_step
        self._carry.head[LENGTH] = max(first_step, 4 * schedule.resolution)
        self._driver: Any = None
        self._window_start, self._steps_left = progress.t, 0.0

    def row(self, t: float, x: Array, held: Array) -> Array:
        """Return the recorded signals."""
        return self._evaluate(t, x, held)[ROW].copy()

    def run(self, until: float) -> None:
        """Fill the recording, until a time or until a trigger fires. A block that fails raises `FaultError`."""
        run, carry, head, recording = self._run, self._carry, self._carry.head, self._run.recording
        held = self._memory.variables[2 + len(run.x) :]
        head[TIME], head[CUT], carry.x[:], held[:], carry.signs[:] = (
            run.t,
            approach.FAR,
            run.x,
            run.held,
            run.signs,
        )
        carry.held[:] = self._memory.variables[self._memory.shown]
        carry.slope[:] = self._evaluate(run.t, run.x, held)[RATE]
        run.x, run.held, self._memory.limits[END] = carry.x, held, until
        if not recording.filled:
            recording.rows[0] = self.row(run.t, run.x, held)
            recording.accept(1, 0.0)
        while run.t < until and not self.is_stiff:
            self._take_batch()
            if head[STATUS] == FAILED:
                raise self._diagnosis()
            run.signs = carry.signs_before.copy()
            run.see(carry.signs.copy())
            if head[STATUS] == FIRED:
                return
            run.fired = []
            if head[STEPS] >= self._batch_size and run.t < until:
                self._watch_pace()

    def _take_batch(self) -> None:
        run, stepper, head, recording = self._run, self._stepper, self._carry.head, self._run.recording
        longest, tolerance = min(run.schedule.longest_step, run.coarse_step or np.inf), self._tolerance
        if self.watch.is_sliding:
            longest, tolerance = self.watch.sliding_step, _NO_CONTROL
        is_guarded = self.watch.heeds_guards and not run.coarse_step
        self._memory.limits[[LONGEST, TOLERANCE, GUARDED]] = longest, tolerance, is_guarded
        head[LENGTH] = longest if self.watch.is_sliding else min(head[LENGTH], longest)
        left = self._steps_left, len(recording.times) - recording.filled, run.schedule.duration - run.t
        kind = batches.fastest_kind(stepper, self._seconds_to_interpret(*left))
        if not isinstance(self._driver, kind):
            self._driver = kind(stepper, self._memory)
        begin, steps = run.t, head[STEPS]
        count = self._driver(
            self._batch_size, recording.times[recording.filled :], recording.rows[recording.filled :]
        )
        run.t, steps = float(head[TIME]), int(head[STEPS] - steps)
        if kind is Interpreted:
            stepper.seconds_interpreted += self._seconds_to_interpret(steps, count, run.t - begin)
        if stepper.held == len(run.held):
            recording.visits.extend(*self._driver.passed(steps))
        recording.visits.add(run.t, run.x, run.held)
        try:
            recording.accept(count, run.t)
        except FaultError:
            if not has_run_away(run.x):
                raise
            head[STATUS] = FAILED

    def _seconds_to_interpret(self, steps: float, samples: float, span: float) -> float:
        ticks = (span / clock.T for clock in self._run.schedule.clocks)
        return batches.seconds_to_interpret(self._stepper, steps, samples, ticks)

    def _watch_pace(self) -> None:
        run, head = self._run, self._carry.head
        elapsed, left = run.t - self._window_start, run.schedule.duration - run.t
        self._steps_left = left * head[STEPS] / max(elapsed, 1e-300)
        mean_step = elapsed / max(head[STEPS] - head[ARRIVALS], 1)  # of the steps that no jump has shortened
        head[STEPS], head[ARRIVALS], self._window_start = 0, 0, run.t
        pace = self.watch.judge(self._rate, run.t, run.x, run.held, mean_step)
        if pace is Pace.STUCK:
            raise self._diagnosis()
        self.is_stiff = pace is Pace.STIFF
        if self.watch.is_sliding:
            self._steps_left = left / self.watch.sliding_step
        if self._may_cruise and run.t > _STEPS_TO_STEADY * run.schedule.longest_step:
            self._tolerance = accuracy.CRUISING_TOLERANCE

    def _rate(self, t: float, x: Array) -> Array:
        return self._evaluate(t, x, self._run.held)[RATE].copy()

    def _evaluate(self, t: float, x: Array, held: Array) -> list[Array]:
        self._evaluator.inputs[0][:] = np.concatenate([[t, t], x, held[self._memory.shown - 2 - len(x)]])
        self._evaluator.run()
        return self._evaluator.outputs

    def _diagnosis(self) -> FaultError:
        run = self._run
        run.recording.end_early(run.t, self.row(run.t, run.x, run.held))
        return diagnose(run.model, run.t, run.x, run.held, run.schedule.resolution)


def _groups(run: Progress, trace: Trace) -> list[Any]:
    """Return the traced values that a step needs, in the order of the stepper's groups."""
    schedule, triggers = run.schedule, run.triggers
    switches, settled = Switches(trace, triggers), settled_states(trace)
    stops = []
    if schedule.has_jumps or settled or triggers or switches.guards or switches.next_time is not None:
        stop = schedule.next_after(trace.t_before)
        if switches.next_time is not None:
            stop = np.where(switches.next_time < stop - schedule.resolution, switches.next_time, stop)
        stops = [stop, *(schedule.next_tick(clock, trace.t_before) for clock in schedule.clocks)]
    signs = triggers.signs([trace.value(signal) for signal in triggers.signals])
    row = [trace.value(signal) for signal in run.recording.columns]
    return [trace.rates, row, switches.guards, stops, settled, signs, switches.cells]


def _functions(trace: Trace, groups: list[Any], ticks: list[Any]) -> tuple[Traced, Traced, np.ndarray]:
    """Return the functions for steps and for ticks, and the numbers of the held variables that steps are given."""
    first = 2 + len(trace.x)
    shown = np.arange(first, first + len(trace.held), dtype=np.int64)
    if len(shown) > _FEW_HELD:
        parts = [flatten(group) for group in groups]
        read = np.array(sorted(trace.tape.variables_in(flatten(parts))), dtype=np.int64)
        if len(shown) > 2 * len(read := read[read >= first]):
            tape, variables = Tape(), np.zeros(first + len(shown), dtype=object)
            variables[np.append(np.arange(first), read)] = tape.variables(first + len(read))
            values = iter(trace.tape.replay(flatten(parts), variables, tape))
            slim = Traced(tape, *(list(itertools.islice(values, len(part))) for part in parts))
            return slim, Traced(trace.tape, *ticks), read
    traced = Traced(trace.tape, *groups, *ticks)
    return traced, traced, shown
