"""Runs a fully traced diagram in batches of steps: in CasADi's virtual machine, or as C once that pays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.bdsim_rules import integrator_state
from ....blocks.tracing.functions import Traced
from ...wiring import bdsim_events
from .. import accuracy
from ..failure import FaultError, diagnose, has_run_away
from ..pace import Pace, Watch
from ..recording import Recording
from ..schedule import Schedule
from ..trace import Trace
from . import batches
from .stepper import BATCH, FAILED, LENGTH, LONGEST, RATE, ROW, STATE, TIME, TOLERANCE, stepper_for

_MOST_STEPS = 1e10
_STIFF_IF_STEPS_LEFT = 2e6
_NO_CONTROL = 1e100
_STEPS_TO_STEADY = 200


def has_resets(trace: Trace) -> bool:
    """Say whether a state jumps between clock ticks, which only this loop and bdsim can follow."""
    return any(
        bdsim_events.has_modes(block) and getattr(block, "enable", False) for block in trace.model.continuous
    )


class TracedLoop:
    """Integrates from the start. If the run proves very stiff it stops early, at `t`, `x` and `held`."""

    def __init__(
        self, trace: Trace, schedule: Schedule, recording: Recording, tolerance: float | None
    ) -> None:
        self._trace, self._schedule, self._recording = trace, schedule, recording
        model = trace.model
        has_jumps = schedule.has_jumps or has_resets(trace)
        self._traced = Traced(
            trace.tape,
            trace.rates,
            [trace.value(signal) for signal in recording.columns],
            schedule.next_after(trace.t) if has_jumps else [],
            self._after_step() if has_jumps else [],
        )
        self._stepper = stepper_for(self._traced.structure, len(trace.x), len(trace.held), has_jumps)
        self._longest = schedule.longest_step
        self._tolerance = tolerance or accuracy.default_tolerance(model)
        self._may_cruise = tolerance is None and model.is_probing and self._stepper.is_smooth
        # Another solver can take over from a stiff run, unless it would miss the resets.
        self.watch = Watch(
            model, schedule.duration, _MOST_STEPS, np.inf if has_resets(trace) else _STIFF_IF_STEPS_LEFT
        )
        self._limits = np.array(
            [
                schedule.duration,
                self._longest,
                schedule.resolution,
                self._tolerance,
                *accuracy.error_floors(model),
            ]
        )
        x, held = model.start_vector(model.continuous), model.start_vector(model.sampled)
        slope = self._traced(np.concatenate([[0, 0], x, held]))[RATE]
        self._carry = np.concatenate([[0, 1e-3 * self._longest, 0], x, held, slope, np.zeros_like(x)])
        self.x = self._carry[STATE : STATE + len(x)]
        self.held = self._carry[STATE + len(x) :][: len(held)]

    @property
    def t(self) -> float:
        """The time reached."""
        return float(self._carry[TIME])

    def run(self) -> None:
        """Fill the recording. A block that fails raises `FaultError`."""
        stepper, recording, duration = self._stepper, self._recording, self._schedule.duration
        recording.rows[0] = self._evaluate(self.t, self.x)[ROW]
        recording.accept(1, 0.0)
        batch: Any = None
        steps_left = 0.0
        while self.t < duration:
            kind = batches.fastest_kind(stepper, steps_left, len(recording.due(duration)))
            if not isinstance(batch, kind):
                batch = kind(stepper, self._traced.constants, self._limits)
            begin = self.t
            count = batch(
                self._carry, recording.times[recording.filled :], recording.rows[recording.filled :]
            )
            try:
                recording.accept(count, self.t)
            except FaultError:
                if not has_run_away(self.x):
                    raise
                self._carry[FAILED] = 1
            if self._carry[FAILED]:
                raise self._diagnosis()
            if self.t >= duration:
                return
            mean_step = (self.t - begin) / BATCH
            steps_left = (duration - self.t) / max(mean_step, 1e-300)
            pace = Pace.FINE if self._limits[TOLERANCE] == _NO_CONTROL else self._judge(mean_step)
            if pace is Pace.STIFF:
                return
            if pace is Pace.STUCK:
                raise self._diagnosis()
            if self._may_cruise and self.t > _STEPS_TO_STEADY * self._longest:
                self._tolerance = accuracy.CRUISING_TOLERANCE
            self._limits[[LONGEST, TOLERANCE]] = self._longest, self._tolerance
            if pace is Pace.CHATTERING:
                self._limits[[LONGEST, TOLERANCE]] = self.watch.sliding_step, _NO_CONTROL
                self._carry[LENGTH] = self.watch.sliding_step
                steps_left = (duration - self.t) / self.watch.sliding_step

    def _after_step(self) -> list[Any]:
        trace, model = self._trace, self._trace.model
        states = [
            integrator_state(block, trace.inputs_of(block), trace.states[block])
            if bdsim_events.has_modes(block)
            else trace.states[block]
            for block in model.continuous
        ]
        for clock in self._schedule.clocks:
            is_due = self._schedule.is_due(clock, trace.t_before, trace.t)
            states += [
                np.where(is_due, trace.updates[block], trace.states[block]) for block in clock.blocklist
            ]
        return states

    def _judge(self, mean_step: float) -> Pace:
        return self.watch.judge(lambda t, x: self._evaluate(t, x)[RATE], self.t, self.x, self.held, mean_step)

    def _evaluate(self, t: float, x: Array) -> list[Array]:
        return self._traced(np.concatenate([[t, t], x, self.held]))

    def _diagnosis(self) -> FaultError:
        self._recording.end_early(self.t, self._evaluate(self.t, self.x)[ROW])
        return diagnose(self._trace.model, self.t, self.x, self.held, self._schedule.resolution)
