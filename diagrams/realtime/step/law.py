"""One step of the sampled controller with all its guards, as a pure function of a flat state.

It is plain NumPy without branches, so Python, a simulation and the exported C all run this one definition.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import bdsim
import numpy as np

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import Traced
from ....blocks.tracing.symbols import Tape
from . import guards
from .inputs import AGE, NO_MOVE, NO_READING
from .runner import Runner
from .sampling import SampledModel, fitted
from .state import State

OUTLIER_FACTOR = 20.0
_LARGEST = 1e300
_WINDOW_PERIODS = 4
_MEMORY_WITHOUT_TONES = 50
_MOST_PACING_STEPS = 2000
_SHORT_OF_LIMIT = 0.999  # so that rounding takes no step over it


def _is_finite(cost: Any, margins: Any) -> Any:
    is_number = np.abs(cost) < _LARGEST
    return is_number & np.all(np.abs(margins) < _LARGEST) if len(margins) else is_number


class Law:
    """`start` is the first flat state, and `step(state, inputs)` the next.

    n       how many parameters there are
    inputs  the layout of a measurement
    roles   those of the controller's signals
    """

    def __init__(self, diagram: bdsim.BlockDiagram, dt: float, outlier_factor: float | None) -> None:
        self.dt = arguments.number("dt", dt, positive=True)
        if outlier_factor is not None and arguments.number("outlier_factor", outlier_factor) <= 1:
            raise ValueError(
                f"outlier_factor={outlier_factor} would doubt every change; use more than 1, or None"
            )
        self.outlier_factor = outlier_factor
        self.diagram = fitted(diagram, self.dt)
        self.sampled = sampled = SampledModel(self.diagram, self.dt)
        self.n, self.inputs, self.roles = sampled.n, sampled.inputs, sampled.roles
        tones = sampled.model.tones
        self.window = math.ceil(_WINDOW_PERIODS * 2 * math.pi / (tones[0] * self.dt)) if len(tones) else 1
        self._memory = self.window if len(tones) else _MEMORY_WITHOUT_TONES
        theta, estimate, _ = sampled.outputs(0.0, sampled.start, sampled.unmeasured)
        cost, margins, conditions, _ = self.inputs.split(sampled.unmeasured)
        self.start = State(
            cost=cost,
            x=sampled.start,
            margins=margins,
            conditions=conditions,
            gaps=0 * conditions,
            incomplete=0 * conditions[:1],
            unpaired=np.zeros(min(self.inputs.delivery, 1)),
            estimate=estimate,
            **dict.fromkeys(("weighted_theta", "stride"), np.zeros(self.n)),
            **dict.fromkeys(("theta", "aim", "good", "haven"), theta),
        ).flat()

    @classmethod
    def to_deploy(cls, diagram: bdsim.BlockDiagram, dt: float, outlier_factor: float | None) -> Law:
        """Return the law for a real machine, with a warning for each block whose side had to be guessed."""
        law = cls(diagram, dt, outlier_factor)
        for doubt in law.sampled.cut.doubts:
            arguments.warn(doubt)
        return law

    def __reduce__(self) -> tuple[Any, ...]:
        return Law, (self.diagram, self.dt, self.outlier_factor)

    def parts(self, state: Any) -> State:
        """Return views of the parts of a flat state."""
        return State.of(state, self.n, self.inputs)

    def signal(self, name: str, state: Any) -> Any:
        """Return a signal of the controller, with the last measurement on its inputs."""
        now = self.parts(state)
        return self.sampled.signal(name, now.steps * self.dt, now.x, now.measured)

    def traced(self, *signals: str, step: Callable[[Any, Any], Any] | None = None) -> Traced:
        """Return the function [state, inputs] → next state, or else → these signals."""
        tape = Tape()
        state, inputs = tape.variables(len(self.start)), tape.variables(self.inputs.size)
        groups = [self.signal(name, state) for name in signals] or [(step or self.step)(state, inputs)]
        return Traced(tape, *groups)

    @functools.cached_property
    def whole_step(self) -> Traced:
        """The trace of `step`."""
        return self.traced()

    @functools.cached_property
    def usual_step(self) -> Traced:
        """The trace of `step_if_usual`."""
        return self.traced(step=self.step_if_usual)

    def rehearsal(self, state: Array, costs: Iterable[float]) -> Iterator[Array]:
        """Yield the states that these costs lead to, with every margin at 1 and no hold. Each overwrites the last."""
        runner, size = Runner(self), len(state)
        runner.variables[:size] = state
        _, margins, conditions, _ = self.inputs.split(runner.variables[size:])
        margins[:], conditions[:] = 1.0, self.parts(state).conditions
        conditions[self._hold_places] = 0.0
        for cost in costs:
            runner.variables[size] = cost + self.sampled.unmeasured[0]  # where the diagram is defined
            runner.advance()
            yield runner.next

    def rehearse(self, costs: Iterable[float]) -> State:
        """Return the last state of a rehearsal from the start."""
        *_, last = self.rehearsal(self.start, costs)
        return self.parts(last.copy())

    @functools.cached_property
    def pace(self) -> Array:
        """A step within the rate limit: the declared one, or else the largest that the probe makes."""
        if self.roles.max_rate is not None:
            return _SHORT_OF_LIMIT * self.dt * np.broadcast_to(self.roles.max_rate, self.n)
        return self.rehearse(np.zeros(min(self._memory, _MOST_PACING_STEPS))).stride

    def stride_for(self, way: Array, seen: Any = 0.0) -> Array:
        """Return steps within the rate limit that cover a way. A parameter that has not moved yet goes slowly."""
        stride = np.maximum(self.pace, seen)
        return np.where(stride > 0, stride, np.abs(way) / _MEMORY_WITHOUT_TONES)

    def inside(self, theta: Array) -> Array:
        """Return the nearest point within the declared bounds."""
        return theta.copy() if self.roles.bounds is None else np.clip(theta, *self.roles.bounds)

    def resting_place(self, now: State) -> Array:
        """Return where to leave the machine: at the estimate, unless a cap or a feed-forward stands between."""
        return self.inside(now.estimate) if self.sampled.estimates_command else now.theta.copy()

    def is_holding(self, now: State) -> Any:
        """Say whether `hold` is in force, or a condition holds the search."""
        is_held = now.holding != 0
        return is_held | np.any(now.conditions[self._hold_places] > 0.5) if self._hold_places else is_held

    @functools.cached_property
    def _hold_places(self) -> list[int]:
        places = list(range(len(self.inputs.entries)))
        return [place for name in self.inputs.holds for place in places[self.inputs.places[name]]]

    def with_conditions(self, now: State, conditions: Any, is_number: Any) -> State:
        """Return the state after the conditions of a measurement, of whose cost and margins `is_number` tells.

        A feed-forward acts even if the cost is not used, since a change of load is just what makes a cost look wild.
        """
        is_known = np.abs(conditions) < _LARGEST
        is_gap = ~is_known & (now.holding == 0)
        now = now._replace(conditions=np.where(is_known, conditions, now.conditions), gaps=now.gaps + is_gap)
        is_awake = ~self.is_holding(now)
        is_incomplete = np.any(is_gap) & (is_number | ~is_awake)
        now = now._replace(missing=now.missing + is_incomplete, incomplete=now.incomplete + is_incomplete)
        if not self.sampled.feeds_forward:
            return now
        aim = self.sampled.outputs(now.steps * self.dt, now.x, now.measured)[0]
        aim = np.where(is_awake & np.all(np.abs(aim) < _LARGEST), aim, now.aim)
        return now._replace(aim=aim, theta=np.where(np.all(now.theta == now.aim), aim, now.theta))

    def step_if_usual(self, state: Any, inputs: Any) -> list[Any]:
        """Return what `step` does if no guard has to act, and then a 1 if one may have to."""
        now = self.parts(state)
        cost, margins, conditions, delivery = self.inputs.split(inputs)
        is_number = _is_finite(cost, margins)
        if len(conditions):
            now = self.with_conditions(now, conditions, is_number)
        is_usual = is_number & ~self.is_holding(now) & guards.is_calm(now, cost, self.outlier_factor)
        kept = now._replace(cost=cost, margins=margins, leap=now.leap if self.outlier_factor else 0.0)
        moved = self._moved(now, kept, [*kept.measured, *delivery], starting=np.False_, is_repelled=np.False_)
        return [moved.flat(), ~(is_usual & self._is_sound(moved))]

    def step(self, state: Any, inputs: Any) -> Any:
        """Return the state after one measurement. One that is not used stops the diagram's clock."""
        now, sampled = self.parts(state), self.sampled
        cost, margins, conditions, delivery = self.inputs.split(inputs)
        is_number = _is_finite(cost, margins)
        no_reading, no_move, age = delivery[[NO_READING, NO_MOVE, AGE]] if len(delivery) else (0.0, 0.0, 0.0)
        present = now.conditions
        if len(conditions):
            conditions = np.where(no_reading > 0, present, conditions) if len(delivery) else conditions
            now = self.with_conditions(now, conditions, is_number)
        is_awake = ~self.is_holding(now)
        is_repelled = guards.is_repelled(now)
        is_heard = is_awake & (is_repelled | np.all(now.theta == now.aim))
        kept = now._replace(
            cost=np.where(is_number, cost, now.cost),
            margins=np.where(is_number, margins, now.margins) if len(margins) else now.margins,
        )
        if sampled.guards_readings:
            verdict, is_lost = guards.Verdict(), np.False_
            given = kept._replace(cost=np.where(np.abs(cost) < _LARGEST, cost, np.nan), margins=margins)
        else:
            factor = self.outlier_factor
            verdict = guards.Verdict() if factor is None else guards.judge(now, kept.cost, factor)
            is_heard, is_lost = is_heard & is_number, is_awake & ~is_number
            # The search goes on from where θ has retreated to, so that its probe clears the bad place.
            given = kept._replace(x=sampled.displaced(now.x, np.where(is_repelled, now.theta - now.aim, 0.0)))
        missing = now.missing + (is_awake & ~is_number & (no_reading == 0))
        moved = self._moved(
            now,
            kept._replace(x=given.x, missing=missing, leap=verdict.leap),
            [*given.measured, *delivery],
            starting=(now.age == 0) | verdict.is_new_level,
            is_repelled=is_repelled,
        )
        moved = moved._replace(outliers=np.where(is_number, moved.outliers, now.outliers))
        if len(delivery):
            # The conditions of a late reading are not today's, and the clock waits for θ to move.
            now = now._replace(
                conditions=np.where(age > 0, present, now.conditions) if len(present) else present
            )
            moved = moved._replace(
                steps=np.where(no_move > 0, now.steps, moved.steps),
                unpaired=now.unpaired + no_move - no_reading,
                conditions=now.conditions,
            )
        is_sound, is_used = self._is_sound(moved), is_heard & ~verdict.is_doubtful
        # After an overflow θ stays where it is and everything else starts afresh.
        restarts = is_used & ~is_sound
        fresh = sampled.start.astype(now.x.dtype)
        fresh[sampled.holds_theta] = now.x[sampled.holds_theta]
        away = guards.retreated(now)
        is_returning = is_awake & ~is_heard
        returned = np.where(is_returning, guards.towards(now.theta, now.aim, now.stride), now.theta)
        stayed = now._replace(
            missing=missing,
            outliers=now.outliers + (is_heard & verdict.is_doubtful),
            restarts=now.restarts + restarts,
            age=np.where(restarts, 0.0, now.age),
            doubting=np.where(
                is_heard, np.minimum(now.doubting + 1, guards.PATIENCE) * verdict.is_doubtful, now.doubting
            ),
            doubted=np.where(is_heard, kept.cost, now.doubted),
            lost=np.where(is_lost, away.lost, np.where(is_awake & ~is_repelled, 0.0, now.lost)),
            strikes=np.where(is_lost, away.strikes, now.strikes),
            theta=np.where(is_lost, away.theta, returned),
            x=np.where(restarts, fresh, now.x),
        )
        return np.where(is_used & is_sound, moved.flat(), stayed.flat())

    def _is_sound(self, moved: State) -> Any:
        """Say whether nothing has overflowed. An estimate that is only an average of θ needs no look."""
        estimate = moved.estimate if self.sampled.has_estimate else []
        return np.sum(np.abs(np.hstack([moved.x, moved.aim, estimate]))) < _LARGEST

    def _moved(self, now: State, kept: State, inputs: list[Any], *, starting: Any, is_repelled: Any) -> State:
        """Return the state after the diagram ticks on these inputs. `kept` is `now` with the measurement in it."""
        sampled, steps = self.sampled, now.steps + 1
        x = sampled.next(now.steps * self.dt, kept.x, inputs, starting)
        aim, estimate, rejected = sampled.outputs(steps * self.dt, x, kept.measured)
        change = np.maximum((1 - 1 / self._memory) * now.change, np.abs(kept.cost - now.cost))
        moved = kept._replace(
            steps=steps,
            outliers=now.outliers + rejected,
            age=np.where(starting, 1.0, now.age + 1),
            change=np.where(starting, 0.0, change),
            doubting=0.0,
            lost=0.0,
            strikes=np.maximum(now.strikes - 1 / self._memory, 0.0),
            estimate=estimate,
            theta=np.where(is_repelled, guards.towards(now.theta, aim, now.stride), aim),
            aim=aim,
            good=now.theta,
            haven=now.haven + (now.theta - now.haven) / np.minimum(steps, self._memory),
            stride=np.where(is_repelled, now.stride, np.maximum(now.stride, np.abs(aim - now.aim))),
            x=x,
        )
        return moved if sampled.has_estimate or self.window == 1 else self._averaged(now, moved)

    def _averaged(self, now: State, moved: State) -> State:
        """Average θ under a smooth window, which takes out every tone and needs no common period or history."""
        place = np.fmod(moved.steps, self.window)
        share = np.sin(place * (math.pi / self.window)) ** 4
        weight, total = now.weight + share, now.weighted_theta + share * moved.theta
        is_full = place == 0
        return moved._replace(
            weight=np.where(is_full, 0.0, weight),
            weighted_theta=np.where(is_full, 0.0, total),
            estimate=np.where(is_full, total / np.where(is_full, weight, 1.0), now.estimate),
        )
