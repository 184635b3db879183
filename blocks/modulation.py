"""The bounded update law: the cost moves the phase of a probe, never its size."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import arguments
from .base import Shape, Static


class PhaseModulator(Static):
    """ψ = Ωt + σ μ J, with σ = +1 for goal="min" and −1 for "max". With `newton=True`, ψ = Ωt + Γ μ J.

    The sign of Γ sets the direction of the Newton form, so it takes no goal.

    Ports: angle (n,), J, and gamma (n, n) if `newton` → psi (n,).
    """

    def __init__(self, mu: ArrayLike, *, goal: str = "min", newton: bool = False, **options: Any) -> None:
        self.mu = arguments.vector("mu", mu, positive=True)
        self.sign = arguments.goal_sign(goal)
        if newton and goal != "min":
            raise ValueError(f"goal={goal!r} has no effect with newton=True; give Γ a negative sign instead")
        n = len(self.mu) if np.ndim(mu) else -1
        inputs: dict[str, Shape] = {"angle": (n,), "J": ()}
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

    Ports: psi (n,) → rate (n,).
    """

    formula = r"$K_1\sin\psi$"

    def __init__(self, omega: ArrayLike, alpha: ArrayLike, **options: Any) -> None:
        n = arguments.parameter_count(omega=omega, alpha=alpha)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.alpha = arguments.vector("alpha", alpha, n, positive=True)
        self.max_rate = np.sqrt(self.alpha * self.omega)
        self.inputs, self.outputs = {"psi": (n,)}, {"rate": (n,)}
        super().__init__(**options)

    def compute(self, t: float, psi: Any) -> Any:
        return self.max_rate * np.sin(psi)
