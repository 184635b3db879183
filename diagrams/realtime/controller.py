"""`Controller`: a diagram without its plant, stepped once for each measurement."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import bdsim
import numpy as np
from numpy.typing import ArrayLike

from ...blocks.adaptive.report import STATUSES
from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..results.result import Result
from ..wiring.ports import unknown
from . import checkpoint, summary
from .history import as_result
from .live.live_loop import LiveLoop
from .retuning import Past, carried
from .step.guards import towards
from .step.inputs import as_cost, as_margins
from .step.law import OUTLIER_FACTOR, Law
from .step.native_step import STEPS_BETWEEN_LOOKS
from .step.runner import Runner
from .step.state import State

_LONGEST_HISTORY = 10**7
_STEPS, _MISSING, _OUTLIERS, _RESTARTS, _HOLDING = map(
    State._fields.index, ("steps", "missing", "outliers", "restarts", "holding")
)


class Controller:
    """Runs the controller of any scheme, swapped blocks included, at a fixed step of `dt` seconds.

        controller = Controller(full_newton(None, theta0=[0, 0], max_rate=1.5, rate=0.05), dt=0.01)
        while running:
            apply(controller.theta)
            controller.step(measure())

    A cost that jumps by more than `outlier_factor` times its usual change is set aside, and θ holds, until
    four more measurements confirm it. None believes every finite measurement. `history` is how many measurements
    to keep for plots.
    """

    _readings: int
    _run: Callable[[], Any]
    _state: Array
    _given: Array
    _theta: Array
    _margins: Array
    _conditions: Array
    _takes_only_cost: bool
    _remember: Callable[[bytes], None]
    _state_view: Any
    _cost_view: Any
    _next_view: Any
    _row_view: Any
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

    def step(self, J: float | None, margins: ArrayLike | None = None, *, conditions: Any = None) -> Array:
        """Take what was measured at `theta`, and return the next θ.

        J           the cost, or None if there is no measurement
        margins     as many as the scheme declares
        conditions  a mapping, or an array in the order of `conditions`. One that is missing keeps its last value
        """
        if isinstance(J, float) and self._takes_only_cost and margins is None and conditions is None:
            self._cost_view[0] = J
        elif not self._take(J, margins, conditions):
            return self._theta.copy()
        self._remember(self._row_view.tobytes())
        self._run()
        if self._is_unusual[0]:
            self._runner.run_guards()
        self._state_view[:] = self._next_view
        self._readings += 1
        if not self._readings % STEPS_BETWEEN_LOOKS and self._runner.native is not None:
            self._run = self._runner.native.look()
        return self._theta.copy()

    def _take(self, J: Any, margins: Any, conditions: Any) -> bool:
        """Check a measurement and put it in place. Return False if it has been dealt with, and needs no step."""
        law, inputs = self._law, self._law.inputs
        self._given[0] = J if isinstance(J, float) else as_cost(J)
        if margins is not None or inputs.margins:
            self._margins[:] = (
                np.nan if J is None and margins is None else as_margins(margins, inputs.margins)
            )
        if conditions is not None or inputs.conditions:
            self._conditions[:] = inputs.as_conditions(conditions)
        if J is not None or law.sampled.guards_readings:
            return True
        # Unlike NaN, None says nothing against this place.
        self._remember(self._row_view.tobytes())
        self._readings += 1
        if inputs.conditions:
            self._state[:] = law.with_conditions(self._now, self._conditions, np.False_).flat()
        self._state[_MISSING] += not self.holding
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

        Return `history`.
        """
        LiveLoop(self, measure, apply, checkpoint, checkpoint_every).run(steps, log, park, progress)
        return self.history

    def retune(self, diagram: bdsim.BlockDiagram) -> None:
        """Go on with the same scheme built with other gains, bounds or rates. Its `theta0` is not used.

        θ and every block's state are kept. If the new diagram wants θ elsewhere, θ walks there within the new rate
        limit. If the diagram is refused, nothing changes.
        """
        law = Law.to_deploy(diagram, self.dt, self._law.outlier_factor)
        state = carried(Past.of(self._law, self._state), law)
        if law.inputs != self._law.inputs:  # the history has other columns from here on
            self._recent.clear()
        self._adopt(law)
        self._state[:] = state

    @property
    def theta(self) -> Array:
        """The parameters to apply now, probe included."""
        return self._theta.copy()

    @property
    def estimate(self) -> Array:
        """θ without its ripple: the diagram's "theta_hat", or else its mean over four periods of the slowest probe."""
        return self._estimate.copy()

    @property
    def hessian(self) -> Array | None:
        """The estimate of the Hessian, which is Γ⁻¹ in a scheme with Γ. None if the scheme makes none."""
        roles, shape = self._law.roles, (self._law.n, self._law.n)
        if roles.inverse_hessian is not None:
            return np.linalg.inv(np.reshape(self[roles.inverse_hessian], shape))
        return None if roles.hessian is None else self[roles.hessian]

    @property
    def uncertainty(self) -> Array | None:
        """One standard deviation of each entry of `estimate`, or None if the scheme does not say."""
        return self._reported("uncertainty")

    @property
    def noise(self) -> float | None:
        """The standard deviation of one measurement of the cost, or None if the scheme does not say."""
        value = self._reported("noise")
        return None if value is None else float(value)

    @property
    def status(self) -> str | None:
        """What the search is doing, such as "searching" or "settled", or None if the scheme does not say."""
        value = self._reported("status")
        return STATUSES[int(value)] if np.size(value) == 1 and value in range(len(STATUSES)) else None

    @property
    def history(self) -> Result:
        """The latest measurements as a result, with "theta", "theta_hat", "J", "missing", margins and conditions."""
        return as_result(self._law, self._recent, self._readings)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the entries of θ, or () if the scheme was given none."""
        return self._law.sampled.model.parameter_names

    @property
    def conditions(self) -> dict[str, Any]:
        """The last known value of each condition, by name and in declared order."""
        inputs, values = self._law.inputs, self._now.conditions.copy()
        return {name: values[at].reshape(inputs.conditions[name])[()] for name, at in inputs.places.items()}

    @property
    def deployed(self) -> tuple[str, ...]:
        """The names of the blocks that it runs."""
        return self._law.sampled.cut.deployed

    @property
    def left_out(self) -> tuple[str, ...]:
        """The names of the other blocks: the plant, whatever simulates a condition, and scopes."""
        return self._law.sampled.cut.left_out

    @property
    def dt(self) -> float:
        """The step in seconds."""
        return self._law.dt

    @property
    def omega(self) -> Array:
        """The probing frequencies in use, in rad/s."""
        return self._law.sampled.model.tones

    @property
    def readings(self) -> int:
        """How often `step` was called."""
        return self._readings

    @property
    def overruns(self) -> int:
        """How many steps of `run` took longer than `dt`."""
        return self._overruns

    @property
    def steps(self) -> int:
        """How many measurements were used."""
        # The clock of a diagram that guards its own readings never stops.
        unused = self.missing - int(self._now.incomplete.sum()) + self.outliers
        return max(int(self._state[_STEPS]) - unused * self._law.sampled.guards_readings, 0)

    @property
    def missing(self) -> int:
        """How many measurements had a cost, margin or condition that was NaN, infinite or None."""
        return int(self._state[_MISSING])

    @property
    def missing_conditions(self) -> dict[str, int]:
        """How often each condition was missing, so that its last value was used."""
        return {name: int(self._now.gaps[at].max()) for name, at in self._law.inputs.places.items()}

    @property
    def outliers(self) -> int:
        """How many measurements were set aside."""
        return int(self._state[_OUTLIERS])

    @property
    def restarts(self) -> int:
        """How often a state overflowed, so that all but θ started afresh."""
        return int(self._state[_RESTARTS])

    @property
    def holding(self) -> bool:
        """Whether `hold` is in force, or a condition holds the search."""
        return bool(self._law.is_holding(self._now) if self._law.inputs.holds else self._state[_HOLDING])

    def __getitem__(self, signal: str) -> Any:
        """Return any signal of the controller by name, as in a result."""
        if signal not in self._law.sampled.model.signals:
            raise unknown("signal", signal, self._law.sampled.model.signals)
        return self._law.signal(signal, self._state)[()]

    def hold(self) -> None:
        """Keep θ still and ignore measurements until `resume`."""
        self._state[_HOLDING] = 1.0

    def resume(self) -> None:
        """Go on from where `hold` stopped."""
        self._state[_HOLDING] = 0.0

    def reset(self) -> None:
        """Go back to the start. θ jumps to `theta0`."""
        self._state[:] = self._law.start
        self._readings = self._overruns = 0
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

    def _reported(self, label: str) -> Any:
        name = self._law.roles.reports.get(label)
        return None if name is None else self[name]

    def _place(self, theta: Array) -> None:
        """Take it that the machine is at this θ, from which it is to walk back to where the diagram waits."""
        now = self._now
        now.stride[:] = self._law.stride_for(theta - now.aim, now.stride)
        now.theta[:] = theta

    def _way_to_estimate(self) -> Iterator[Array]:
        theta, target = self.theta, self._law.inside(self.estimate)
        stride = self._law.stride_for(target - theta, self._now.stride)
        while not np.array_equal(theta, theta := towards(theta, target, stride)):
            yield theta

    @property
    def _now(self) -> State:
        return self._law.parts(self._state)

    def _adopt(self, law: Law) -> None:
        """Run this law from here on. The views are kept, since `step` has only microseconds."""
        self._law, self._runner = law, (runner := Runner(law))
        variables, following = runner.variables, runner.next
        self._run, self._is_unusual = runner.run, runner.is_unusual
        self._state, self._given = np.split(variables, [len(law.start)])
        _, self._margins, self._conditions, _ = law.inputs.split(self._given)
        self._theta, self._estimate = self._now.theta, self._now.estimate
        self._takes_only_cost = not law.inputs.margins and not law.inputs.conditions
        self._remember = self._recent.append
        # A memoryview is several times quicker than an array at copying a few numbers.
        self._state_view, self._cost_view, self._next_view = (
            self._state.data,
            self._given.data,
            following.data,
        )
        self._row_view = variables[len(law.start) - 2 * law.n :].data
