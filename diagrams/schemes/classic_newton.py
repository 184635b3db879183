"""The Newton scheme of Ghaffari, Krstić and Nešić."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.bounded.hessian import RiccatiFilter
from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.dithered.dither import Descent, DitherHessianEstimator, GradientEstimator
from ..seeking.diagram import Diagram
from .common_wiring import Cutoff, add_washout, around, declare_lag, probing_frequencies, scheme
from .dithered import Amplitude, DitheredLoop, Smoothing, numbers_of


@scheme
def classic_newton(
    plant: Any,
    *,
    theta0: PerParameter,
    omega: PerParameter | None = None,
    amplitude: Amplitude,
    gain: PerParameter,
    gamma0: ArrayLike,
    omega_r: float = 0.1,
    washout: Cutoff = "auto",
    lowpass: Smoothing = "auto",
    goal: str = "min",
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    lag: PerParameter | None = None,
    hold: ArrayLike | None = None,
    dt: float | None = None,
) -> Diagram:
    """Wire θ = θ̂ + a sin Ωt,  θ̂' = −K Γ Ĝ, where a Riccati filter drives Γ to the inverse Hessian.

    Once it has, parameter i converges at the rate `gain`ᵢ whatever the map. It does not bound θ̇. Far from the
    optimum the ripple of Ĥ can make Γ escape: then lower `lowpass`, or swap in `SafeRiccatiFilter`.

    gain     the diagonal of K, per second
    gamma0   Γ(0), a scalar or a matrix in the units of H⁻¹: positive for goal="min", negative for "max"
    omega_r  bandwidth of the Riccati filter in rad/s
    washout  by default a twentieth of the smallest gap between tones
    lowpass  filters both Ĝ and Ĥ, by default at a fifth of the slowest probe or beat

    The other arguments are those of `classic`. Signals: theta, theta_hat, theta_rate, J, gamma.
    """
    diagram, n = around(
        plant, "classic_newton", theta0=theta0, omega=omega, amplitude=numbers_of(amplitude), gain=gain
    )
    omega = probing_frequencies(omega, n, dt, hessian=True, time_constant=time_constant)
    arguments.goal_sign(goal)
    gamma0 = arguments.inverse_hessian(gamma0, n, goal)
    lag = declare_lag(diagram, omega, delay, lag, time_constant)
    cost = add_washout(diagram, washout, omega, gap_share=0.05)
    loop = DitheredLoop(diagram, SinusoidalSource(omega), theta0, amplitude, bounds)
    loop.add_estimator("demodulator", GradientEstimator(omega, loop.amplitude, lag=lag), cost)
    loop.add_estimator("hessian", DitherHessianEstimator(omega, loop.amplitude, lag=lag), cost)
    diagram.add("riccati", RiccatiFilter(gamma0, omega_r))
    diagram.add("gain", Descent(arguments.vector("gain", gain, n), newton=True))
    diagram.connect(loop.add_lowpass("lowpass", "demodulator", lowpass, np.zeros(n)), "gain.G")
    hessian = loop.add_lowpass("hessian_lowpass", "hessian", lowpass, np.linalg.inv(gamma0))
    diagram.chain(hessian, "riccati", "gain.gamma")
    loop.close(hold)
    diagram.declare(inverse_hessian="riccati")
    return diagram
