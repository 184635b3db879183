"""Lets the compiled loop read the record of its dead times, through a window of a few pieces for each."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ....blocks.tracing.functions import Traced, flatten
from ....blocks.tracing.symbols import Tape, wrap
from ..events.approach import FAR
from ..stepping import accuracy, history
from ..stepping.dead_times import FINEST_TOLERANCE, DeadTimes
from ..traces.trace import Trace, replayed

SLOTS = 4
"""Pieces in a window. A step may span all but the last, so steps can lengthen again after a violent moment."""
MOST_VALUES = 100
"""In all dead times together. Each step copies its windows, so with more the loop in Python is faster."""
_NOISE = 0.02
"""A smaller share of the allowed error may be rounding, which must not keep the steps from growing."""


class Windows:
    """The pieces that a step reads, as variables after the sampled state. The drivers fill them from the record.

    owners, offsets  for each variable: its delay, and its place in the record's table from the start of that
                     delay's current row
    """

    def __init__(self, past: DeadTimes) -> None:
        self._past, layout = past, past.layout
        rows = layout.size * np.arange(SLOTS)[:, None]
        parts = [(rows + layout.columns(delay)).ravel() for delay in range(len(layout.widths))]
        self.offsets = np.concatenate([np.zeros(0, dtype=np.int64), *parts])
        self.owners = np.repeat(np.arange(len(parts), dtype=np.int64), [len(part) for part in parts] or 0)

    def substituted(self, trace: Trace, groups: list[Any], resolution: float) -> tuple[Tape, list[Any], Any]:
        """Return a tape on which the delays read their windows, the groups on it, and where a step must end."""
        tape, kept = Tape(), 2 + len(trace.x) + len(trace.held)
        variables = np.zeros(trace.tape.variable_count, dtype=object)
        variables[:kept] = tape.variables(kept)
        (t, t_before), windows = variables[:2], tape.variables(len(self.owners))
        results = {call.block: call.results for call in trace.calls}
        stop: Any = FAR
        for number, block in enumerate(self._past.blocks):
            slots = windows[self.owners == number].reshape(SLOTS, -1)
            then = t - block.delay
            value: Any = None
            for slot, (start, middle, half, is_sharp) in enumerate(slots[:, :4]):
                fraction = np.minimum(np.maximum((then - middle) / half, -1.0), 1.0)
                found = history.polynomial(slots[slot, 4:].reshape(history.DEGREE + 1, -1), fraction)
                value = np.where(then + resolution / 2 >= start, found, value) if slot else found
                if slot:
                    ends = start + block.delay > t_before + 2 * resolution
                    ends = ends if slot == SLOTS - 1 else ends & (is_sharp > 0)
                    stop = np.minimum(stop, np.where(ends, start + block.delay, FAR))
            variables[results[block]] = flatten(wrap(np.ravel(value)))
        return tape, replayed(trace.tape, groups, variables, tape), stop


def recorder(layout: history.Layout) -> Callable[[Any], Any]:
    """Return the CasADi function that makes a step's piece, its new swing, and its error as a share of the allowed.

    It takes [the values at the nodes, the last piece, the swing, the step's start and end, tolerance, resolution].
    """
    tape = Tape()
    values = tape.variables((history.DEGREE + 1) * layout.width).reshape(-1, layout.width)
    previous, swing = tape.variables(layout.size), tape.variables(layout.width)
    low, high, tolerance, resolution = tape.variables(4)
    tolerance = np.clip(tolerance, FINEST_TOLERANCE, 1e-2)
    powers, misfit, allowed, swing = history.fit(
        values, high - low, swing, tolerance, accuracy.ABSOLUTE, resolution
    )
    # A step that stands although it does not fit has hopped across a jump.
    is_hop = (misfit > 1) | (high - low <= 4 * resolution)
    powers = np.where(is_hop, history.constant(values[-1]), powers)
    worst = np.where(np.max(misfit) > _NOISE, np.max(misfit), 0.0)
    traced = Traced(tape, layout.row(low, high, resolution, powers, previous, allowed), swing, worst)
    return lambda given: traced.structure.function(given, traced.constants)
