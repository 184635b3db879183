"""Where a run stands. The loops take it from there, and hand it back when an event fires or they must give way."""

from __future__ import annotations

import numpy as np

from ..events.triggers import Triggers, WatchedModel
from .recording import Recording
from .schedule import Schedule


class Progress:
    """The time `t`, the continuous state `x` and the sampled state `held`, and the rows up to there.

    signs, signs_before  of the triggers' levels, now and before the last that fired
    fired                the numbers of the triggers that wait to act
    coarse_step          if not 0, events pile up, and are looked for only after steps of this length, up to
                         `coarse_until`
    """

    def __init__(self, model: WatchedModel, schedule: Schedule, recording: Recording) -> None:
        self.model, self.schedule, self.recording = model, schedule, recording
        self.triggers = Triggers(model)
        self.t = 0.0
        self.x, self.held = model.start_vector(model.continuous), model.start_vector(model.sampled)
        self.signs = self.signs_before = self.triggers.first_signs
        self.fired: list[int] = []
        self.coarse_step = self.coarse_until = 0.0

    def see(self, signs: np.ndarray) -> None:
        """Take the triggers' new signs, and note those that fire."""
        self.fired = np.flatnonzero(signs > self.signs).tolist()
        self.signs_before, self.signs = self.signs, signs
