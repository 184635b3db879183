"""The vectors that a compiled step and its drivers share, and the plan that the step is built from."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..stepping.history import Layout

RATE, ROW, GUARDS, STOPS, SETTLED, SIGNS, CELLS, JUMPS, EARLY_JUMPS, DELAYED = range(10)
"""The groups of the traced function. A diagram that has no use for one leaves it empty.

STOPS    the next jump, and then the next tick of each rate
SETTLED  x after limits and resets
SIGNS    of the triggers
JUMPS    x if every `Hybrid` block jumped; EARLY_JUMPS is the same for those that read their inputs from before
DELAYED  the inputs of the dead times
"""

TIME, LENGTH, STATUS, CUT, STEPS, ARRIVALS, STAGE, STATE = range(8)
"""The head of the carry: t, the usual step, what has come up, a switch's limit on the next step, the counts of all
steps and of those that were not free to choose their length, and `Progress.stage`."""

RUNNING, TICKED, FIRED, FAILED, DONE = range(5)
"""The values of STATUS."""

END, LONGEST, SHORTEST, TOLERANCE, GUARDED, NUDGE, LATEST, FLOORS = range(8)
"""Places in the limits. After an error floor for each state comes `Progress.shows_before` for the carry's `held`."""


class Carry(NamedTuple):
    """What one step hands to the next.

    held             only that part of the sampled state which shows between ticks, and the windows of the dead times
    fired            the triggers that fired in place of this step
    record, swing    the last piece of the dead times' history
    actions, due     the actions that the driver is to run, and the rates that tick at this instant
    x_before, held_before  as they were when the run arrived at this instant
    """

    head: Any
    x: Any
    held: Any
    fired: Any
    record: Any
    actions: Any
    due: Any
    signs: Any
    signs_before: Any
    slope: Any
    size: Any
    scales: Any
    swing: Any
    x_before: Any
    held_before: Any


class Plan(NamedTuple):
    """What shapes a step, beside the trace.

    actions   the rate and the stage of each. The first `together` read the values from before the instant
    triggers  for each: the stage from which it is heeded, and whether it is a guard, and an insistent one
    hybrids   for each: the spans of its guards and of its states, and whether it jumps from the inputs before
    mixes     whether a row that waits for its instant shows some of `held` from before it
    """

    states: int
    rates: int
    actions: tuple[tuple[int, int], ...]
    together: int
    triggers: tuple[tuple[int, bool, bool], ...]
    hybrids: tuple[tuple[range, range, bool], ...]
    rows_wait: bool
    mixes: bool
    history: Layout

    @property
    def last_stage(self) -> int:
        """The last stage of an instant. A row that mixes takes one of its own."""
        return max((stage for _, stage in self.actions), default=1) + self.mixes
