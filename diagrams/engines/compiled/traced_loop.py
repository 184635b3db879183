"""Runs a fully traced diagram in batches of steps: in CasADi's virtual machine, or as C once that pays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import Traced, flatten
from ....blocks.tracing.symbols import Tape
from ..events import approach
from ..events.switches import Switches, settled_states
from ..stepping import accuracy
from ..stepping.dead_times import DeadTimes
from ..stepping.failure import FaultError, diagnose, find_fault, has_run_away
from ..stepping.pace import Pace, Watch
from ..stepping.progress import Progress
from ..traces.trace import Trace, replayed
from . import batches
from . import layout as at
from .delay_lines import Windows
from .drivers import BATCH, Interpreted, Memory
from .layout import Carry, Plan
from .stepper import stepper_for

_SMALLEST_BATCH = 20
_OPERATIONS_IN_A_BATCH = 2e8
_MOST_STEPS = 1e10
_STIFF_IF_STEPS_LEFT = 2e6
_STIFF_IF_OPERATIONS_LEFT = 1e10
_NO_CONTROL = 1e100
_STEPS_TO_STEADY = 200
_FEW_HELD = 64
_WITHIN_DELAY = 0.98
"""A step stays shorter than a dead time, so that a jump at its start is on record before it comes out."""


class TracedLoop:
    """Takes a run further, or stops early and `gives_way` to the loop in Python.

    It does that if the run `is_stiff`, if the input of a dead time is too rough to record, or if it can no longer
    step to its triggers.
    """

    def __init__(self, progress: Progress, trace: Trace, past: DeadTimes, tolerance: float | None) -> None:
        self._run, self._past, self.is_stiff, self.gives_way = progress, past, False, False
        model, schedule, n = progress.model, progress.schedule, len(progress.x)
        actions, windows = schedule.instants.actions, Windows(past)
        traced, ticking, shown = _functions(progress, trace, past, windows)
        shows_before = np.append(progress.shows_before, np.zeros(len(windows.owners)))[shown - 2 - n]
        plan = _plan(progress, past, mixes=progress.rows_wait and shows_before.any())
        self._stepper = stepper = stepper_for(traced.structure, ticking.structure, plan)
        self._traced, self._evaluator = traced, traced.bind()
        self._tolerance = tolerance or accuracy.default_tolerance(model)
        self._may_cruise = tolerance is None and model.is_probing and stepper.is_smooth
        places = 2 + n + np.concatenate([np.zeros(0, dtype=np.int64), *(each.places for each in actions)])
        operations = 13 * stepper.rate_size + 200 * n + len(places)
        self._batch_size = int(np.clip(_OPERATIONS_IN_A_BATCH / (operations + 1), _SMALLEST_BATCH, BATCH))
        stiff_steps = min(_STIFF_IF_STEPS_LEFT, _STIFF_IF_OPERATIONS_LEFT / (operations + 1))
        self.watch = Watch(model, schedule, _MOST_STEPS, stiff_steps)
        self.watch.has_guards = stepper.guards > 0
        limits = np.concatenate([np.zeros(at.FLOORS), accuracy.error_floors(model), shows_before])
        limits[[at.SHORTEST, at.NUDGE, at.LATEST]] = schedule.resolution, schedule.nudge, schedule.latest
        self._memory = Memory(
            *(np.zeros(stepper.ends[-1]), traced.constants, limits, np.zeros(stepper.variable_count)),
            *(
                ticking.constants,
                shown,
                places.astype(np.int64),
                np.array([block.delay for block in past.blocks]),
            ),
            *(np.zeros(len(past.blocks) + 1, dtype=np.int64), windows.owners, windows.offsets),
            trail=np.empty((self._batch_size, stepper.starts.record)),
        )
        self._held = self._memory.variables[2 + n :][: len(progress.held)]
        self._carry = Carry._make(np.split(self._memory.carry, stepper.ends[1:-1]))
        first_step = (approach.FIRST_STEP if stepper.guards else 1e-3) * schedule.longest_step
        self._carry.head[at.LENGTH] = max(first_step, 4 * schedule.resolution)
        self._driver: Any = None
        self._window_start, self._steps_left = progress.t, 0.0

    def row(self, t: float, x: Array, held: Array) -> Array:
        """Return the recorded signals."""
        return self._evaluate(t, x, held)[at.ROW].copy()

    def run(self, until: float) -> None:
        """Fill the recording, until a time or until an EVENT or STOP fires. A block that fails raises `FaultError`."""
        run, carry, head = self._run, self._carry, self._carry.head
        self._take_over(until)
        if not run.rows_wait:
            run.show(self.row)
        while not self.gives_way:
            self._take_batch()
            if head[at.STATUS] == at.FAILED:
                raise self._diagnosis()
            if head[at.STATUS] == at.FIRED:
                run.fired = np.flatnonzero(carry.fired[: run.triggers.called]).tolist()
                return
            if head[at.STATUS] == at.DONE or (run.t >= until and not run.rows_wait):
                run.is_over = run.t >= run.schedule.end
                return
            if head[at.STEPS] >= self._batch_size and run.t < until:
                self._watch_pace()

    def _take_over(self, until: float) -> None:
        run, carry, head, memory = self._run, self._carry, self._carry.head, self._memory
        head[at.TIME], head[at.CUT], head[at.STAGE], memory.limits[at.END] = (
            run.t,
            approach.FAR,
            run.stage,
            until,
        )
        carry.x[:], self._held[:], carry.signs[:], carry.due[:] = run.x, run.held, run.signs, run.due
        if self._past:
            carry.record[:], carry.swing[:] = self._past.table[self._past.count - 1], self._past.swing
            self._open_windows()
        carry.held[:] = memory.variables[memory.shown]
        if self._driver is None:
            carry.x_before[:] = run.x_before[: len(carry.x_before)]
            carry.held_before[:] = self._shown(run.held_before)[: len(carry.held_before)]
        carry.slope[:] = self._evaluate(run.t, run.x, run.held)[at.RATE]
        run.x, run.held = carry.x, self._held

    def _open_windows(self) -> None:
        past, memory, t = self._past, self._memory, self._run.t
        past.make_room(self._batch_size, t)
        memory.cursors[:] = *(max(past.row_at(t - 1.001 * delay), 0) for delay in memory.delays), past.count
        memory.slide_windows(past.table, t)

    def _take_batch(self) -> None:
        run, stepper, head, recording = self._run, self._stepper, self._carry.head, self._run.recording
        longest = min(
            run.schedule.longest_step, run.coarse_step or np.inf, _WITHIN_DELAY * self._past.longest_step
        )
        tolerance = self._tolerance
        if self.watch.is_sliding:
            longest, tolerance = (
                min(self.watch.sliding_step, _WITHIN_DELAY * self._past.longest_step),
                _NO_CONTROL,
            )
        is_guarded = self.watch.heeds_guards and not run.coarse_step
        self._memory.limits[[at.LONGEST, at.TOLERANCE, at.GUARDED]] = longest, tolerance, is_guarded
        head[at.LENGTH] = longest if self.watch.is_sliding else min(head[at.LENGTH], longest)
        left = self._steps_left, len(recording.times) - recording.filled, run.schedule.end - run.t
        kind = batches.fastest_kind(stepper, self._seconds_to_interpret(*left))
        if not isinstance(self._driver, kind):
            self._driver = kind(stepper, self._memory)
        if self._past:
            self._open_windows()
        begin, steps, first = run.t, head[at.STEPS], recording.filled
        count = self._driver(
            self._batch_size, recording.read_times[first:], recording.rows[first:], self._past.table
        )
        trail = self._memory.trail[: int(head[at.STEPS] - steps)]
        self._hand_back()
        if kind is Interpreted:
            stepper.seconds_interpreted += self._seconds_to_interpret(len(trail), count, run.t - begin)
        _, x, held, fired = np.split(trail, stepper.ends[1:4], axis=1)
        if stepper.held == stepper.variable_count - 2 - len(run.x):
            recording.visits.extend(trail[:, at.TIME], x, held[:, : len(run.held)])
        recording.visits.add(run.t, run.x, run.held)
        try:
            recording.accept(count, run.t)
        except FaultError as fault:
            if not has_run_away(run.x):
                nearest = min(int(trail[:, at.TIME].searchsorted(fault.t)), len(trail) - 1)
                raise (
                    find_fault(run.model, fault.t, x[nearest], self._whole(held[nearest])) or fault
                ) from None
            head[at.STATUS] = at.FAILED
        called = run.triggers.called
        for step in np.flatnonzero(fired[:, called:].any(axis=1)).tolist():
            guards = (called + fired[step, called:].nonzero()[0]).tolist()
            run.log.add(float(trail[step, at.TIME]), guards, x[step], run.held)
        run.log.check_leaks(run.t, run.x, run.held)

    def _hand_back(self) -> None:
        run, carry = self._run, self._carry
        run.t, run.stage, run.due = float(carry.head[at.TIME]), int(carry.head[at.STAGE]), carry.due > 0
        run.signs, run.signs_before = carry.signs.copy(), carry.signs_before.copy()
        if len(carry.held_before):
            run.held_before = self._whole(carry.held_before)
            run.x_before = carry.x_before.copy() if len(carry.x_before) else run.x
        elif run.rows_wait:
            run.held_before = run.held
        if self._past:
            self._past.count, self._past.swing = int(self._memory.cursors[-1]), carry.swing.copy()

    def _seconds_to_interpret(self, steps: float, samples: float, span: float) -> float:
        instants = self._run.schedule.instants
        ticks = (span / instants.rates[action.rate][1] for action in instants.actions)
        return batches.seconds_to_interpret(self._stepper, steps, samples, ticks)

    def _watch_pace(self) -> None:
        run, head = self._run, self._carry.head
        elapsed, left = run.t - self._window_start, run.schedule.end - run.t
        self._steps_left = left * head[at.STEPS] / max(elapsed, 1e-300)
        mean_step = elapsed / max(
            head[at.STEPS] - head[at.ARRIVALS], 1
        )  # of the steps that no jump has shortened
        head[at.STEPS], head[at.ARRIVALS], self._window_start = 0, 0, run.t
        pace = self.watch.judge(self._rate, run.t, run.x, run.held, mean_step)
        self.is_stiff = pace is Pace.STIFF
        is_blind = self.watch.is_crowded and bool(run.triggers)  # the other loop finds them within its steps
        self.gives_way = self.is_stiff or is_blind or (pace is Pace.STUCK and bool(self._past))
        if pace is Pace.STUCK and not self.gives_way:
            raise self._diagnosis()
        if self.watch.is_sliding:
            self._steps_left = left / self.watch.sliding_step
        if self._may_cruise and run.t - run.schedule.begin > _STEPS_TO_STEADY * run.schedule.longest_step:
            self._tolerance = accuracy.CRUISING_TOLERANCE

    def _rate(self, t: float, x: Array) -> Array:
        return self._evaluate(t, x, self._run.held)[at.RATE].copy()

    def _evaluate(self, t: float, x: Array, held: Array) -> list[Array]:
        self._evaluator.inputs[0][:] = np.concatenate([[t, t], x, self._shown(held)])
        self._evaluator.run()
        return self._evaluator.outputs

    def _shown(self, held: Array) -> Array:
        """Return the carry's `held` for a whole sampled state."""
        first = 2 + self._stepper.states
        return np.append(held, self._memory.variables[first + len(held) :])[self._memory.shown - first]

    def _whole(self, shown: Array) -> Array:
        """Return the sampled state, with the carry's part of it replaced."""
        variables = self._memory.variables.copy()
        variables[self._memory.shown] = shown
        return variables[2 + self._stepper.states :][: len(self._held)]

    def _diagnosis(self) -> FaultError:
        run = self._run
        run.recording.end_early(run.t, self.row(run.t, run.x, run.held))
        return diagnose(run.model, run.t, run.x, run.held, run.schedule.resolution)


def _plan(run: Progress, past: DeadTimes, *, mixes: Any) -> Plan:
    triggers, instants = run.triggers, run.schedule.instants
    states, first = run.model.states(range(len(run.x)), run.held), triggers.called
    hybrids = []
    for block in triggers.hybrids:
        hybrids.append(
            (range(first, first := first + block.guard_count), states[block], block._jumps_from_before)
        )
    columns = (column.tolist() for column in (run.heeded_from, triggers.is_guard, triggers.is_insistent))
    return Plan(
        states=len(run.x),
        rates=len(instants.rates),
        actions=tuple((action.rate, action.stage) for action in instants.actions),
        together=sum(action.reads_before for action in instants.actions),
        triggers=tuple(zip(*columns, strict=True)),
        hybrids=tuple(hybrids),
        rows_wait=run.rows_wait,
        mixes=bool(mixes),
        history=past.layout,
    )


def _groups(run: Progress, trace: Trace, past: DeadTimes) -> list[Any]:
    """Return the traced values that a step needs, in the order of the groups in `layout`."""
    schedule, triggers = run.schedule, run.triggers
    switches, settled = Switches(trace, triggers, past.signals), settled_states(trace)
    stops = []
    if schedule.has_jumps or settled or triggers or past or switches.guards or switches.next_time is not None:
        stop = schedule.sooner(schedule.next_after(trace.t_before), switches.next_time)
        stops = [stop, *schedule.next_ticks(trace.t_before)]
    signs = triggers.signs([trace.value(signal) for signal in triggers.signals])
    row, delayed = (
        [trace.value(signal) for signal in each] for each in (run.recording.columns, past.signals)
    )
    jumps = []
    for is_early in (False, True):
        chosen = {block: x for block, x in trace.jumps.items() if block._jumps_from_before == is_early}
        jumps.append([chosen.get(block, trace.states[block]) for block in run.model.continuous if chosen])
    return [trace.rates, row, switches.guards, stops, settled, signs, switches.cells, *jumps, delayed]


def _functions(
    run: Progress, trace: Trace, past: DeadTimes, windows: Windows
) -> tuple[Traced, Traced, np.ndarray]:
    """Return the functions for steps and for ticks, and the numbers of the held variables that steps are given."""
    ticks = [
        [trace.of(block, each.method) for block in each.blocks] for each in run.schedule.instants.actions
    ]
    tape, groups, first = trace.tape, _groups(run, trace, past), 2 + len(trace.x)
    if past:
        tape, found, stop = windows.substituted(trace, [*groups, *ticks], run.schedule.resolution)
        groups, ticks = found[: len(groups)], found[len(groups) :]
        groups[at.STOPS][0] = run.schedule.sooner(groups[at.STOPS][0], stop)
    shown = np.arange(first, tape.variable_count, dtype=np.int64)
    if len(trace.held) > _FEW_HELD:
        read = np.array(sorted(tape.variables_in(flatten(groups))), dtype=np.int64)
        if len(shown) > 2 * len(read := read[read >= first]):
            other, variables = Tape(), np.zeros(first + len(shown), dtype=object)
            variables[np.append(np.arange(first), read)] = other.variables(first + len(read))
            slim = Traced(other, *replayed(tape, groups, variables, other))
            return slim, Traced(tape, *ticks), read
    traced = Traced(tape, *groups, *ticks)
    return traced, traced, shown
