"""Runs a fully traced diagram in batches of steps: in CasADi's virtual machine, or as C once that pays."""

from __future__ import annotations

import ctypes
from importlib import resources
from typing import Any

import casadi
import numpy as np

from ...blocks.arguments import Array
from ...blocks.tracing.bdsim_rules import integrator_state
from ...blocks.tracing.functions import SYMBOLIC_LOCK, Buffered, Traced
from .. import bdsim_adapter as adapter
from . import accuracy, native
from .failure import FaultError, diagnose, has_run_away
from .pace import Pace, Watch
from .recording import Recording
from .schedule import Schedule
from .stepper import BATCH, FAILED, LENGTH, LONGEST, RATE, ROW, STATE, TIME, TOLERANCE, Stepper, stepper_for
from .trace import Trace

_MOST_STEPS = 1e10
_STIFF_IF_STEPS_LEFT = 2e6
_NO_CONTROL = 1e100

# Rough costs, which only decide when to compile. The result does not depend on that.
_SECONDS_TO_INTERPRET = 2e-9
_SECONDS_TO_COMPILE = 1.5e-4
_EXPECTED_RUNS = 8
"""A design is run many times, and the cache keeps its code."""


def has_resets(trace: Trace) -> bool:
    """Say whether a state jumps between clock ticks, which only this loop and bdsim can follow."""
    return any(
        adapter.has_modes(block) and getattr(block, "enable", False) for block in trace.model.continuous
    )


class TracedLoop:
    """Integrates from the start. If the run proves very stiff it stops early, at `t`, `x` and `held`."""

    def __init__(self, trace: Trace, schedule: Schedule, recording: Recording, tolerance: float) -> None:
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
        self._longest = accuracy.longest_step(model.tones, schedule.duration)
        self._tolerance = tolerance
        # Another solver can take over from a stiff run, unless it would miss the resets.
        self.watch = Watch(
            model, schedule.duration, _MOST_STEPS, np.inf if has_resets(trace) else _STIFF_IF_STEPS_LEFT
        )
        self._limits = np.array(
            [schedule.duration, self._longest, schedule.resolution, tolerance, *accuracy.error_floors(model)]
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
            if stepper.native is None and _compiling_pays(stepper, steps_left, len(recording.due(duration))):
                stepper.native = _compile(stepper) or False
            kind = _Compiled if stepper.native else _Interpreted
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
            self._limits[[LONGEST, TOLERANCE]] = self._longest, self._tolerance
            if pace is Pace.CHATTERING:
                self._limits[[LONGEST, TOLERANCE]] = self.watch.sliding_step, _NO_CONTROL
                self._carry[LENGTH] = self.watch.sliding_step
                steps_left = (duration - self.t) / self.watch.sliding_step

    def _after_step(self) -> list[Any]:
        trace, model = self._trace, self._trace.model
        states = [
            integrator_state(block, trace.inputs_of(block), trace.states[block])
            if adapter.has_modes(block)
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


class _Interpreted:
    """Takes a batch of steps, updates the carry, fills the rows that the steps pass, and returns how many."""

    def __init__(self, stepper: Stepper, constants: Array, limits: Array) -> None:
        self._stepper = stepper
        self._steps, self._samples = map(Buffered, stepper.batched)
        self._steps.inputs[1].reshape(BATCH, -1)[:] = self._samples.inputs[2][:] = constants
        self._limits = limits

    def __call__(self, carry: Array, times: Array, rows: Array) -> int:
        steps, samples = self._steps, self._samples
        steps.inputs[0][:] = carry
        steps.inputs[2].reshape(BATCH, -1)[:] = self._limits
        steps.run()
        carry[:] = steps.outputs[0][-len(carry) :]
        pieces = steps.outputs[1].reshape(BATCH, -1)
        ends = np.maximum.accumulate(pieces[:, 0])
        count = int(times.searchsorted(ends[-1], side="right"))
        for first in range(0, count, BATCH):
            due = times[first : min(first + BATCH, count)]
            samples.inputs[0][: len(due)] = due
            samples.inputs[1].reshape(BATCH, -1)[: len(due)] = pieces[ends.searchsorted(due)]
            samples.run()
            rows[first : first + len(due)] = samples.outputs[0].reshape(BATCH, rows.shape[1])[: len(due)]
        self._stepper.seconds_interpreted += _seconds_to_interpret(self._stepper, BATCH, count)
        return count


class _Compiled:
    """The same as `_Interpreted`, in C."""

    def __init__(self, stepper: Stepper, constants: Array, limits: Array) -> None:
        functions = stepper.step, stepper.sample
        sizes = [
            max(getattr(function, f"sz_{name}")() for function in functions)
            for name in ("arg", "res", "iw", "w")
        ]
        self._run = stepper.native
        self._arrays = [
            np.empty(stepper.step.nnz_out(0)),
            np.empty(stepper.step.nnz_out(1)),
            constants,
            limits,
        ]
        self._arrays += [np.empty(size + 1) for size in sizes]  # work space; every entry is eight bytes wide
        self._pointers = [array.ctypes.data for array in self._arrays]

    def __call__(self, carry: Array, times: Array, rows: Array) -> int:
        data, work = self._pointers[:4], self._pointers[4:]
        output = times.ctypes.data, len(times), rows.ctypes.data, rows.shape[1]
        return self._run(carry.ctypes.data, *data, len(carry), BATCH, *output, *work)


def _seconds_to_interpret(stepper: Stepper, steps: float, samples: float) -> float:
    states = stepper.step.nnz_in(0) / 3
    operations = steps * (15 * stepper.rate_size + 400 * states) + samples * (stepper.row_size + 15 * states)
    return _SECONDS_TO_INTERPRET * operations


def _compiling_pays(stepper: Stepper, steps_left: float, samples_left: float) -> bool:
    size = stepper.step.n_instructions() + stepper.row_size + (0 if stepper.is_inlined else stepper.rate_size)
    saved = stepper.seconds_interpreted + _EXPECTED_RUNS * _seconds_to_interpret(
        stepper, steps_left, samples_left
    )
    return saved > 0.3 + _SECONDS_TO_COMPILE * size


def _compile(stepper: Stepper) -> Any:
    if native.compiler() is None:
        return None
    with SYMBOLIC_LOCK:
        generator = casadi.CodeGenerator("run")
        generator.add(stepper.step)
        generator.add(stepper.sample)
        source = generator.dump()
    library = native.load(source + resources.files(__package__).joinpath("native_loop.c").read_text())
    if library is None:
        return None
    pointer, count = ctypes.c_void_p, ctypes.c_longlong
    library.run_steps.argtypes = [
        *[pointer] * 5,
        count,
        count,
        pointer,
        count,
        pointer,
        count,
        *[pointer] * 4,
    ]
    library.run_steps.restype = count
    return library.run_steps
