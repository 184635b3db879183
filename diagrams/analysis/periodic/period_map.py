"""One period of a traced loop, in fixed steps, so that nearby runs can be subtracted without the solver's noise."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any, NamedTuple

import casadi
import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import SYMBOLIC_LOCK, Buffered, Structure, Traced, code_size, work
from ...engines.compiled import native
from ...engines.stepping.failure import FaultError
from ...engines.stepping.slopes import jacobian
from ...engines.stepping.systems import Evaluator
from ...engines.traces.trace import Trace
from ..feedback.loops import Loop

STEPS_PER_CYCLE = 12
_LEAST_TICKS = 30
_MOST_STEPS = 200_000
_BATCH = 12
_STABLE_STEP = 1.0
"""Step × fastest pole. RK4 is stable up to 2.78, but the chain of sections in a delay amplifies errors long before."""

# Rough costs, which only decide when to compile.
_SECONDS_PER_STEP_AND_OPERATION = 8e-7  # four stages, and a hundred periods
_SECONDS_TO_COMPILE = 1.5e-4


class Period(NamedTuple):
    """The end of a period, and the mean and half the range of each state and of θ during it."""

    end: Array
    ripple: Array
    theta_mean: Array
    theta_ripple: Array


class PeriodMap:
    """Takes the state z = [continuous, sampled] of a periodic loop from t = 0 to t = `period` with RK4."""

    def __init__(self, loop: Loop, trace: Trace, period: float, start: Array, fineness: int = 1) -> None:
        model = loop.model
        self._flowing = len(trace.x)
        self._clocks = [
            clock for clock in model.diagram.clocklist if set(clock.blocklist) & set(loop.members)
        ]
        ends = np.cumsum([0, *(len(model.start[block]) for block in (*model.continuous, *model.sampled))])
        self.parts = {b: slice(*ends[i : i + 2]) for i, b in enumerate((*model.continuous, *model.sampled))}

        # States outside the loop that only feed the plant stand still, and those that only watch it are idle.
        moving = [block for block in model.continuous if block in loop.members or block in loop.sources]
        rates = [trace.updates[b] if b in moving else np.zeros(b.nstates) for b in model.continuous]
        values = [rates, np.zeros(len(trace.held)), [trace.ports[port] for port in loop.theta]]
        self._evaluate = Evaluator(trace, values)
        self._tick = Evaluator(trace, [trace.updates[block] for block in model.sampled])

        longest_tick = max((clock.T for clock in self._clocks), default=0.0)
        self.period = period * max(1, math.ceil(_LEAST_TICKS * longest_tick / period))
        steps = STEPS_PER_CYCLE * round(self.period * loop.probes.max() / (2 * math.pi))
        self._plan(fineness * max(steps, 2 * STEPS_PER_CYCLE, self._steps_for_stability(loop, start)))
        self._batch = None
        if not trace.calls:
            traced = Traced(trace.tape, values)
            function = traced.structure.function
            running = len(self._steps) * _SECONDS_PER_STEP_AND_OPERATION * work(function)
            is_long = running - _SECONDS_TO_COMPILE * code_size(function) > 0.5
            with SYMBOLIC_LOCK:
                self._batch = Buffered(_batch_of_steps(traced.structure, len(start), is_long))
            self._batch.inputs[2][:] = traced.constants

    def __call__(self, start: Array) -> Period:
        """Run one period. What goes wrong shows as NaN."""
        size, state = len(start), start.copy()
        states, thetas = [], []
        try:
            with np.errstate(all="ignore"):
                for steps, due in self._stretches:
                    rows = self._run(state, steps)
                    state = rows[-1, :size].copy()
                    states.append(rows[:, :size])
                    thetas.append(rows[:, size:])
                    for clock in due:
                        ticked = np.concatenate(
                            [state[: self._flowing], self._tick(*self._at(steps[-1].sum(), state))]
                        )
                        for block in clock.blocklist:
                            state[self.parts[block]] = ticked[self.parts[block]]
        except FaultError:
            nothing = np.full(len(self.theta_at(start)), np.nan)
            return Period(start * np.nan, start * np.nan, nothing, nothing)
        theta = np.concatenate(thetas)
        with np.errstate(all="ignore"):
            return Period(
                state,
                np.ptp(np.concatenate(states), axis=0) / 2,
                self._steps[:, 1] @ theta / self.period,
                np.ptp(theta, axis=0) / 2,
            )

    @property
    def step_count(self) -> int:
        """The number of steps in a period."""
        return len(self._steps)

    def theta_at(self, state: Array) -> Array:
        """Return θ at t = 0."""
        return self._evaluate(*self._at(0.0, state))[len(state) :]

    def _at(self, t: float, state: Array) -> tuple[float, Array, Array]:
        return t, state[: self._flowing], state[self._flowing :]

    def _steps_for_stability(self, loop: Loop, start: Array) -> int:
        """Judge by the poles of the plant and of each filter. The slopes between blocks may be jumps at the start."""
        slopes = jacobian(lambda state: self._evaluate(*self._at(0.0, state))[: len(start)], start)
        slopes, fastest = np.nan_to_num(slopes, posinf=0, neginf=0), 0.0
        for blocks in (loop.path, *([block] for block in loop.controller)):
            if states := [i for block in blocks if block.nstates for i in np.r_[self.parts[block]]]:
                fastest = max(fastest, np.abs(np.linalg.eigvals(slopes[np.ix_(states, states)])).max())
        if fastest * self.period > _STABLE_STEP * _MOST_STEPS:
            raise ValueError(
                f"the loop has a mode at {fastest:.3g} rad/s, too fast to follow over a period of {self.period:.3g} s; "
                "replace it by its steady state, or lower the gain that causes it"
            )
        return math.ceil(fastest * self.period / _STABLE_STEP)

    def _plan(self, count: int) -> None:
        """Cut the period at the ticks of the clocks, which are moved slightly to fit it, and then into steps."""
        ticks: dict[float, list[Any]] = {1.0: []}
        for clock in self._clocks:
            total = round(self.period / clock.T)
            for tick in range(1, total + 1):
                ticks.setdefault(tick / total, []).append(clock)
        self._stretches, begin = [], 0.0
        for end in sorted(ticks):
            times = self.period * np.linspace(begin, end, math.ceil((end - begin) * count - 1e-9) + 1)
            self._stretches.append((np.column_stack([times[:-1], np.diff(times)]), ticks[end]))
            begin = end
        self._steps = np.concatenate([steps for steps, _ in self._stretches])

    def _run(self, state: Array, steps: Array) -> Array:
        """Return a row for each (time, length): the state after that step, and θ before it."""
        rows = []
        if self._batch is None:
            for t, length in steps:
                state, theta = _rk4(
                    lambda t, z: self._evaluate(*self._at(t, z)), t, length, state, len(state)
                )
                rows.append(np.concatenate([state, theta])[None])
            return np.concatenate(rows)
        batch = self._batch
        padded = np.concatenate([steps, np.zeros((-len(steps) % _BATCH, 2))])
        for some in padded.reshape(-1, 2 * _BATCH):
            batch.inputs[0][:], batch.inputs[1][:] = state, some
            batch.run()
            rows.append(batch.outputs[0].reshape(_BATCH, -1).copy())
            state = rows[-1][-1, : len(state)]
        return np.concatenate(rows)[: len(steps)]


def _rk4(function: Any, t: Any, length: Any, state: Any, size: int) -> tuple[Any, Any]:
    """Take one step with a function that gives the rates followed by θ."""
    first = function(t, state)
    k1 = first[:size]
    k2 = function(t + length / 2, state + length / 2 * k1)[:size]
    k3 = function(t + length / 2, state + length / 2 * k2)[:size]
    k4 = function(t + length, state + length * k3)[:size]
    return state + length / 6 * (k1 + 2 * (k2 + k3) + k4), first[size:]


@functools.lru_cache(maxsize=16)
def _batch_of_steps(structure: Structure, size: int, is_long: bool) -> Any:
    traced = _compiled(structure.function) if is_long else structure.function
    start, steps = casadi.MX.sym("z", size), casadi.MX.sym("steps", 2, _BATCH)
    constants = casadi.MX.sym("p", structure.constants.numel())
    state, rows = start, []
    for i in range(_BATCH):
        state, theta = _rk4(
            lambda t, z: traced(casadi.vertcat(t, t, z), constants), steps[0, i], steps[1, i], state, size
        )
        rows += [state, theta]
    return casadi.Function("steps", [start, steps, constants], [casadi.densify(casadi.vertcat(*rows))])


def _compiled(function: Any) -> Any:
    """Return the function as C, or as it is if that cannot be had."""
    generator = casadi.CodeGenerator("run")
    generator.add(function)
    if library := native.load(generator.dump()):
        with contextlib.suppress(RuntimeError):
            return casadi.external(function.name(), library._name)
    return function
