"""One step of the sampled controller with all its guards, as a pure function of a flat state.

It is plain NumPy without branches, so Python, a simulation and the exported C all run this one definition.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import bdsim
import numpy as np

from ...blocks.core import arguments
from ...blocks.tracing.functions import Traced
from ...blocks.tracing.symbols import Tape, wrap
from .sampling import SampledModel, fitted

OUTLIER_FACTOR = 20.0
_LARGEST = 1e300
_WARM_UP = 8
_NEW_LEVEL = 1e3
"""A confirmed jump of this many usual changes is a new level of the cost, and no information on its slope."""
_WINDOW_PERIODS = 4


class State(NamedTuple):
    """The controller's memory. The order and the names are part of the checkpoint format."""

    steps: Any = 0.0  # measurements used; the time is steps × dt, so no rounding error builds up in the phase
    missing: Any = 0.0
    outliers: Any = 0.0
    restarts: Any = 0.0
    holding: Any = 0.0
    age: Any = 0.0  # measurements used since the filters last started from the cost
    cost: Any = 0.0  # the last one used
    change: Any = 0.0  # its largest recent change in one step
    doubting: Any = 0.0
    doubted: Any = 0.0  # the measurement that the next one must confirm
    weight: Any = 0.0
    weighted_theta: Any = None
    estimate: Any = None
    theta: Any = None
    x: Any = None


SCALARS = State._fields.index("weighted_theta")


class Law:
    """`start` is the first flat state, and `step(state, cost)` the next."""

    def __init__(self, diagram: bdsim.BlockDiagram, dt: float, outlier_factor: float | None) -> None:
        self.dt = arguments.number("dt", dt, positive=True)
        if outlier_factor is not None and arguments.number("outlier_factor", outlier_factor) <= 1:
            raise ValueError(
                f"outlier_factor={outlier_factor} would doubt every change; use more than 1, or None"
            )
        self.outlier_factor = outlier_factor
        self.diagram = fitted(diagram, self.dt)
        self.sampled = sampled = SampledModel(self.diagram, self.dt)
        self.n = n = sampled.n
        tones = sampled.model.tones
        self._window = math.ceil(_WINDOW_PERIODS * 2 * math.pi / (tones[0] * self.dt)) if len(tones) else 1
        both = sampled.theta(0.0, sampled.start, 0.0)
        self.start = _flat(
            State(weighted_theta=np.zeros(n), estimate=both[-n:], theta=both[:n], x=sampled.start)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Law, (self.diagram, self.dt, self.outlier_factor)

    def parts(self, state: Any) -> State:
        """Return views of the parts of a flat state."""
        ends = [SCALARS + k * self.n for k in range(4)]
        return State(*state[:SCALARS], *(state[a:b] for a, b in zip(ends, [*ends[1:], None], strict=True)))

    def signal(self, name: str, state: Any) -> Any:
        """Return a signal of the controller, with the last cost on its input."""
        now = self.parts(state)
        return self.sampled.signal(name, now.steps * self.dt, now.x, now.cost)

    def traced(self, *signals: str) -> Traced:
        """Return the function [state, cost] → next state, or else → these signals."""
        tape = Tape()
        state, cost = tape.variables(len(self.start)), tape.variables(1)[0]
        return Traced(tape, *([self.signal(name, state) for name in signals] or [self.step(state, cost)]))

    def step(self, state: Any, cost: Any) -> Any:
        """Return the state after one measurement. One that is not used stops the clock, so θ holds."""
        now = self.parts(state)
        is_awake, is_number = now.holding == 0, np.abs(cost) < _LARGEST
        cost = np.where(is_number, cost, now.cost)
        is_doubtful, is_new_level = self._judge(now, cost)
        is_heard = is_awake & is_number
        is_used = is_heard & ~is_doubtful
        moved = self._moved(now, cost, (now.age == 0) | is_new_level)
        is_sound = (
            np.sum(np.abs(moved.x)) + np.sum(np.abs(moved.theta)) + np.sum(np.abs(moved.estimate)) < _LARGEST
        )
        # After an overflow θ stays where it is and everything else starts afresh.
        restarts = is_used & ~is_sound
        x = np.where(self.sampled.holds_theta, now.x, np.where(restarts, self.sampled.start, now.x))
        stayed = now._replace(
            missing=now.missing + (is_awake & ~is_number),
            outliers=now.outliers + (is_heard & is_doubtful),
            restarts=now.restarts + restarts,
            age=np.where(restarts, 0.0, now.age),
            doubting=np.where(is_heard, is_doubtful, now.doubting),
            doubted=np.where(is_heard, cost, now.doubted),
            x=x,
        )
        return np.where(is_used & is_sound, _flat(moved), _flat(stayed))

    def _judge(self, now: State, cost: Any) -> tuple[Any, Any]:
        """Say whether a cost needs a second measurement at the same θ, and whether it confirms a new level."""
        if self.outlier_factor is None:
            return np.False_, np.False_
        jump, is_young = np.abs(cost - now.cost), now.age < _WARM_UP
        # Until the usual change is known, the size of the cost stands in for it.
        slack = np.where(is_young, 100.0, 1e-12) * np.minimum(np.abs(cost), np.abs(now.cost))
        limit = self.outlier_factor * now.change + slack
        is_far = (jump > limit) & (now.age > 0) & ~(is_young & (limit == 0) & (now.cost == 0))
        is_confirmed = (now.doubting != 0) & (
            2 * np.abs(cost - now.doubted) <= np.abs(now.doubted - now.cost)
        )
        return is_far & ~is_confirmed, is_far & is_confirmed & (jump > _NEW_LEVEL * now.change)

    def _moved(self, now: State, cost: Any, starting: Any) -> State:
        sampled, n = self.sampled, self.n
        steps = now.steps + 1
        x = sampled.next(now.steps * self.dt, now.x, cost, starting)
        both = sampled.theta(steps * self.dt, x, cost)
        change = np.maximum((1 - 1 / self._window) * now.change, np.abs(cost - now.cost))
        moved = now._replace(
            steps=steps,
            age=np.where(starting, 1.0, now.age + 1),
            cost=cost,
            change=np.where(starting, 0.0, change),
            doubting=0.0,
            estimate=both[-n:],
            theta=both[:n],
            x=x,
        )
        return moved if sampled.has_estimate or self._window == 1 else self._averaged(now, moved)

    def _averaged(self, now: State, moved: State) -> State:
        """Average θ under a smooth window, which takes out every tone and needs no common period or history."""
        place = np.fmod(moved.steps, self._window)
        share = np.sin(place * (math.pi / self._window)) ** 4
        weight, total = now.weight + share, now.weighted_theta + share * moved.theta
        is_full = place == 0
        return moved._replace(
            weight=np.where(is_full, 0.0, weight),
            weighted_theta=np.where(is_full, 0.0, total),
            estimate=np.where(is_full, total / np.where(is_full, weight, 1.0), now.estimate),
        )


def _flat(state: State) -> Any:
    scalars = np.array([np.asarray(value)[()] for value in state[:SCALARS]])
    return wrap(np.concatenate([scalars, *state[SCALARS:]]))
