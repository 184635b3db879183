"""Chooses the loop for a run, and takes it from one event to the next."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import bdsim
import numpy as np

from ...blocks.core.own_runner import EndOfRun
from ...blocks.signals.dead_time import DeadTime
from ...blocks.tracing.hidden_state import Snapshot, runs_user_code
from ...blocks.tracing.inspection import RANDOM
from ...blocks.tracing.symbols import UntraceableError
from ..results.series import RunEnd
from ..wiring import bdsim_events
from .compiled.delay_lines import MOST_VALUES
from .compiled.traced_loop import TracedLoop
from .python.callbacks import Callbacks
from .python.lookout import Lookout
from .python.scipy_loop import PythonLoop
from .python.unseen import Unseen
from .stepping import accuracy
from .stepping.dead_times import DeadTimes
from .stepping.failure import FaultError
from .stepping.progress import Progress
from .stepping.systems import TracedSystem
from .traces import audit
from .traces.trace import NotNumericError, Trace
from .traces.visits import Visits

_AUDITED_EVENTS = {0, 1, *(16**power for power in range(1, 8))}
"""The run so far is audited before the callbacks with these numbers."""


class DistrustedError(Exception):
    """A trace has proved wrong, and the run must start again with the `blocks` of these names in Python."""

    def __init__(self, blocks: dict[str, str]) -> None:
        super().__init__(blocks)
        self.blocks = blocks


class Runner:
    """One attempt at a run.

    engine     the name of the engine that runs
    complaint  what the user should know of the blocks that stay in Python
    """

    def __init__(
        self, progress: Progress, engine: str, tolerance: float | None, distrusted: Mapping[str, str]
    ) -> None:
        model, schedule = progress.model, progress.schedule
        self._run, self._asked, self._tolerance = progress, engine, tolerance
        self._users = [block for block in model.order if runs_user_code(block)]
        self._impure = audit.impurities(model, distrusted)
        self._past = DeadTimes(model, schedule, tolerance)
        self._past.restore(progress.earlier.delays if progress.earlier else {})
        self._callbacks = Callbacks(progress) if progress.triggers.called else None
        self._unseen: Unseen | None = None
        self._remarks: list[str] = []
        self._events = 0
        self._loop: Any = None
        self.complaint = self._take_trace()
        self._set_nudge()
        self._fixed_step = None
        if noisy := [block for block, reason in self._impure.items() if reason == RANDOM]:
            step = min(accuracy.longest_step(model.tones, schedule.duration) / 16, schedule.duration / 2000)
            self._fixed_step = step = min(step, schedule.longest_step)
            self.complaint = self.complaint or f"block {noisy[0].name!r}: {RANDOM}"
            self.complaint += f". Error control is off, and the step is fixed at {step:.3g} s"

    @property
    def remarks(self) -> list[str]:
        """What has come up along the way."""
        parts = self._loop and self._loop.watch, self._past, self._unseen, self._callbacks
        return [*self._remarks, *(remark for part in parts for remark in getattr(part, "remarks", ()))]

    def run(self) -> Iterator[str]:
        """Fill the recording, and yield the remarks on the way, since a run that chatters may take long.

        A block that fails raises `FaultError`, and a false trace `DistrustedError`.
        """
        run, end = self._run, self._run.schedule.end
        self._start_loop()
        try:
            while not run.is_over:
                self._loop.run(min(run.coarse_until, end) if run.coarse_step else end)
                if any(run.triggers.is_stop[run.fired]):
                    self._stop()
                    break
                if run.fired:
                    self._react()
                    run.is_over = run.t >= end and not run.rows_wait
                elif self._loop.gives_way:
                    self._start_loop(is_stiff=self._loop.is_stiff, in_python=True)
                else:
                    run.coarse_step = 0.0
                yield from self.remarks
            run.show(self._loop.row)
        except FaultError as fault:
            self._audit()
            if not isinstance(fault.cause, EndOfRun):
                raise
            when = run.t if fault.cause.t is None else fault.cause.t
            self._end_early(
                f"block {fault.block.name!r} ended the run at t = {when:.6g} s: {fault.cause.reason}"
            )
        except KeyboardInterrupt:
            self._audit(may_restart=False)
            raise
        else:
            self._audit()
        finally:
            if self._callbacks:
                self._callbacks.restore()

    def end(self) -> RunEnd:
        """Return the point that the run has reached."""
        run = self._run
        states = run.model.states(run.x.copy(), run.held.copy())
        signs: dict[str, list[float]] = {}
        for block, sign in zip(run.triggers.blocks, run.signs.tolist(), strict=True):
            signs.setdefault(block.name, []).append(sign)
        return RunEnd(
            run.t,
            {name: states[block] for name, block in run.model.blocks.items() if block in states},
            {name: np.array(each) for name, each in signs.items()},
            self._past.saved(run.t),
        )

    def _set_nudge(self) -> None:
        """Let ticks and rows read the very time of their instant, unless a signal jumps with the time."""
        run, trace = self._run, self.trace
        is_bounded = any(isinstance(block, bdsim.blocks.Interpolate) for block in run.model.order)
        if trace and not is_bounded and all(isinstance(call.block, DeadTime) for call in trace.calls):
            run.schedule.latest = np.inf
        if trace and not trace.calls and not trace.jumps_with_time():
            run.schedule.nudge = 0.0
        else:
            run.recording.read_after_jumps(run.schedule.latest)

    @property
    def _is_audited(self) -> bool:
        """Whether the audit vouches for the trace. The bdsim engine takes only the switches from it."""
        return self.engine == "compiled" or bool(self.trace and self._users and not self._callbacks)

    def _take_trace(self) -> str | None:
        """Trace the diagram, for the bdsim engine only to find its switches. Return what keeps any block in Python."""
        run, complaint = self._run, None
        self.trace: Trace | None = None
        try:
            if self._asked != "bdsim" or len(run.x) or len(run.held) or run.triggers:
                self.trace = Trace(run.model, self._impure)
        except (UntraceableError, ValueError) as error:
            if self._asked != "bdsim" and not isinstance(error, NotNumericError):
                raise
            complaint = str(error)
        for _, block in run.schedule.declared.crossings:
            if not bdsim_events.has_modes(block):
                complaint = (
                    f"block {block.name!r} cannot be traced: it reacts to zero crossings; use np.where"
                )
        self._seen = Snapshot(self.trace.tape.read if self.trace and self._callbacks else ())
        self.engine = "bdsim" if complaint or self._asked == "bdsim" else "compiled"
        if self._asked == "bdsim":
            return None
        complaint = complaint or (self.trace.complaint() if self.trace else None)
        if complaint and self._asked == "compiled":
            raise ValueError(f"{complaint}. Or use engine='auto', which runs such blocks in Python")
        return complaint and f"{complaint}. It runs in Python, which is right but slow"

    def _start_loop(self, *, is_stiff: bool = False, in_python: bool = False) -> None:
        run, trace, tolerance = self._run, self.trace, self._tolerance
        self._remarks += self._loop.watch.remarks if self._loop else []
        traced = trace if self.engine == "compiled" else None
        is_whole = traced and all(type(call.block) is DeadTime for call in traced.calls)
        if traced and is_whole and self._past.layout.width <= MOST_VALUES and not (is_stiff or in_python):
            self._loop = TracedLoop(run, traced, self._past, tolerance)
            return
        system = TracedSystem(traced) if traced else run.system
        loop = PythonLoop(run, system, self._past, tolerance or accuracy.default_tolerance(run.model))
        loop.is_stiff, loop.fixed_step = is_stiff, self._fixed_step
        loop.watch.is_crowded = bool(self._loop and self._loop.watch.is_crowded)
        loop.lookout = Lookout(trace, run, self._past.signals) if trace else None
        is_hidden = not trace or any(not isinstance(call.block, DeadTime) for call in trace.calls)
        if is_hidden or (self._users and not self._is_audited):
            loop.unseen = self._unseen = self._unseen or Unseen(run)
        self._loop = loop

    def _stop(self) -> None:
        run = self._run
        block = next(run.triggers.blocks[index] for index in run.fired if run.triggers.is_stop[index])
        self._end_early(f"the STOP block {block.name!r} ended the run at t = {run.t:.6g} s")

    def _end_early(self, reason: str) -> None:
        run, recording = self._run, self._run.recording
        recording.stop_reason = reason
        with contextlib.suppress(FaultError):
            run.show(self._loop.row)
            if run.t > recording.times[recording.filled - 1] + 4 * run.schedule.resolution:
                recording.end_early(
                    run.t, self._loop.row(run.t + run.schedule.resolution, run.x, run.shown_held)
                )

    def _react(self) -> None:
        assert self._callbacks is not None
        # A callback may change what the user's code reads, and after that the run so far cannot be audited.
        is_stale = self._events in _AUDITED_EVENTS and self._audit()
        self._events += 1
        if (
            self._callbacks.react(self._seen.sees_change, bool(self.trace and not self.trace.calls))
            or is_stale
        ):
            self._run.recording.visits = Visits(is_thorough=bool(self._users))
            self._take_trace()
            self._start_loop(is_stiff=self._loop.is_stiff)

    def _audit(self, *, may_restart: bool = True) -> bool:
        """Compare the trace with the blocks' own code. Return whether it must be taken anew."""
        run = self._run
        found = audit.along_run(self.trace, run.recording.visits) if self.trace and self._is_audited else {}
        if found and may_restart and not self._events:  # callbacks cannot be undone
            raise DistrustedError(found)
        for name, reason in found.items():
            self._impure[run.model.blocks[name]] = reason
            self._remarks.append(
                f"the result may be wrong before t = {run.t:.4g} s, since block {name!r} was traced, but {reason}. "
                "Or use engine='bdsim'"
            )
        return bool(found)
