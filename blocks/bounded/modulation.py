"""The bounded update law: the cost moves the phase of a probe, never its size."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Shape, Static
from ..core.naming import by_name
from ..signals.waves import checked_shape, wave


class PhaseModulator(Static):
    """ψ = Ωt + σ μ J, with σ = +1 for goal="min" and −1 for "max". With `newton=True`, ψ = Ωt + Γ μ J.

    The sign of Γ sets the direction of the Newton form, so it takes no goal. With `per_parameter=True`,
    J is a vector that holds a cost for each parameter, as `PhaseLead` gives it.

    Ports: angle (n,), J, and gamma (n, n) if `newton` → psi (n,).
    """

    @by_name
    def __init__(
        self,
        mu: ArrayLike,
        *,
        goal: str = "min",
        newton: bool = False,
        per_parameter: bool = False,
        **options: Any,
    ) -> None:
        self.mu = arguments.vector("mu", mu, positive=True)
        self.sign = arguments.goal_sign(goal)
        self.declares = {"goal": goal}
        if newton and goal != "min":
            raise ValueError(f"goal={goal!r} has no effect with newton=True; give Γ a negative sign instead")
        n = len(self.mu) if np.ndim(mu) else -1
        inputs: dict[str, Shape] = {"angle": (n,), "J": (n,) if per_parameter else ()}
        self.inputs = inputs | {"gamma": (n, n)} if newton else inputs
        self.outputs = {"psi": (n,)}
        self.formula = (
            r"$\Omega t+\Gamma\mu J$" if newton else rf"$\Omega t{'+' if goal == 'min' else '-'}\mu J$"
        )
        super().__init__(**options)

    def compute(self, t: float, angle: Any, cost: Any, gamma: Any = None) -> Any:
        gain = self.sign * self.mu if gamma is None else gamma @ np.broadcast_to(self.mu, angle.shape)
        return angle + gain * cost


class Demodulator(Static):
    """θ̇ = K₁ sin ψ, with K₁ = diag √(αᵢ ωᵢ), which is therefore the bound on |θ̇ᵢ|.

    probe="square" or "triangle" puts that wave in the place of the sine, with the same mean square, so that
    α and μ keep their meaning. The bound `max_rate` is then 0.75 K₁ or 1.19 K₁. They suit gradient schemes only.

    Ports: psi (n,) → rate (n,).
    """

    formula = r"$K_1\sin\psi$"

    @by_name
    def __init__(self, omega: ArrayLike, alpha: ArrayLike, *, probe: str = "sine", **options: Any) -> None:
        n = arguments.parameter_count(omega=omega, alpha=alpha)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.alpha = arguments.vector("alpha", alpha, n, positive=True)
        self.probe = checked_shape(probe)
        if probe != "sine":
            self.formula = rf"$K_1\,\mathrm{{{probe}}}\,\psi$"
        self.inputs, self.outputs = {"psi": (n,)}, {"rate": (n,)}
        super().__init__(**options)

    @property
    def max_rate(self) -> Array:
        """The bound on |θ̇ᵢ|."""
        return np.sqrt(self.alpha * self.omega) * wave(self.probe, self.omega, self.sample_time).peak

    def compute(self, t: float, psi: Any) -> Any:
        return np.sqrt(self.alpha * self.omega) * wave(self.probe, self.omega, self.sample_time).value(psi)
