"""Runs a system with SciPy's solvers, one step at a time, so that a failure or Ctrl-C loses nothing."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np
from scipy.integrate import DOP853, RK45

from ....blocks.core.arguments import Array
from ..events import approach
from ..stepping import accuracy
from ..stepping.dead_times import DeadTimes
from ..stepping.failure import FaultError, diagnose, has_run_away
from ..stepping.pace import Pace, Watch
from ..stepping.progress import Progress
from .lookout import Lookout, Verdict
from .reactions import Reactions
from .solvers import Solution, Straight, implicit_solver, is_unstable, states_at, states_at_nodes
from .unseen import Unseen

_WINDOW = 100
"""Steps between looks at the pace."""
_MOST_STEPS = 1e8
_STIFF_IF_STEPS_LEFT = 2000
_UNSTABLE_TRIES = 5


class PythonLoop:
    """Takes a run further. It ends each stretch of steps at a tick, a jump or a switch, and starts a new solver.

    lookout     the switches that a trace has shown, if there is one
    unseen      the check for pulses in code that was not traced, if there is any
    fixed_step  the step of a diagram whose random draws would defeat error control
    """

    def __init__(self, progress: Progress, system: Any, past: DeadTimes, tolerance: float) -> None:
        self._run, self._system, self._past = progress, system, past
        self._tolerance, self._floors = tolerance, accuracy.error_floors(progress.model)
        self._margin = progress.schedule.resolution
        self.row = system.reader(progress.recording.columns)
        self._delayed = system.reader(past.signals)
        self._reactions = Reactions(progress, system)
        self.lookout: Lookout | None = None
        self.unseen: Unseen | None = None
        self.fixed_step: float | None = None
        self.is_stiff = self.gives_way = False
        self._step, self._cut = 0.0, approach.FAR
        self._size = np.zeros_like(progress.x)
        self._fault: FaultError | None = None
        self._earliest = self._latest = 0.0
        self._window_steps, self._window_start, self._unstable_tries = 0, progress.t, 0
        self.watch = Watch(progress.model, progress.schedule, _MOST_STEPS, _STIFF_IF_STEPS_LEFT)

    def run(self, until: float) -> None:
        """Fill the recording, until a time, a trigger or a remark. A block that fails raises `FaultError`."""
        run, schedule = self._run, self._run.schedule
        self.watch.has_stiff_solver = self.is_stiff
        self.watch.has_guards = self.watch.has_guards or bool(self.lookout and self.lookout.has_guards)
        self._step = self._step or (approach.FIRST_STEP if self._is_guarded else 1e-3) * self._longest
        if not run.rows_wait:
            run.show(self.row)
        remarks = len(self.watch.remarks)
        while not run.fired and len(self.watch.remarks) == remarks:
            stop = self._next_stop(until)
            # These keep each stage on its own side of a jump.
            self._earliest, self._latest = run.t + self._margin, stop - self._margin
            is_open = (
                run.t < until or run.rows_wait
            )  # the last instant matters only to a row that waits for it
            if is_open and self._reacts():
                if not (run.rows_wait or run.fired):  # else the log of events tells what never ends
                    self._watch_pace()
            elif is_open and run.stage:
                self._tick()
            elif run.t < until:
                self._advance(stop)
            else:
                run.is_over = run.t >= schedule.end
                return

    def _reacts(self) -> bool:
        """Let the triggers and resets that are due act, and say whether there were any."""
        run = self._run
        return (
            run.stage != 1
            and bool(self._reactions)
            and self._reactions.act(min(self._earliest, run.schedule.latest))
        )

    def _advance(self, stop: float) -> None:
        """Leave an instant that is over, and begin the next if the steps arrive at a tick."""
        run, ticks = self._run, np.array(self._run.schedule.next_ticks(self._run.t))
        if run.rows_wait:
            run.show(self.row)
        self._integrate(stop)
        run.x_before, run.held_before, run.due = run.x, run.held, ticks <= run.t + self._margin
        if run.due.any():
            run.stage = 1
            self._tick()
        run.log.check_leaks(run.t, run.x, run.held)

    @property
    def _is_guarded(self) -> bool:
        return self.watch.heeds_guards and not (self.fixed_step or self._run.coarse_step)

    @property
    def _longest(self) -> float:
        run = self._run
        limits = [run.schedule.longest_step, self._past.longest_step, run.coarse_step or np.inf]
        limits += [self.watch.sliding_step if self.watch.is_sliding else np.inf]
        if self.unseen:  # an implicit solver looks only at the ends of its steps
            limits += [self.unseen.longest, self.unseen.spacing if self.is_stiff else np.inf]
        return min(limits)

    def _next_stop(self, until: float) -> float:
        run = self._run
        stop = min(float(run.schedule.next_after(run.t)), until)
        switch = self.lookout.next_time(run.t + self._margin) if self.lookout else np.inf
        soonest = min(switch, self._past.next_after(run.t))
        return soonest if soonest < stop - self._margin else stop

    def _tick(self) -> None:
        """Take the instant one stage further."""
        run, instants = self._run, self._run.schedule.instants
        run.held = run.held.copy()
        instants.perform(self._system, run.due, run.stage, run.schedule.around(run.t), run.x, run.held)
        run.stage = run.stage + 1 if run.stage < instants.last_stage else 0

    def _integrate(self, stop: float) -> None:
        """Step towards `stop`. Return early when the solver needs a fresh start."""
        run, mode = self._run, (self.is_stiff, self.watch.is_sliding)
        solver = self._solver(stop)
        while run.t < solver.t_bound and mode == (self.is_stiff, self.watch.is_sliding):
            self._fault = None
            is_steered = isinstance(solver, DOP853 | Straight)
            is_cut = self._cut < self._step
            if is_steered:
                solver.h_abs = min(self._step, self._cut)
            solver.step()
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                solver = self._hop(stop)
            elif self._fault and solver.step_size < self._margin:
                raise self._diagnosis()
            solution = _lazy_solution(solver)
            verdict = self._judge(solver, solution)
            self._cut = verdict.cut if self._is_guarded or not verdict.is_clear else approach.FAR
            if verdict.is_blurred:
                self._step = verdict.cut
            if not verdict.is_clear:
                self._watch_pace()
                return
            if is_steered:
                h = solver.step_size
                following = min(solver.h_abs, approach.GROWTH * h) if self._is_guarded else solver.h_abs
                is_short = is_cut or solver.t == stop
                self._step = min(max(self._step, following) if is_short else following, self._longest)
            is_interrupted = self._accept(solver, solution)
            if run.t < stop:
                self._watch_pace()
            is_overtaken = self._past.next_after(run.t) < stop - self._margin
            if is_interrupted or verdict.has_crossed or is_overtaken or self._is_hop_due:
                return
            if isinstance(solver, DOP853):
                solver.atol = self._allowed(solver.K[0], solver.f)

    def _allowed(self, first_rate: Array, last_rate: Array) -> Array:
        """Return the error allowed in the next step, if the rate changes this much."""
        allowed = accuracy.allowed_error(self._tolerance, self._size, self._run.x, self._floors)
        return allowed + np.nan_to_num(accuracy.timing_error(self._margin, first_rate, last_rate))

    @property
    def _is_hop_due(self) -> bool:
        return self._cut <= max(2 * self._margin, approach.NEGLIGIBLE * self._step)

    def _solver(self, stop: float) -> Any:
        run = self._run
        cut = min(stop, run.t + self._cut)
        if not len(run.x) or self.watch.is_sliding or self._is_hop_due or stop - run.t < 2 * self._margin:
            solver = Straight(self._rate, run.t, run.x, cut if len(run.x) else stop)
            solver.max_step = self._longest
            return solver
        problem, room = (self._rate, run.t, run.x), stop - run.t
        if self.fixed_step:
            step = min(self.fixed_step, self._longest)
            return RK45(*problem, stop, first_step=min(step, room), max_step=step, atol=1e300)
        if self.is_stiff and (implicit := implicit_solver(self._system, len(run.x))):
            tight = max(
                1e-4 * self._tolerance, 1e-11
            )  # it cannot follow the states, so it is tight from the start
            return implicit(
                *problem, cut, max_step=self._longest, rtol=tight, atol=tight * self._size + self._floors
            )
        solver = DOP853(*problem, stop, first_step=room, max_step=self._longest, rtol=accuracy.ROUNDING)
        solver.atol = self._allowed(solver.f, self._rate(run.t + min(self._step, self._cut), run.x))
        return solver

    def _judge(self, solver: Any, solution: Solution) -> Verdict:
        """Say whether the solver's last step stands."""
        run, h = self._run, solver.t - self._run.t
        verdict = Verdict()
        if self.lookout and self._is_guarded:
            times = [self._inside(run.t + node * h) for node in approach.NODES]
            is_shortest = isinstance(solver, Straight) and h < 2.01 * self._margin  # but for rounding
            states = states_at_nodes(solver, run.t, run.x, solution)
            verdict = self.lookout.judge(
                times, states, 2 * self._margin if is_shortest else h, self._tolerance
            )
        if self.fixed_step and isinstance(solver, RK45):
            # Noise can look unstable by chance, but not time after time.
            self._unstable_tries = self._unstable_tries + 1 if is_unstable(solver) else 0
            if self._unstable_tries >= _UNSTABLE_TRIES:
                self.fixed_step = h / 2
                if self.fixed_step * _MOST_STEPS < run.schedule.duration:
                    raise self._diagnosis()
            return Verdict(is_clear=not self._unstable_tries)
        if self.unseen and verdict.is_clear and isinstance(solver, DOP853):
            size = np.maximum(self._size, accuracy.size(solver.y, solver.y - run.x))
            allowed = accuracy.allowed_error(self._tolerance, size, solver.y, self._floors)
            if pulse := self.unseen.first_in(
                self._rate, solution, solver.t, allowed, np.ptp(solver.K, axis=0)
            ):
                self._step = min(pulse[1], h / 2)
                return Verdict(is_clear=False)
        return verdict

    def _accept(self, solver: Any, solution: Solution) -> bool:
        """Take the solver's last step, or its part before a reaction. Return whether there is one."""
        run = self._run

        def state_at(t: float) -> Array:
            return solver.y.copy() if t == solver.t else solution(t)

        due = None
        if self._reactions:
            within = self.unseen.times_before(solver.t).tolist() if self.unseen else []
            due = self._reactions.first_due(lambda t: (self._inside(t), state_at(t)), [*within, solver.t])
        end = solver.t if due is None else due
        if self._past:
            self._past.record(run.t, end, functools.partial(self._delayed_at, solution))
        self._record(end, solution)
        x = state_at(end)
        self._size = np.maximum(accuracy.FORGETTING * self._size, accuracy.size(x, x - run.x))
        run.t, run.x = end, x
        run.recording.visits.add(end, x, run.held)
        return due is not None

    def _delayed_at(self, solution: Solution, times: Array) -> Array:
        points = zip(times.tolist(), states_at(solution, times), strict=True)
        return np.array([self._delayed(t, x, self._run.held) for t, x in points])

    def _inside(self, t: float) -> float:
        return min(max(t, self._earliest), self._latest)

    def _rate(self, t: float, x: Array) -> Array:
        """Return dx/dt, or NaN where a block fails, which makes the solver try a shorter step."""
        if not np.isfinite(x).all():
            return np.full_like(x, np.nan)
        t, held = self._inside(t), self._run.held
        try:
            return self._system.rate(t, x, held)
        except FaultError as fault:
            if self.is_stiff or self.fixed_step:
                raise self._diagnosis(fault) from None
            self._fault = fault
        try:
            self._system.rate(t, x, held)
        except FaultError:
            return np.full_like(x, np.nan)
        raise self._fault  # it did not fail again, so the point was not the cause

    def _hop(self, stop: float) -> Straight:
        """Cross a jump that no step is short enough for, by one step of negligible length."""
        run = self._run
        solver = Straight(self._rate, run.t, run.x, min(run.t + self._margin, stop))
        if self._fault is None:
            solver.step()
        if self._fault is not None or not np.isfinite(solver.y).all():
            raise self._diagnosis()
        return solver

    def _record(self, until: float, solution: Solution) -> None:
        run, recording = self._run, self._run.recording
        times = recording.due(until - self._margin if run.rows_wait else until + self._margin)
        for t, x in zip(times.tolist(), states_at(solution, times), strict=True):
            if (self._fault is not None or has_run_away(run.x)) and not np.isfinite(x).all():
                raise self._diagnosis()
            run.add_row(self.row, t, x, run.held)

    def _watch_pace(self) -> None:
        run = self._run
        self._window_steps += 1
        if self._window_steps < _WINDOW or self.fixed_step:
            return
        mean_step = (run.t - self._window_start) / _WINDOW
        self._window_steps, self._window_start = 0, run.t
        run.recording.accept(0, run.t)
        pace = self.watch.judge(self._rate, run.t, run.x, run.held, mean_step)
        if pace is Pace.STUCK:
            raise self._diagnosis()
        self.is_stiff = self.is_stiff or pace is Pace.STIFF
        if not self._is_guarded:
            self._cut = approach.FAR
        if self.watch.is_sliding:
            self._step = self._longest

    def _diagnosis(self, fault: FaultError | None = None) -> FaultError:
        run = self._run
        with contextlib.suppress(FaultError):
            run.recording.end_early(run.t, self.row(run.t, run.x, run.held))
        return diagnose(run.model, run.t, run.x, run.held, self._margin, fault or self._fault)


def _lazy_solution(solver: Any) -> Solution:
    """Return the state within the last step as a function of time. It costs three more rates, so only if it is used."""
    dense = functools.cache(solver.dense_output)
    return lambda t: dense()(t)
