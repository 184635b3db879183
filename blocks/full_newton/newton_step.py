"""The update law of the full Newton scheme: where to probe, where to step, and their bounded sum."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Shape, Static
from ..tracing.linear import cholesky, lower_inverse

# The stiffest direction's least share of the probe's power. Higher measures it better, and the soft ones worse.
_ROUNDNESS = 0.005
# The same in heavy noise. Higher keeps noise from passing for curvature, and gives up the valley's shape.
_ROUNDNESS_IN_NOISE = 0.6
# The noise at which half of that is added. Higher keeps a shaped probe in more noise, at the risk of locking it flat.
_HEAVY_NOISE = 100.0

# How far Γ Ĥ may exceed I. Higher keeps the full rate while Γ is learnt, and overshoots more.
_TOLERATED_EXCESS = 1.3
# Higher reaches a bound sooner, and makes the loop stiffer beside it.
_APPROACH_PER_RATE = 10.0
# The distance kept from a bound, in ripples. Higher clips the probe less often, and rests further from the bound.
_CLEARANCE = 1.05
# Where the push fades, in ripples. Higher stops more smoothly, and less exactly at the resting place.
_CONTACT = 0.02
_TINY = 1e-150


class ProbeDirections(Static):
    """B = S L / s,  with S = diag `speed`,  L Lᵀ = S⁻¹ Γ S⁻¹ and s the largest row sum of |L|.

    Along the columns of the lower triangular B the map looks round, and row i of |B| sums to at most speedᵢ.
    A little of I is added to L Lᵀ, so that no column is less than about 1/14 of the longest. More is added
    when `noise` from `QuadraticObserver` is high, which would otherwise pass for curvature along a short column
    and keep it short.

    Ports: gamma (n, n), noise → B (n, n).
    """

    formula = r"$B\propto\sqrt{\Gamma}$"

    def __init__(self, speed: ArrayLike, **options: Any) -> None:
        self.speed = arguments.vector("speed", speed, positive=True)
        n = len(self.speed)
        self.inputs, self.outputs = {"gamma": (n, n), "noise": ()}, {"B": (n, n)}
        super().__init__(**options)

    def compute(self, t: float, gamma: Any, noise: Any) -> Any:
        spread = gamma / np.outer(self.speed, self.speed)
        spread = spread / np.trace(spread)
        roundness = _ROUNDNESS + _ROUNDNESS_IN_NOISE * noise / (noise + _HEAVY_NOISE)
        spread.flat[:: len(spread) + 1] = spread.diagonal() + roundness
        root = cholesky(spread)
        return root * (self.speed / np.max(np.sum(np.abs(root), axis=1)))[:, None]


class NewtonStep(Static):
    """B u = −ρ Γ ĝ, with ρ = `rate`: the Newton step, in units of the probe's columns.

    It backs off while Γ Ĥ is well above I along the step, and is shortened until every |uᵢ| ≤ `trust`.

    With `bounds=(low, high)`, a parameter that the gradient pushes against a bound comes to rest with its probe
    just inside, and the others take the Newton step of the problem that remains. Nothing is stored, so nothing
    winds up. That needs `omega` for the size of the probe, and adds the last input and output.

    Ports: gradient (n,), H (n, n), gamma (n, n), B (n, n), trust, theta_hat (n,) → u (n,), bound_active (n,).
    """

    formula = r"$-\rho\,B^{-1}\Gamma\hat g$"

    def __init__(self, rate: float, omega: ArrayLike, *, bounds: Any = None, **options: Any) -> None:
        self.rate = arguments.number("rate", rate, positive=True)
        self.omega = arguments.vector("omega", omega, positive=True)
        n = len(self.omega)
        inputs: dict[str, Shape] = {"gradient": (n,), "H": (n, n), "gamma": (n, n), "B": (n, n), "trust": ()}
        self.inputs, self.outputs = inputs, {"u": (n,)}
        # NaN stands for a start that is inside any bounds.
        self.bounds = None if bounds is None else arguments.bounds(bounds, np.full(n, np.nan))
        self.declares = {"bounds": self.bounds}
        if self.bounds is not None:
            self.inputs, self.outputs = inputs | {"theta_hat": (n,)}, {"u": (n,), "bound_active": (n,)}
        super().__init__(**options)

    def compute(
        self,
        t: float,
        gradient: Any,
        hessian: Any,
        gamma: Any,
        directions: Any,
        trust: Any,
        centre: Any = None,
    ) -> Any:
        step = -(gamma @ gradient)
        change = hessian @ step
        excess = abs(change @ gamma @ change) / (_TOLERATED_EXCESS**2 * abs(gradient @ step) + _TINY)
        gamma = gamma / np.sqrt(np.maximum(excess, 1.0))
        if self.bounds is None:
            return self._limited(-(gamma @ gradient), directions, trust)
        step, active = self._within_bounds(gradient, gamma, directions, centre, *self.bounds)
        return self._limited(step, directions, trust), active

    def _limited(self, step: Any, directions: Any, trust: Any) -> Any:
        wanted = lower_inverse(directions) @ (self.rate * step)
        return wanted * (trust / np.maximum(np.max(np.abs(wanted)), np.maximum(trust, _TINY)))

    def _within_bounds(
        self, gradient: Any, gamma: Any, directions: Any, centre: Any, low: Any, high: Any
    ) -> tuple[Any, Any]:
        """Add a curvature |ĝᵢ| / distance for the bound ahead, which slows the approach to an exponential."""
        sign = np.sign(gamma[0, 0])
        ripple = np.abs(directions) @ (1 / self.omega)
        room = np.where(sign * gradient < 0, high - centre, centre - low) - _CLEARANCE * ripple
        contact = _CONTACT * ripple
        wall = sign * np.abs(gradient) / (_APPROACH_PER_RATE * np.maximum(np.abs(room), contact))
        # The push fades at the resting place and reverses beyond it.
        push = gradient * np.clip(room / contact, -1.0, 1.0)
        step = np.linalg.solve(np.eye(len(room)) + gamma * wall, -(gamma @ push))
        return step, np.where(room < ripple / 4, 1.0, 0.0)


class SteeredProbe(Static):
    """θ̇ = B (cos Ωt + u), clipped to ±`max_rate`: the probe plus the step.

    Nothing is clipped if |uᵢ| ≤ 1 and row i of |B| sums to at most max_rateᵢ / 2. When sampled, cos Ωt is its mean
    over the coming step, so that the probe in θ is exactly B sin(Ωt) / Ω at every sample.

    Ports: angle (n,), B (n, n), u (n,) → rate (n,).
    """

    formula = r"$B\,(\cos\Omega t+u)$"

    def __init__(self, omega: ArrayLike, max_rate: ArrayLike, **options: Any) -> None:
        n = arguments.parameter_count(omega=omega, max_rate=max_rate)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.max_rate = arguments.vector("max_rate", max_rate, n, positive=True)
        self.inputs, self.outputs = {"angle": (n,), "B": (n, n), "u": (n,)}, {"rate": (n,)}
        super().__init__(**options)

    def compute(self, t: float, angle: Any, directions: Any, step: Any) -> Any:
        half = self.omega * self.sample_time / 2
        wave = np.cos(angle + half) * np.sinc(half / np.pi)
        return np.clip(directions @ (wave + step), -self.max_rate, self.max_rate)
