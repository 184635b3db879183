"""Why a solver's steps are short, and what to do about it. Both engines ask at regular counts of steps."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ...wiring.model import Model
from . import accuracy
from .failure import growth
from .schedule import Schedule
from .slopes import fastest_decay_at

Rate = Callable[[float, Array], Array]
_PATIENCE = 5
_SWITCH_PATIENCE = 40


class Pace(enum.Enum):
    """The verdict on a stretch of steps."""

    FINE = enum.auto()
    STIFF = enum.auto()  # change to an implicit solver
    STUCK = enum.auto()  # give up


class Watch:
    """Judges a run by an engine that can afford `most_steps`, and gains from an implicit solver past `stiff_steps`.

    is_sliding  the run chatters across a switch, so its steps are of `sliding_step` and without error control
    is_crowded  the switches come too close together, and are left to error control
    """

    def __init__(self, model: Model, schedule: Schedule, most_steps: float, stiff_steps: float) -> None:
        self._model, self._duration, self._end = model, schedule.duration, schedule.end
        self._most_steps, self._stiff_steps = most_steps, stiff_steps
        self._longest = schedule.longest_step
        self.sliding_step = min(1e-3 * accuracy.longest_step(model.tones, schedule.duration), self._longest)
        self.has_stiff_solver = self.has_guards = self.is_sliding = self.is_crowded = self._has_chattered = (
            False
        )
        self._crawls = self._switches = 0
        self.remarks: list[str] = []

    @property
    def heeds_guards(self) -> bool:
        """Whether the solver steps to the switches of the state, or leaves them to error control."""
        return self.has_guards and not (self.is_crowded or self.is_sliding)

    def judge(self, rate: Rate, t: float, x: Array, held: Array, mean_step: float) -> Pace:
        """Return the verdict at (t, x), after steps of this mean length."""
        if self.is_sliding:
            self.is_sliding = any(_switching(rate, t, x, self.sliding_step / k).any() for k in (50, 10, 2))
            return Pace.FINE
        if mean_step > 0.05 * self._longest:
            self._crawls = 0
            return Pace.FINE
        is_tiny = mean_step < self.sliding_step
        # Switches that are merely many are stepped to, if the engine can afford it.
        is_affordable = self.heeds_guards and self._duration < 1e-3 * self._most_steps * mean_step
        if (
            is_tiny
            and len(x)
            and not is_affordable
            and (switching := _switching(rate, t, x, mean_step)).any()
        ):
            self._switches += 1
            # A steep but smooth law looks like a switch, and error control often gets through it soon enough.
            if self._switches <= _SWITCH_PATIENCE and mean_step > 0.01 * self.sliding_step:
                return Pace.FINE
            if not self._has_chattered:
                self._keep_sliding_stable(rate, t, x)
                self._remark_on_chatter(t, self._model.states(switching, held))
            self.is_sliding = True
            return Pace.FINE
        is_long = self._end - t > self._stiff_steps * mean_step
        if is_long and len(x) and not self.has_stiff_solver and _is_stiff(rate, t, x, mean_step):
            self.has_stiff_solver = True
            return Pace.STIFF
        # Only if it lasts, since a sound run may pass through a violent moment.
        self._crawls = self._crawls + 1 if is_tiny and self._is_crawling(x, held, mean_step) else 0
        if self._crawls >= _PATIENCE and self.heeds_guards:
            self._crawls, self.is_crowded = 0, True
            self.remarks.append(
                f"from t = {t:.4g} s on, the switches come too close together to step to each, so short pulses may "
                "be missed; look for a comparison of two signals that are equal but for rounding"
            )
        return Pace.STUCK if self._crawls >= _PATIENCE else Pace.FINE

    def _is_crawling(self, x: Array, held: Array, mean_step: float) -> bool:
        if self._duration > self._most_steps * mean_step:
            return True
        # A state that runs away spins the phase ever faster, long before it overflows.
        model, states = self._model, self._model.states(x, held)
        is_slow = model.is_probing and mean_step * self._most_steps < 1e5 * self._longest
        return is_slow and any(growth(model, block, states[block]) > 1e3 for block in model.continuous)

    def _keep_sliding_stable(self, rate: Rate, t: float, x: Array) -> None:
        off_the_switch = x + 2 * self.sliding_step * rate(t, x)
        if (decay := fastest_decay_at(lambda state: rate(t, state), off_the_switch)) * self.sliding_step > 1:
            self.sliding_step = max(1 / decay, 1e-2 * self.sliding_step)

    def _remark_on_chatter(self, t: float, switching: dict[Any, Any]) -> None:
        block = next(block for block in self._model.continuous if switching[block].any())
        self._has_chattered = True
        self.remarks += [
            f"the input of block {block.name!r} chatters across a switch, first at t = {t:.4g} s. Such stretches run "
            f"at a fixed step of {self.sliding_step:.3g} s, which limits their accuracy; smooth the switch"
        ]


def _switching(rate: Rate, t: float, x: Array, step: float) -> Any:
    """Say which rates jump just ahead and then stay put, as on a switching surface. A smooth rate goes on changing."""
    here = rate(t, x)
    near, *farther = (rate(t + ahead, x + ahead * here) for ahead in step * np.geomspace(100, 291, 8))
    jump = np.abs(near - here)
    return (np.abs(farther - near).max(axis=0) < 7e-3 * jump) & (jump > 1e-6 * np.abs(here))


def _is_stiff(rate: Rate, t: float, x: Array, step: float) -> bool:
    """Say whether a fast stable mode, and not accuracy, limits an explicit method to this step."""
    return fastest_decay_at(lambda state: rate(t, state), x) * step > 2
