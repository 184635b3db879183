"""What interrupts a solver in Python: a trigger that fires, a reset, or a zero crossing that a block has declared."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ..stepping.progress import Progress


class Reactions:
    """Compares each new point of a run with the last."""

    def __init__(self, progress: Progress, system: Any) -> None:
        self._progress, self._system = progress, system
        self._inputs = system.reader(progress.triggers.signals) if progress.triggers else None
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
        run.see(self._signs(t, run.x))
        return bool(run.fired)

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
        signs, detected = self._signs(t, x), self._detect(t, x)
        fires = (signs > self._progress.signs).any()
        return bool(fires or self._crossed(detected) or self._settled(t, x) is not None), signs, detected

    def _signs(self, t: float, x: Array) -> Array:
        run = self._progress
        return np.array(run.triggers.signs(self._inputs(t, x, run.held))) if self._inputs else run.signs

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
