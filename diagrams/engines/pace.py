"""Why a solver's steps are short, and what to do about it. Both engines ask at regular counts of steps."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any

import numpy as np

from ...blocks.core.arguments import Array
from ..wiring.model import Model
from . import accuracy
from .failure import growth
from .slopes import fastest_decay, state_matrix

Rate = Callable[[float, Array], Array]
_PATIENCE = 5
_SWITCH_PATIENCE = 40


class Pace(enum.Enum):
    """The verdict on a stretch of steps."""

    FINE = enum.auto()
    STIFF = enum.auto()  # change to an implicit solver
    CHATTERING = enum.auto()  # take the next stretch at `Watch.sliding_step`, without error control
    STUCK = enum.auto()  # give up


class Watch:
    """Judges a run by an engine that can afford `most_steps`, and gains from an implicit solver past `stiff_steps`."""

    def __init__(self, model: Model, duration: float, most_steps: float, stiff_steps: float) -> None:
        self._model, self._duration = model, duration
        self._most_steps, self._stiff_steps = most_steps, stiff_steps
        self._longest = accuracy.longest_step(model.tones, duration)
        self.sliding_step = 1e-3 * self._longest
        self.has_stiff_solver = False
        self._crawls = self._switches = 0
        self.remarks: list[str] = []

    def judge(self, rate: Rate, t: float, x: Array, held: Array, mean_step: float) -> Pace:
        """Return the verdict at (t, x), after steps of this mean length."""
        if not len(x) or mean_step > 0.05 * self._longest:
            self._crawls = 0
            return Pace.FINE
        is_tiny = mean_step < self.sliding_step
        if is_tiny and (switching := _switching(rate, t, x, mean_step)).any():
            self._switches += 1
            # A steep but smooth law looks like a switch, and error control often gets through it soon enough.
            if self._switches <= _SWITCH_PATIENCE and mean_step > 0.01 * self.sliding_step:
                return Pace.FINE
            self._remark_on_chatter(t, self._model.states(switching, held))
            return Pace.CHATTERING
        is_long = self._duration - t > self._stiff_steps * mean_step
        if is_long and not self.has_stiff_solver and _is_stiff(rate, t, x, mean_step):
            self.has_stiff_solver = True
            return Pace.STIFF
        # Only if it lasts, since a sound run may pass through a violent moment.
        self._crawls = self._crawls + 1 if is_tiny and self._is_crawling(x, held, mean_step) else 0
        return Pace.STUCK if self._crawls >= _PATIENCE else Pace.FINE

    def _is_crawling(self, x: Array, held: Array, mean_step: float) -> bool:
        if self._duration > self._most_steps * mean_step:
            return True
        # A state that runs away spins the phase ever faster, long before it overflows.
        model, states = self._model, self._model.states(x, held)
        is_slow = model.is_probing and mean_step * self._most_steps < 1e5 * self._longest
        return is_slow and any(growth(model, block, states[block]) > 1e3 for block in model.continuous)

    def _remark_on_chatter(self, t: float, switching: dict[Any, Any]) -> None:
        block = next(block for block in self._model.continuous if switching[block].any())
        self.remarks = self.remarks or [
            f"the input of block {block.name!r} chatters across a switch, first at t = {t:.4g} s. Such stretches run "
            f"at a fixed step of {self.sliding_step:.3g} s, which limits their accuracy; smooth the switch"
        ]


def _switching(rate: Rate, t: float, x: Array, step: float) -> Any:
    """Say which rates jump just ahead and then stay put, as on a switching surface. A smooth rate goes on changing."""
    here = rate(t, x)
    near, far, farther = (rate(t + ahead, x + ahead * here) for ahead in step * np.array([100, 173, 291]))
    jump = np.abs(near - here)
    return (np.abs(far - near) + np.abs(farther - near) < 1e-2 * jump) & (jump > 1e-6 * np.abs(here))


def _is_stiff(rate: Rate, t: float, x: Array, step: float) -> bool:
    """Say whether a fast stable mode, and not accuracy, limits an explicit method to this step."""
    matrix = state_matrix(lambda state: rate(t, state), x)
    return bool(np.isfinite(matrix).all() and fastest_decay(matrix) * step > 2)
