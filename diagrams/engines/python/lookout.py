"""The switches of a trace, in numbers, for a solver in Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import Buffered
from ...wiring.signals import Signal
from ..events import approach
from ..events.switches import Switches
from ..stepping.progress import Progress
from ..stepping.systems import Evaluator
from ..traces.trace import Trace


class Verdict(NamedTuple):
    """What `approach.judge_for` says of a step."""

    is_clear: bool = True
    has_crossed: bool = False
    is_blurred: bool = False
    cut: float = approach.FAR


class Lookout:
    """Says when the next switch of time comes, and whether a step has run into another."""

    def __init__(self, trace: Trace, progress: Progress, inputs: Sequence[Signal]) -> None:
        self._progress = progress
        switches = Switches(trace, progress.triggers, inputs)
        self._next_time = None if switches.next_time is None else Evaluator(trace, switches.next_time)
        self.has_guards = bool(switches.guards)
        if self.has_guards:
            self._guards = Evaluator(trace, switches.guards)
            self._start = Evaluator(trace, [switches.cells, switches.guards])
            self._judge = Buffered(approach.judge_for(len(switches.guards)))

    def next_time(self, t: float) -> float:
        """Return the next switch after t of those that are linear in time."""
        run = self._progress
        return approach.FAR if self._next_time is None else float(self._next_time(t, run.x, run.held)[0])

    def judge(self, times: Sequence[float], states: Sequence[Array], h: float, tolerance: float) -> Verdict:
        """Judge a step of length h by its times and states at `approach.NODES`."""
        run = self._progress
        guards, cells, scales, *numbers = self._judge.inputs
        cells[:], first = np.split(self._start(times[0], states[0], run.held), [len(cells)])
        later = (self._guards(t, x, run.held) for t, x in zip(times[1:], states[1:], strict=True))
        guards[:] = np.concatenate([first, *later])
        finest = approach.finest_stair(run.schedule.longest_step, tolerance)
        for slot, value in zip(numbers, (h, run.schedule.resolution, finest), strict=True):
            slot[0] = value
        self._judge.run()
        (is_clear, has_crossed, is_blurred, cut), scales[:] = self._judge.outputs
        return Verdict(bool(is_clear), bool(has_crossed), bool(is_blurred), float(cut))
