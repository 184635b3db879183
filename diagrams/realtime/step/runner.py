"""A law's step on numbers, as fast as it can be had."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .native_step import NativeStep

_MOST_STATES_FOR_A_SHORTCUT = 500
"""In a larger diagram the guards cost little beside the blocks, and a second trace would hold up a step."""


class Runner:
    """Fill `variables` with [state, inputs], call `run()`, and read the `next` state.

    The guards are half the work of a small diagram, and seldom act. So `run` may do only what a sound measurement
    needs. It then sets `is_unusual[0]` for any other, and `run_guards()` must follow.
    """

    def __init__(self, law: Any) -> None:
        self._law, sampled, size = law, law.sampled, len(law.start)
        self.native: NativeStep | None = None  # it also owns the buffers, which must outlive every call
        self.is_unusual: Any = [False]
        if sampled.trace.calls:
            self.variables, self.next = np.zeros(size + law.inputs.size), law.start.copy()
            self.run = self._run_in_python
            return
        is_guarded = not sampled.guards_readings and not law.inputs.delivery
        is_short = is_guarded and len(sampled.start) <= _MOST_STATES_FOR_A_SHORTCUT
        traced = law.usual_step if is_short else law.whole_step
        bound = traced.bind()
        self.variables, self.run, self.next = bound.inputs[0], bound.run, bound.outputs[0][:size]
        self.native = NativeStep(traced.structure, bound)
        if is_short:
            self.is_unusual = bound.outputs[0][size:].data

    def run_guards(self) -> None:
        """Do the step again, with all its guards."""
        self._whole.inputs[0][:] = self.variables
        self._whole.run()
        self.next[:] = self._whole.outputs[0]

    def advance(self) -> None:
        """Put the next state in the place of the present one."""
        self.run()
        if self.is_unusual[0]:
            self.run_guards()
        self.variables[: len(self.next)] = self.next

    @functools.cached_property
    def _whole(self) -> Any:
        return self._law.whole_step.bind()

    def _run_in_python(self) -> None:
        with np.errstate(all="ignore"):
            self.next[:] = self._law.step(*np.split(self.variables, [len(self.next)]))
