"""Bounds on θ that leave the probe whole, so that the gradient and the Hessian are still measured at a bound."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import arguments
from .arguments import Array
from .base import Dynamic, Shape, Static
from .waves import checked_shape, wave

# PhaseGuard is a PI loop on the centre of the ripple. Its rates are fractions of each probing frequency.
_STIFFNESS = 0.4
_PUSH_RATE = 0.7
_MEMORY_RATE = 0.05
_LARGEST_PUSH = 2.0
_FAINTEST_PUSH = 1e-5
_CLEARANCE = 1.01

_RELEASE_PER_APPROACH = 1 / 8


def checked_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """Return (low, high) for a block that does not know where θ starts."""
    return arguments.bounds(bounds, np.full(n, np.nan))


def inner_bounds(bounds: Any, reach: Array, remedy: str) -> tuple[Array, Array]:
    """Return the bounds on the centre of a probe that reaches this far to either side."""
    low, high = checked_bounds(bounds, len(reach))
    if np.any(high - low <= 2 * reach):
        raise ValueError(
            f"bounds={arguments.show(bounds)} leave no room for a probe of ±{arguments.show(reach.round(6))}; "
            f"widen them, or {remedy}"
        )
    return low + reach, high - reach


class Saturation(Static):
    """y = u, clipped to `bounds=(low, high)`, for a vector of `n`.

    Ports: u (n,) → y (n,).
    """

    formula = r"$\mathrm{sat}$"

    def __init__(self, bounds: Any, *, n: int = 1, **options: Any) -> None:
        self.bounds = checked_bounds(bounds, arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS))
        self.inputs, self.outputs = {"u": (n,)}, {"y": (n,)}
        super().__init__(**options)

    def compute(self, t: float, u: Any) -> Any:
        return np.clip(u, *self.bounds)


class PhaseGuard(Dynamic):
    """ψᵢ + pᵢ (θᵢ − restᵢ) / kᵢ: keeps the bounded update law inside `bounds` by a Lagrange multiplier p.

    k = √(α/ω) is the ripple, and `rest` is one ripple inside the bound. p grows until it cancels the slope of J in
    the phase, so θᵢ stops drifting while its probe stays whole and its rate stays bounded. p is limited, and is gone
    within a few periods once the slope turns inwards. `Integrator(bounds=...)` must clip the overshoot on arrival.

    Ports: psi (n,), theta (n,) → psi (n,), bound_active (n,).
    """

    formula = r"$\psi+p\,\theta$"
    error_floor = 1e-9  # the states are phases, in radians

    def __init__(
        self, omega: ArrayLike, alpha: ArrayLike, bounds: Any, *, probe: str = "sine", **options: Any
    ) -> None:
        n = arguments.parameter_count(omega=omega, alpha=alpha)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.ripple = np.sqrt(arguments.vector("alpha", alpha, n, positive=True) / self.omega)
        self.probe = checked_shape(probe)
        self.bounds = checked_bounds(bounds, n)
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


class RateGuard(Dynamic):
    """Lets θ̂ approach one `amplitude` inside `bounds` at the rate κ = `approach`, per second, and no further.

        v = rate − κ M w / 8       output = clip(v + κ w,  κ (low + a − θ̂),  κ (high − a − θ̂))       ẇ = v − output

    w is the motion that was refused. It leaks away, so nothing winds up. M is I, or with the `gain` K of a Newton
    scheme it is K Γ with columns scaled to a unit diagonal: the free parameters then find the best point on the bound.
    With amplitude=None the amplitude and its rate are inputs.

    Ports: rate (n,), theta_hat (n,), gamma (n, n) if `gain`, a (n,), a_rate (n,) → rate (n,), bound_active (n,).
    """

    formula = r"$\mathrm{Proj}$"

    def __init__(
        self,
        bounds: Any,
        amplitude: ArrayLike | None,
        approach: float,
        *,
        n: int | None = None,
        gain: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        if n is None:
            n = arguments.parameter_count(amplitude=amplitude, gain=gain)
        n = arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS)
        self.bounds = checked_bounds(bounds, n)
        self.approach = arguments.number("approach", approach, positive=True)
        self.gain = None if gain is None else arguments.vector("gain", gain, n, positive=True)
        self.amplitude = None
        inputs: dict[str, Shape] = {"rate": (n,), "theta_hat": (n,)}
        if gain is not None:
            inputs["gamma"] = (n, n)
        if amplitude is None:
            inputs |= {"a": (n,), "a_rate": (n,)}
        else:
            self.amplitude = arguments.vector("amplitude", amplitude, n, positive=True)
            inner_bounds(bounds, self.amplitude, "lower the amplitude")
        self.inputs, self.outputs = inputs, {"rate": (n,), "bound_active": (n,)}
        super().__init__(np.zeros(n), **options)

    def _split(self, refused: Any, rate: Any, centre: Any, *others: Any) -> tuple[Any, Any, Any]:
        """Return v, the output, and whether it is clipped."""
        # Sampled, this is the rate whose Euler step is the exact exponential one, which cannot overshoot.
        dt = self.sample_time
        approach = -np.expm1(-self.approach * dt) / dt if dt else self.approach
        leak = refused
        if self.gain is not None:
            leak = self.gain * (others[0] @ (refused / (self.gain * others[0].diagonal())))
        amplitude, growth = others[-2:] if self.amplitude is None else (self.amplitude, 0.0)
        least = approach * (self.bounds[0] + amplitude - centre) + growth
        most = approach * (self.bounds[1] - amplitude - centre) - growth
        wanted = rate - _RELEASE_PER_APPROACH * approach * leak
        asked = wanted + approach * refused
        return wanted, np.clip(asked, least, most), (asked < least) | (asked > most)

    def compute(self, t: float, refused: Any, *inputs: Any) -> Any:
        _, allowed, is_clipped = self._split(refused, *inputs)
        return allowed, np.where(is_clipped, 1.0, 0.0)

    def derivative(self, t: float, refused: Any, *inputs: Any) -> Any:
        wanted, allowed, _ = self._split(refused, *inputs)
        return wanted - allowed
