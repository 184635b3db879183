"""What can be read from a `Controller` between its steps."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from ...blocks.adaptive.report import STATUSES
from ...blocks.core.arguments import Array
from ..results.result import Result
from ..wiring.ports import unknown
from .history import as_result
from .step.law import Law
from .step.state import State

_STEPS, MISSING, _OUTLIERS, _RESTARTS, HOLDING = map(
    State._fields.index, ("steps", "missing", "outliers", "restarts", "holding")
)


class Readouts:
    """The members of `Controller` that change nothing."""

    _law: Law
    _state: Array
    _theta: Array
    _estimate: Array
    _recent: deque[bytes]
    _readings: int
    _overruns: int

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
    def schedule(self) -> dict[str, Array] | None:
        """By condition, how far the optimum moves for one unit of it. None if the scheme does not say."""
        slopes = self._reported("schedule")
        names = self._law.inputs.planned
        return (
            None if slopes is None else dict(zip(names, np.reshape(slopes, (self._law.n, -1)).T, strict=True))
        )

    @property
    def status(self) -> str | None:
        """What the search is doing, such as "searching" or "settled", or None if the scheme does not say."""
        value = self._reported("status")
        return STATUSES[int(value)] if np.size(value) == 1 and value in range(len(STATUSES)) else None

    @property
    def history(self) -> Result:
        """The latest measurements as a result, with "theta", "theta_hat", "J", "missing", margins and conditions.

        With `adaptive_newton` it also has "status", "uncertainty", and each reading's "age". "theta" is then the θ
        that the reading came from.
        """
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
        """How often `step` or `learn` was called."""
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
        taken = int(self._state[_STEPS] + self._now.unpaired.sum())
        return max(taken - unused * self._law.sampled.guards_readings, 0)

    @property
    def missing(self) -> int:
        """How many measurements had a cost, margin or condition that was NaN, infinite or None."""
        return int(self._state[MISSING])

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
        return bool(self._law.is_holding(self._now) if self._law.inputs.holds else self._state[HOLDING])

    def __getitem__(self, signal: str) -> Any:
        """Return any signal of the controller by name, as in a result."""
        if signal not in self._law.sampled.model.signals:
            raise unknown("signal", signal, self._law.sampled.model.signals)
        return self._law.signal(signal, self._state)[()]

    def _reported(self, label: str) -> Any:
        name = self._law.roles.reports.get(label)
        return None if name is None else self[name]

    @property
    def _now(self) -> State:
        return self._law.parts(self._state)
