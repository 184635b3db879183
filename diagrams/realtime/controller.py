"""`Controller`: a diagram without its plant, stepped once for each measurement."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import bdsim
import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..results.result import Result
from . import checkpoint, summary
from .history import row_reader
from .live.live_loop import LiveLoop
from .readouts import HOLDING, MISSING, Readouts
from .retuning import Past, carried
from .step.flags import FlagWatch
from .step.guards import towards
from .step.inputs import NO_MOVE, NO_READING, as_cost, as_margins
from .step.law import OUTLIER_FACTOR, Law
from .step.native_step import STEPS_BETWEEN_LOOKS
from .step.runner import Runner

_LONGEST_HISTORY = 10**7


class Controller(Readouts):
    """Runs the controller of any scheme, swapped blocks included, at a fixed step of `dt` seconds.

        controller = Controller(full_newton(None, theta0=[0, 0], max_rate=1.5, rate=0.05), dt=0.01)
        while running:
            apply(controller.theta)
            controller.step(measure())

    A cost that jumps by more than `outlier_factor` times its usual change is set aside, and θ holds, until
    four more measurements confirm it. None believes every finite measurement. `history` is how many measurements
    to keep for plots.
    """

    _run: Callable[[], Any]
    _given: Array
    _margins: Array
    _conditions: Array
    _delivery: Array
    _takes_only_cost: bool
    _remember: Callable[[bytes], None]
    _state_view: Any
    _cost_view: Any
    _next_view: Any
    _row: Callable[[], bytes]
    _is_unusual: Any

    def __init__(
        self,
        diagram: bdsim.BlockDiagram,
        dt: float,
        *,
        outlier_factor: float | None = OUTLIER_FACTOR,
        history: int = 10_000,
    ) -> None:
        length = arguments.whole_number("history", history, least=0, most=_LONGEST_HISTORY)
        self._recent: deque[bytes] = deque(maxlen=length)
        self._adopt(Law.to_deploy(diagram, dt, outlier_factor))
        self.reset()

    def step(
        self,
        J: float | None,
        margins: ArrayLike | None = None,
        *,
        conditions: Any = None,
        theta: Any = None,
        coming: Any = None,
    ) -> Array:
        """Take what was measured, and return the next θ.

        J           the cost, or None if there is no measurement
        margins     as many as the scheme declares
        conditions  a mapping, or an array in the order of `conditions`. One that is missing keeps its last value
        theta       the readback: the θ that the machine really had, if that may differ from the commanded one
        coming      the next sample's conditions, where they are known. It and `theta` are for `adaptive_newton`
        """
        if theta is not None or coming is not None:
            later = self._law.inputs.as_delivery(
                self.parameter_names, coming=coming
            )  # checked before any change
            self.learn(J, theta, conditions=conditions, margins=margins)
            return self._move(later)
        if isinstance(J, float) and self._takes_only_cost and margins is None and conditions is None:
            self._cost_view[0] = J
        elif not self._take(J, margins, conditions):
            return self._theta.copy()
        self._remember(self._row())
        self._run()
        if self._is_unusual[0]:
            self._runner.run_guards()
        self._state_view[:] = self._next_view
        self._readings += 1
        if not self._readings % STEPS_BETWEEN_LOOKS and self._runner.native is not None:
            self._run = self._runner.native.look()
        return self._theta.copy()

    def learn(
        self,
        J: float | None,
        theta: Any,
        *,
        conditions: Any = None,
        margins: ArrayLike | None = None,
        age: float = 0,
    ) -> None:
        """Take in a reading from `age` seconds ago, and leave θ as it is. This is the first half of `step`.

        `theta` and `conditions` are those that the reading came from. None stands for the commanded θ, if `age` is 0.
        Readings may come in any order and number, between two calls of `advance`. It needs `adaptive_newton`.
        """
        delivery = self._law.inputs.as_delivery(self.parameter_names, theta, age=age)
        delivery[NO_MOVE] = 1.0
        self._take(J, margins, conditions)
        self._tick(delivery)
        self._readings += 1
        if not self._readings % STEPS_BETWEEN_LOOKS and self._runner.native is not None:
            self._run = self._runner.native.look()

    def advance(self, coming: Any = None) -> Array:
        """Let `dt` seconds pass, and return the next θ. This is the second half of `step`.

        `coming` is the next sample's conditions, where they are known. The probe moves on even if no reading has come.
        """
        return self._move(self._law.inputs.as_delivery(self.parameter_names, coming=coming))

    def _move(self, delivery: Array) -> Array:
        delivery[NO_READING], self._given[0] = 1.0, np.nan
        self._tick(delivery)
        return self._theta.copy()

    def _tick(self, delivery: Array) -> None:
        self._delivery[:] = delivery
        try:
            if not delivery[NO_READING]:
                self._remember(self._row())
            self._run()
            self._state_view[:] = self._next_view
        finally:
            self._delivery[:] = 0.0

    def _take(self, J: Any, margins: Any, conditions: Any) -> bool:
        """Check a measurement and put it in place. Return False if it has been dealt with, and needs no step."""
        law, inputs = self._law, self._law.inputs
        self._given[0] = J if isinstance(J, float) else as_cost(J)
        if margins is not None or inputs.margins:
            self._margins[:] = (
                np.nan if J is None and margins is None else as_margins(margins, inputs.margins)
            )
            self._flags.check(self._margins)
        if conditions is not None or inputs.conditions:
            self._conditions[:] = inputs.as_conditions(conditions)
        if J is not None or law.sampled.guards_readings:
            return True
        # Unlike NaN, None says nothing against this place.
        self._remember(self._row())
        self._readings += 1
        if inputs.conditions:
            self._state[:] = law.with_conditions(self._now, self._conditions, np.False_).flat()
        self._state[MISSING] += not self.holding
        return False

    def run(
        self,
        measure: Callable[[], Any],
        apply: Callable[[Array], Any],
        *,
        steps: int | None = None,
        log: str | os.PathLike[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = 60.0,
        park: bool = False,
        progress: bool = True,
        readback: Callable[[], Any] | None = None,
    ) -> Result:
        """Drive a machine in real time: `apply(θ)`, wait for the next multiple of `dt`, `measure()`, and step.

        measure     returns J, or None if there is no measurement. If the diagram declares margins, conditions or
                    both, it returns (J, margins), (J, conditions) or (J, margins, conditions)
        steps       how many measurements to take. None goes on until Ctrl-C
        log         a CSV file, to which each measurement is appended
        checkpoint  a file that is saved at the start, every `checkpoint_every` seconds and at the end. If it
                    exists, a controller that has not yet stepped goes on from it, and from the log's later rows
        park        after the last step, walk to the estimate. An exception, Ctrl-C or SIGTERM always does that,
                    within the rate limit, and is then raised
        readback    returns the θ that the machine really has. It is called after `measure`, and needs `adaptive_newton`

        Return `history`.
        """
        LiveLoop(self, measure, apply, checkpoint, checkpoint_every, readback).run(steps, log, park, progress)
        return self.history

    def retune(self, diagram: bdsim.BlockDiagram) -> None:
        """Go on with the same scheme built with other gains, bounds or rates. Its `theta0` is not used.

        θ and every block's state are kept. If the new diagram wants θ elsewhere, θ walks there within the new rate
        limit. If the diagram is refused, nothing changes.
        """
        law = Law.to_deploy(diagram, self.dt, self._law.outlier_factor)
        state = carried(Past.of(self._law, self._state), law)
        if (law.inputs, law.roles.reports) != (
            self._law.inputs,
            self._law.roles.reports,
        ):  # the history has other columns from here on
            self._recent.clear()
        self._adopt(law)
        self._state[:] = state

    def hold(self) -> None:
        """Keep θ still and ignore measurements until `resume`."""
        self._state[HOLDING] = 1.0

    def resume(self) -> None:
        """Go on from where `hold` stopped."""
        self._state[HOLDING] = 0.0

    def reset(self) -> None:
        """Go back to the start. θ jumps to `theta0`."""
        self._state[:] = self._law.start
        self._readings = self._overruns = 0
        self._flags = FlagWatch(self._law.inputs.margins)
        self._recent.clear()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An older file is replaced only once the new one is complete."""
        checkpoint.save(self._law, self._state, self._readings, path)

    def restore(self, path: str | os.PathLike[str], *, retune: bool = False) -> None:
        """Continue bit for bit from a checkpoint of the same diagram. If it is refused, nothing changes.

        With `retune`, one that was saved with other gains, bounds or rates is taken too, as `retune` would take it.
        """
        self._state[:], self._readings = checkpoint.load(self._law, path, retune=retune)
        self._recent.clear()

    def __getstate__(self) -> tuple[Any, ...]:
        return self._law, self._state.copy(), self._recent.copy(), self._readings, self._overruns

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        law, state, self._recent, self._readings, self._overruns = saved
        self._adopt(law)
        self._state[:] = state

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    def _place(self, theta: Array) -> None:
        """Take it that the machine is at this θ, from which it is to walk back to where the diagram waits."""
        now = self._now
        now.stride[:] = self._law.stride_for(theta - now.aim, now.stride)
        now.theta[:] = theta

    def _way_to_estimate(self) -> Iterator[Array]:
        theta, target = self.theta, self._law.resting_place(self._now)
        stride = self._law.stride_for(target - theta, self._now.stride)
        while not np.array_equal(theta, theta := towards(theta, target, stride)):
            yield theta

    def _adopt(self, law: Law) -> None:
        """Run this law from here on. The views are kept, since `step` has only microseconds."""
        self._law, self._runner = law, (runner := Runner(law))
        variables, following = runner.variables, runner.next
        self._run, self._is_unusual = runner.run, runner.is_unusual
        self._state, self._given = np.split(variables, [len(law.start)])
        _, self._margins, self._conditions, self._delivery = law.inputs.split(self._given)
        self._theta, self._estimate = self._now.theta, self._now.estimate
        self._takes_only_cost = not law.inputs.margins and not law.inputs.conditions
        self._remember, self._flags = self._recent.append, FlagWatch(law.inputs.margins)
        # A memoryview is several times quicker than an array at copying a few numbers.
        self._state_view, self._cost_view, self._next_view = (
            self._state.data,
            self._given.data,
            following.data,
        )
        self._row = row_reader(law, variables)
