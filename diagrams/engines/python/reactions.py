"""What interrupts a solver in Python: a trigger that fires, a reset, or a zero crossing that a block has declared."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ..events.triggers import SNAP, heed
from ..stepping.failure import failed_jump
from ..stepping.progress import Progress


class Reactions:
    """Compares each new point of a run with the last."""

    def __init__(self, progress: Progress, system: Any) -> None:
        self._progress, self._system = progress, system
        self._inputs = system.reader(progress.triggers.signals)
        self._directions = np.array([getattr(detector, "direction", 0) for detector, _ in system.crossings])
        self._detected: Array | None = None
        self._since = 0.0

    def __bool__(self) -> bool:
        return bool(self._progress.triggers or self._system.crossings or self._system.settle)

    def act(self, t: float) -> bool:
        """React to what is due at the start of a stretch, at t. Return whether anything was."""
        run, system = self._progress, self._system
        if crossed := self._crossed(self._detect(t, run.x)):
            run.x, self._detected = system.cross(crossed, t, run.x, run.held), None
            return True
        self._since = t
        self._detected = self._detect(t, run.x)
        if (settled := self._settled(t, run.x)) is not None:
            run.x = settled
            return True
        fires, signs = self._heed(t, run.x)
        if run.stage and run.triggers.hybrids and not fires.any():
            ahead = run.x + SNAP * run.schedule.resolution * system.rate(t, run.x, run.held)
            if (self._heed(t, ahead)[0] * run.triggers.is_guard).any():
                run.x, run.signs = ahead, signs
                return True
        run.signs_before, run.signs = run.signs, signs
        called, fired = run.triggers.called, np.flatnonzero(fires).tolist()
        run.fired = [index for index in fired if index < called]
        if guards := fired[len(run.fired) :]:
            self._jump(guards, t)
        return bool(fired)

    def _jump(self, guards: list[int], t: float) -> None:
        run = self._progress
        x = run.x.copy()
        states = run.model.states(x, run.held)
        for block in dict.fromkeys(run.triggers.blocks[index] for index in guards):
            point = self._just_before() if block._jumps_from_before else (t, run.x, run.held)
            states[block][:] = self._system.jump(block, *point)
        run.x = x
        run.log.add(run.t, guards, x, run.held)
        if fault := failed_jump(run.model, run.t, x, run.held):
            raise fault

    def _just_before(self) -> tuple[float, Array, Array]:
        """Return the point before this instant. A block that jumps from it still sees its own state as it is now."""
        run = self._progress
        x = run.x_before.copy()
        then, now = run.model.states(x, run.held), run.model.states(run.x, run.held)
        for block in run.triggers.hybrids:
            if block._jumps_from_before:
                then[block][:] = now[block]
        return run.t - run.schedule.resolution, x, run.held_before

    def first_due(self, point_at: Callable[[float], tuple[float, Array]], times: list[float]) -> float | None:
        """Look at these times of a step, and return when something first falls due. If nothing does, move on."""
        run = self._progress
        for low, high in itertools.pairwise([run.t, *times]):
            is_due, signs, detected = self._look(*point_at(high))
            if is_due:
                while high - low > run.schedule.resolution and not run.coarse_step:
                    middle = (low + high) / 2
                    low, high = (low, middle) if self._look(*point_at(middle))[0] else (middle, high)
                return high
            run.signs, self._detected = signs, detected
        return None

    def _look(self, t: float, x: Array) -> tuple[bool, Array, Array]:
        (fires, signs), detected = self._heed(t, x), self._detect(t, x)
        return (
            bool(fires.any() or self._crossed(detected) or self._settled(t, x) is not None),
            signs,
            detected,
        )

    def _heed(self, t: float, x: Array) -> tuple[Array, Array]:
        run, triggers = self._progress, self._progress.triggers
        if not triggers:
            return run.signs, run.signs
        found = triggers.signs(self._inputs(t, x, run.held))
        fires, signs = heed(found, run.signs, triggers.is_guard, triggers.is_insistent)
        if run.stage:
            is_heeded = run.heeded_from <= run.stage
            return fires * is_heeded, np.where(is_heeded, signs, run.signs)
        return fires, signs

    def _settled(self, t: float, x: Array) -> Array | None:
        settled = self._system.settle(t, x, self._progress.held) if self._system.settle else x
        return settled if (np.abs(settled - x) > 0).any() else None

    def _detect(self, t: float, x: Array) -> Array:
        system = self._system
        return system.detect(t, x, self._progress.held, self._since) if system.crossings else np.zeros(0)

    def _crossed(self, after: Array) -> list[int]:
        if (before := self._detected) is None or not len(after):
            return []
        rises = (before <= 0) & (after > 0) & (self._directions >= 0)
        falls = (before >= 0) & (after < 0) & (self._directions <= 0)
        return np.flatnonzero(rises | falls).tolist()
