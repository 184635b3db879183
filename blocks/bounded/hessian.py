"""Estimates of the Hessian and of its inverse."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Dynamic, Static
from ..core.naming import by_name
from ..signals.demodulation import demodulation_matrix


class HessianEstimator(Static):
    """Ĥ = N J, whose mean over a period is the Hessian.

    Nᵢᵢ = 16 (cos² ψᵢ − ½) / kᵢ²,  Nᵢⱼ = 4 cos ψᵢ cos ψⱼ / (kᵢ kⱼ),  with the ripple kᵢ = √(αᵢ / ωᵢ).

    Sampled at step dt, θ lags half a step and its ripple is larger by (ωdt/2) / sin(ωdt/2); N follows both.

    Ports: psi (n,), J → H (n, n).
    """

    formula = r"$N(\psi)\,J$"

    @by_name
    def __init__(self, omega: ArrayLike, alpha: ArrayLike, **options: Any) -> None:
        n = arguments.parameter_count(omega=omega, alpha=alpha)
        self.omega = arguments.vector("omega", omega, n, positive=True)
        self.ripple = np.sqrt(arguments.vector("alpha", alpha, n, positive=True) / self.omega)
        self.inputs, self.outputs = {"psi": (n,), "J": ()}, {"H": (n, n)}
        super().__init__(**options)

    def compute(self, t: float, psi: Any, cost: Any) -> Any:
        ripple = self.ripple
        if self.sample_time:
            lag = self.omega * self.sample_time / 2
            psi, ripple = psi - lag, ripple * lag / np.sin(lag)
        return demodulation_matrix(np.cos(psi), ripple) * cost


class RiccatiFilter(Dynamic):
    """Γ̇ = ω_r Γ − ω_r Γ Ĥ Γ,  Γ(0) = `gamma0`.

    Γ⁻¹ is Ĥ low-pass filtered at ω_r, so Γ escapes to infinity if that mean becomes singular.
    A scalar `gamma0` stands for that multiple of the n×n identity.

    Ports: H (n, n) → gamma (n, n).
    """

    formula = r"$\dot\Gamma=\omega_r(\Gamma-\Gamma\hat H\Gamma)$"
    divergence_hint = (
        "Γ escapes in finite time when the filtered Hessian estimate becomes singular; "
        "use a smaller gamma0 or omega_r, a washout, or SafeRiccatiFilter"
    )

    @by_name
    def __init__(self, gamma0: ArrayLike, omega_r: float, *, n: int | None = None, **options: Any) -> None:
        size = None if n is None else arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS)
        start = arguments.inverse_hessian(gamma0, size)
        self.omega_r = arguments.number("omega_r", omega_r, positive=True)
        self.inputs, self.outputs = {"H": start.shape}, {"gamma": start.shape}
        super().__init__(start, **options)

    def derivative(self, t: float, gamma: Any, hessian: Any) -> Any:
        return self.omega_r * (gamma - gamma @ hessian @ gamma)

    def advance(self, t: float, gamma: Any, hessian: Any) -> Any:
        # The exact step of the linear filter on Γ⁻¹. Forward Euler would turn the ripple of Ĥ into a bias.
        share = -np.expm1(-self.omega_r * self.sample_time)
        return np.linalg.solve((1 - share) * np.eye(len(gamma)) + share * (gamma @ hessian), gamma)
