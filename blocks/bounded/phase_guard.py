"""Bounds on θ for the bounded update law. The probe stays whole, so the Hessian is still measured at a bound."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Dynamic
from ..core.naming import by_name
from ..signals.saturation import checked_bounds, inner_bounds
from ..signals.waves import checked_shape, wave

# PhaseGuard is a PI loop on the centre of the ripple. Its rates are fractions of each probing frequency.
_STIFFNESS = 0.4
_PUSH_RATE = 0.7
_MEMORY_RATE = 0.05
_LARGEST_PUSH = 2.0
_FAINTEST_PUSH = 1e-5
_CLEARANCE = 1.01


class PhaseGuard(Dynamic):
    """ψᵢ + pᵢ (θᵢ − restᵢ) / kᵢ: keeps the bounded update law inside `bounds` by a Lagrange multiplier p.

    k = √(α/ω) is the ripple, and `rest` is one ripple inside the bound. p grows until it cancels the slope of J in
    the phase, so θᵢ stops drifting while its probe stays whole and its rate stays bounded. p is limited, and is gone
    within a few periods once the slope turns inwards. `Integrator(bounds=...)` must clip the overshoot on arrival.

    Ports: psi (n,), theta (n,) → psi (n,), bound_active (n,).
    """

    formula = r"$\psi+p\,\theta$"
    error_floor = 1e-9  # the states are phases, in radians

    @by_name
    def __init__(
        self, omega: ArrayLike, alpha: ArrayLike, bounds: Any, *, probe: str = "sine", **options: Any
    ) -> None:
        n = arguments.parameter_count(omega=omega, alpha=alpha)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.ripple = np.sqrt(arguments.vector("alpha", alpha, n, positive=True) / self.omega)
        self.probe = checked_shape(probe)
        self.bounds = checked_bounds(bounds, n)
        self.declares = {"bounds": self.bounds}
        inner_bounds(bounds, self._reach(), "lower alpha or raise omega")
        self.inputs, self.outputs = {"psi": (n,), "theta": (n,)}, {"psi": (n,), "bound_active": (n,)}
        super().__init__(np.zeros((2, n)), **options)

    def _reach(self) -> Array:
        swing = wave(self.probe, self.omega, self.sample_time).swing(self.omega * self.sample_time)
        return _CLEARANCE * self.ripple * swing

    def _rests(self) -> tuple[Array, Array]:
        return self.bounds[0] + self._reach(), self.bounds[1] - self._reach()

    def compute(self, t: float, state: Any, psi: Any, theta: Any) -> Any:
        push = state[0]
        low, high = (np.where(np.isfinite(rest), rest, 0.0) for rest in self._rests())
        offset = (theta - np.where(push > 0, high, low)) / self.ripple
        return psi + push * offset, np.where(np.abs(push) > _FAINTEST_PUSH, 1.0, 0.0)

    def derivative(self, t: float, state: Any, psi: Any, theta: Any) -> Any:
        push, memory = state
        shape = wave(self.probe, self.omega, self.sample_time)
        guarded = self.compute(t, state, psi, theta)[0]
        centre = theta - self.ripple * shape.integral(guarded, self.omega * self.sample_time)
        below, above = (memory + _STIFFNESS * (centre - rest) / self.ripple for rest in self._rests())
        demand = np.clip(above, 0.0, _LARGEST_PUSH) + np.clip(below, -_LARGEST_PUSH, 0.0)
        return np.stack([_PUSH_RATE * (demand - push), _MEMORY_RATE * (push - memory)]) * self.omega

    def advance(self, t: float, state: Any, psi: Any, theta: Any) -> Any:
        rates = np.outer([_PUSH_RATE, _MEMORY_RATE], self.omega)
        return state - np.expm1(-rates * self.sample_time) / rates * self.derivative(t, state, psi, theta)
