"""Where a run stands. The loops take it from there, and hand it back when an event fires or they must give way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.core.discrete import Discrete
from ...results.series import RunEnd
from ..events.triggers import Triggers, WatchedModel
from .event_log import EventLog
from .failure import FaultError, find_fault
from .recording import Recording
from .schedule import Schedule
from .systems import BdsimSystem


class Progress:
    """The time `t`, the continuous state `x` and the sampled state `held`, and the rows up to there.

    earlier              the end of the run that this one goes on from, if any
    due, stage           the rates that tick at t, and the next stage of that instant, or 0 if it is over
    signs, signs_before  of the triggers' levels, now and before the last that fired
    fired                the numbers of the EVENT and STOP blocks that wait to act
    coarse_step          if not 0, events pile up, and are looked for only after steps of this length, up to
                         `coarse_until`
    rows_wait            whether a row waits for the jumps at its instant, as it does for `Discrete` and `Hybrid`
    shows_before         the places of `held` that such a row still takes from `held_before`
    x_before, held_before  the states with which the run arrived at t
    """

    def __init__(
        self, model: WatchedModel, schedule: Schedule, recording: Recording, start: object = None
    ) -> None:
        self.model, self.schedule, self.recording = model, schedule, recording
        self.triggers = Triggers(model)
        self.system = BdsimSystem(model, schedule.declared)
        self.log = EventLog(self.triggers, schedule, self.levels)
        self.t = schedule.begin
        self.x, self.held = model.start_vector(model.continuous), model.start_vector(model.sampled)
        self.x_before, self.held_before = self.x.copy(), self.held.copy()
        self.earlier = start if isinstance(start, RunEnd) else None
        self.signs = self.signs_before = self.triggers.first_signs.copy()
        kept = self.earlier.signs if self.earlier else {}
        for index, (block, entry) in enumerate(zip(self.triggers.blocks, self.triggers.entries, strict=True)):
            if entry < len(kept.get(block.name, ())):
                self.signs[index] = kept[block.name][entry]
        self.fired: list[int] = []
        self.coarse_step = self.coarse_until = 0.0
        self.due = schedule.due_at_start() & (self.earlier is None)
        self.stage = int(self.due.any())
        self.heeded_from = np.array([schedule.instants.heeded_from(block) for block in self.triggers.blocks])
        is_digital = np.array([isinstance(block, Discrete) for block in model.sampled], dtype=bool)
        self.rows_wait = bool(is_digital.any() or self.triggers.hybrids)
        self.shows_before = np.repeat(~is_digital, [block.ndstates for block in model.sampled] or 0)
        self.is_over = False

    def levels(self, t: float, x: Array, held: Array) -> Array:
        """Return the levels of the triggers, from the blocks' own code."""
        return self.triggers.levels(self.system.reader(self.triggers.signals)(t, x, held))

    def show(self, row: Callable[[float, Array, Array], Array]) -> None:
        """Fill the rows of this instant."""
        for t in self.recording.due(self.t + self.schedule.resolution).tolist():
            self.add_row(row, t, self.x, self.shown_held)

    def add_row(self, row: Callable[[float, Array, Array], Array], t: float, x: Array, held: Array) -> None:
        """Fill the next row. If it is not finite, the blocks' own code says why."""
        self.recording.rows[self.recording.filled] = row(t, x, held)
        try:
            self.recording.accept(1, t)
        except FaultError as fault:
            raise find_fault(self.model, t, x, held) or fault from None

    @property
    def shown_held(self) -> Array:
        """The sampled state that a row at this instant shows."""
        return np.where(self.shows_before, self.held_before, self.held) if self.rows_wait else self.held
