"""Chooses the loop for a run, and takes it from one event to the next."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ...blocks.signals.dead_time import DeadTime
from ...blocks.tracing.hidden_state import runs_user_code
from ...blocks.tracing.inspection import RANDOM
from ...blocks.tracing.symbols import UntraceableError
from ..wiring import bdsim_events
from .compiled.traced_loop import TracedLoop
from .python.callbacks import Callbacks
from .python.lookout import Lookout
from .python.scipy_loop import PythonLoop
from .python.unseen import Unseen
from .stepping import accuracy
from .stepping.dead_times import DeadTimes
from .stepping.failure import FaultError
from .stepping.progress import Progress
from .stepping.systems import BdsimSystem, TracedSystem
from .traces import audit
from .traces.trace import NotNumericError, Trace
from .traces.visits import Visits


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
        self._callbacks = Callbacks(progress) if progress.triggers else None
        self._unseen: Unseen | None = None
        self._remarks: list[str] = []
        self._events = 0
        self._loop: Any = None
        self.complaint = self._take_trace()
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
        run, duration = self._run, self._run.schedule.duration
        self._start_loop()
        try:
            while run.t < duration:
                self._loop.run(min(run.coarse_until, duration) if run.coarse_step else duration)
                if any(run.triggers.is_stop[run.fired]):
                    self._stop()
                    break
                if run.fired:
                    self._react()
                elif isinstance(self._loop, TracedLoop) and self._loop.is_stiff:
                    self._start_loop(is_stiff=True)
                else:
                    run.coarse_step = 0.0
                yield from self.remarks
        except FaultError:
            self._audit()
            raise
        except KeyboardInterrupt:
            self._audit(may_restart=False)
            raise
        else:
            self._audit()
        finally:
            if self._callbacks:
                self._callbacks.restore()

    @property
    def _is_audited(self) -> bool:
        """Whether the audit vouches for the trace. The bdsim engine takes only the switches from it."""
        return self.engine == "compiled" or bool(self.trace and self._users and not self._callbacks)

    def _take_trace(self) -> str | None:
        """Trace the diagram, for the bdsim engine only to find its switches. Return what keeps any block in Python."""
        run, complaint = self._run, None
        self.trace: Trace | None = None
        try:
            if self._asked != "bdsim" or len(run.x) or run.triggers:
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
        self.engine = "bdsim" if complaint or self._asked == "bdsim" else "compiled"
        if self._asked == "bdsim":
            return None
        complaint = complaint or (self.trace.complaint() if self.trace else None)
        if complaint and self._asked == "compiled":
            raise ValueError(f"{complaint}. Or use engine='auto', which runs such blocks in Python")
        return complaint and f"{complaint}. It runs in Python, which is right but slow"

    def _start_loop(self, *, is_stiff: bool = False) -> None:
        run, trace, tolerance = self._run, self.trace, self._tolerance
        self._remarks += self._loop.watch.remarks if self._loop else []
        traced = trace if self.engine == "compiled" else None
        if traced and not traced.calls and not is_stiff:
            self._loop = TracedLoop(run, traced, tolerance)
            return
        system = TracedSystem(traced) if traced else BdsimSystem(run.model, run.schedule.declared)
        loop = PythonLoop(run, system, self._past, tolerance or accuracy.default_tolerance(run.model))
        loop.is_stiff, loop.fixed_step = is_stiff, self._fixed_step
        loop.lookout = Lookout(trace, run, self._past.signals) if trace else None
        is_hidden = not trace or any(not isinstance(call.block, DeadTime) for call in trace.calls)
        if is_hidden or (self._users and not self._is_audited):
            loop.unseen = self._unseen = self._unseen or Unseen(run)
        self._loop = loop

    def _stop(self) -> None:
        run, recording = self._run, self._run.recording
        block = next(run.triggers.blocks[index] for index in run.fired if run.triggers.is_stop[index])
        recording.stop_reason = f"the STOP block {block.name!r} ended the run at t = {run.t:.6g} s"
        if run.t > recording.times[recording.filled - 1] + 4 * run.schedule.resolution:
            recording.end_early(run.t, self._loop.row(run.t + run.schedule.resolution, run.x, run.held))

    def _react(self) -> None:
        assert self._callbacks is not None
        # A callback may change what the user's code reads, and after that the run so far cannot be audited.
        is_stale = self._events & (self._events - 1) == 0 and self._audit()
        self._events += 1
        if self._callbacks.react([block for block in self._users if block not in self._impure]) or is_stale:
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
