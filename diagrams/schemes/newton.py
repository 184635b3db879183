"""The Newton scheme with bounded update rates: Fig. 2 of the paper."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.bounded.hessian import HessianEstimator, RiccatiFilter
from ...blocks.bounded.integrators import Integrator
from ...blocks.bounded.modulation import Demodulator, PhaseModulator
from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ..seeking.diagram import Diagram
from .bounded_law import add_guard, add_lagged_phase, add_lead
from .common_wiring import (
    Cutoff,
    add_hold,
    add_washout,
    around,
    declare_lag,
    label_theta,
    probing_frequencies,
    scheme,
)


@scheme
def newton(
    plant: Any,
    *,
    theta0: PerParameter,
    omega: PerParameter | None = None,
    alpha: PerParameter,
    mu: PerParameter,
    gamma0: ArrayLike,
    omega_r: float = 0.1,
    washout: Cutoff = "auto",
    goal: str = "min",
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    lag: PerParameter | None = None,
    hold: ArrayLike | None = None,
    dt: float | None = None,
) -> Diagram:
    """Wire θ̇ = K₁ sin(Ωt + Γ μ J_h), where a Riccati filter drives Γ to the inverse Hessian.

    Γμ only scales each axis, so strongly coupled maps can make it unstable; `full_newton` has no such limit.

    plant    a block, a function θ → J, or None for a diagram meant for `Controller`
    theta0   the start of θ; a mapping or a Series also names the parameters
    alpha    α, the strength of each probe. K₁ = diag √(αᵢωᵢ) bounds θ̇, and θᵢ ripples by √(αᵢ/ωᵢ)
    mu       μ, the gain of each parameter. J_h is the cost after the washout
    goal     "min" or "max"
    omega    probing frequencies in rad/s; planned if left out, to suit the sample time `dt` if that is given
    gamma0   Γ(0), a scalar or a matrix in the units of H⁻¹: positive for goal="min", negative for "max"
    omega_r  bandwidth of the Riccati filter in rad/s
    washout  cutoff in rad/s of the high-pass filter on J, by default slow beside the probes and their beats.
             None is the scheme as published, whose Hessian estimate is right only if the extremum costs zero
    bounds   (low, high), which θ never leaves, probe included. Adds the signal "bound_active"
    delay    the plant's dead time and `time_constant` its lag, in seconds, and `lag` any further phase lag in
             radians at each ωᵢ; all are compensated
    hold     (start, stop) in seconds, or a list of such spans, in which the search pauses and Γ goes on learning
    """
    diagram, n = around(plant, "newton", theta0=theta0, omega=omega, alpha=alpha, mu=mu)
    omega = probing_frequencies(omega, n, dt, hessian=True, time_constant=time_constant)
    arguments.goal_sign(goal)
    lag = declare_lag(diagram, omega, delay, lag, time_constant)
    cost = add_washout(diagram, washout, omega, gap_share=0.1)
    # At a bound the gradient stays large, and the washout's own phase lead would turn it into a bias of Ĥ.
    early = (
        np.arctan(diagram["washout"].cutoff / omega) if bounds is not None and washout is not None else 0.0
    )
    steering = add_lead(diagram, add_hold(diagram, cost, hold), omega, lag - early)
    diagram.add("source", SinusoidalSource(omega))
    diagram.add(
        "phase", PhaseModulator(arguments.vector("mu", mu, n), newton=True, per_parameter=steering == "lead")
    )
    diagram.add("demodulator", Demodulator(omega, alpha))
    diagram.add("integrator", Integrator(arguments.vector("theta0", theta0, n), bounds=bounds))
    diagram.add("hessian", HessianEstimator(omega, alpha))
    diagram.add("riccati", RiccatiFilter(arguments.inverse_hessian(gamma0, n, goal), omega_r))
    diagram.connect(steering, "phase.J")
    diagram.connect(cost, "hessian.J")
    diagram.connect("source", "phase.angle")
    psi = add_guard(diagram, bounds)
    diagram.chain(psi, "demodulator", "integrator", "plant")
    diagram.chain(add_lagged_phase(diagram, psi, omega, lag), "hessian.psi", "riccati", "phase.gamma")
    label_theta(diagram)
    diagram.declare(inverse_hessian="riccati")
    return diagram
