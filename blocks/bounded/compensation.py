"""Compensation of a plant's known lag in the bounded update law.

There the probe and the demodulator are one signal, so they cannot be shifted apart. The cost is shifted instead.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Dynamic
from ..core.naming import by_name


class PhaseShift(Dynamic):
    """Turns entry i of a signal by `shift`ᵢ at the frequency ωᵢ, with unit gain there, sampled or not."""

    def __init__(self, omega: ArrayLike, lag: ArrayLike, **options: Any) -> None:
        self.omega = arguments.vector("omega", omega, positive=True)
        self.lag = arguments.vector("lag", lag, len(self.omega))
        super().__init__(np.zeros_like(self.omega), **options)

    def _shifted(self, signal: Any, smooth: Any, shift: Any) -> Any:
        """Blend the signal with its low-passed copy, whose response at ωᵢ is known."""
        response: Any = 1 / (1 + 1j)
        if self.sample_time:
            step = self.omega * self.sample_time
            response = -np.expm1(-step) / (np.exp(1j * step) - np.exp(-step))
        of_smooth = np.sin(shift) / response.imag
        return (np.cos(shift) - of_smooth * response.real) * signal + of_smooth * smooth

    def _smoothed(self, signal: Any, smooth: Any) -> Any:
        return smooth - np.expm1(-self.omega * self.sample_time) * (signal - smooth)


class PhaseLead(PhaseShift):
    """Jᵢ = (cos φᵢ + sin φᵢ (s − ωᵢ) / (s + ωᵢ)) J, with φ = `lag` in radians.

    Jᵢ is the cost with its tone at ωᵢ advanced by φᵢ, which undoes a plant's lag of any size.

    Ports: J → J_lead (n,).
    """

    inputs = {"J": ()}
    formula = r"$e^{\,j\varphi}$"

    @by_name
    def __init__(self, omega: ArrayLike, lag: ArrayLike, **options: Any) -> None:
        self.outputs = {"J_lead": arguments.vector("omega", omega).shape}
        super().__init__(omega, lag, **options)

    def initial(self, cost: Any) -> Any:
        return cost + np.zeros_like(self.omega)

    def compute(self, t: float, smooth: Any, cost: Any) -> Any:
        return self._shifted(cost, smooth, self.lag)

    def derivative(self, t: float, smooth: Any, cost: Any) -> Any:
        return self.omega * (cost - smooth)

    def advance(self, t: float, smooth: Any, cost: Any) -> Any:
        return self._smoothed(cost, smooth)


class LaggedPhase(PhaseShift):
    """ψ_lag = Ωt − φ + (ψ − Ωt, with its tone at ωᵢ retarded by φᵢ), with φ = `lag` in radians.

    This is the phase of the probe as it comes back through the plant, which the Hessian estimator needs.

    Ports: psi (n,), angle (n,) → psi_lag (n,).
    """

    formula = r"$\psi-\varphi$"

    @by_name
    def __init__(self, omega: ArrayLike, lag: ArrayLike, **options: Any) -> None:
        shape = arguments.vector("omega", omega).shape
        self.inputs, self.outputs = {"psi": shape, "angle": shape}, {"psi_lag": shape}
        self.error_floor = 1e-9  # radians; ψ − Ωt carries the rounding of a large Ωt
        super().__init__(omega, lag, **options)

    def compute(self, t: float, smooth: Any, psi: Any, angle: Any) -> Any:
        return angle - self.lag + self._shifted(psi - angle, smooth, -self.lag)

    def derivative(self, t: float, smooth: Any, psi: Any, angle: Any) -> Any:
        return self.omega * (psi - angle - smooth)

    def advance(self, t: float, smooth: Any, psi: Any, angle: Any) -> Any:
        return self._smoothed(psi - angle, smooth)
