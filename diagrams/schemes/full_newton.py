"""The full Newton scheme: one chosen rate of convergence on any map, under hard rate bounds."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ...blocks.bounded.integrators import Integrator
from ...blocks.bounded.safe_riccati import SafeRiccatiFilter
from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.full_newton.newton_step import NewtonStep, ProbeDirections, SteeredProbe
from ...blocks.full_newton.observer import QuadraticObserver
from ..seeking.diagram import Diagram
from .common_wiring import around, cost_block, declare_delay, label_theta, scheme
from .newton_design import default_gamma0, design_full_newton


@scheme
def full_newton(
    plant: Any,
    *,
    theta0: PerParameter,
    max_rate: PerParameter,
    rate: float,
    ripple: PerParameter | None = None,
    omega: PerParameter | None = None,
    gamma0: ArrayLike | None = None,
    goal: str = "min",
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    dt: float | None = None,
) -> Diagram:
    """Wire θ̇ = B cos Ωt − ρ Γ ĝ, which probes along a square root B of Γ and takes the whole Newton step.

    ĝ estimates the gradient, and Γ the inverse Hessian. Once Γ has found it, every component of the error decays as
    exp(−rate × t).

    plant     a block, a function θ → J, or None for a diagram meant for `Controller`
    theta0    the start of θ; a mapping or a Series also names the parameters
    goal      "min" or "max"
    max_rate  the bound on |θ̇ᵢ|, which always holds. It also tells the scheme the units of each parameter
    rate      the rate of convergence ρ, per second
    ripple    the largest amplitude of the probe in θᵢ. Use as much as you can accept if J is noisy
    omega     probing frequencies in rad/s. By default the slowest is 1000 × rate, or what `ripple`, `delay`,
              `time_constant` and the sample time `dt` call for
    gamma0    Γ(0), a scalar or a matrix in the units of H⁻¹: positive for goal="min", negative for "max"
    bounds    (low, high), which θ never leaves. The probe is at most 2% of high − low. Adds "bound_active"
    delay     the plant's dead time and `time_constant` its lag, in seconds; both are compensated

    Signals: theta, theta_rate, J, gamma, and theta_hat, which is θ without the probe.
    """
    diagram, n = around(plant, "full_newton", theta0=theta0, max_rate=max_rate, ripple=ripple, omega=omega)
    theta0 = arguments.vector("theta0", theta0, n)
    max_rate = arguments.vector("max_rate", max_rate, n, positive=True)
    rate = arguments.number("rate", rate, positive=True)
    delay = arguments.number("delay", delay, nonnegative=True)
    sign = arguments.goal_sign(goal)
    gamma0 = sign * default_gamma0(max_rate) if gamma0 is None else arguments.inverse_hessian(gamma0, n, goal)
    low, high = arguments.bounds(bounds, theta0)
    design = design_full_newton(
        max_rate,
        rate,
        ripple=None if ripple is None else arguments.vector("ripple", ripple, n, positive=True),
        omega=None if omega is None else arguments.frequencies(omega, n),
        width=high - low,
        delay=delay,
        time_constant=arguments.number("time_constant", time_constant, nonnegative=True),
        dt=None if dt is None else arguments.number("dt", dt, positive=True),
    )

    delay = declare_delay(diagram, design.omega, delay, time_constant)
    diagram.add("source", SinusoidalSource(design.omega))
    diagram.add(
        "hessian", QuadraticObserver(design.omega, theta0, design.omega_g, design.omega_H, delay=delay)
    )
    diagram.add("riccati", SafeRiccatiFilter(gamma0, design.omega_r, omega_l=None))
    diagram.add("directions", ProbeDirections(design.speed))
    diagram.add("step", NewtonStep(rate, design.omega, bounds=bounds))
    diagram.add("demodulator", SteeredProbe(design.omega, max_rate))
    diagram.add("integrator", Integrator(theta0, bounds=bounds))
    diagram.chain("demodulator", "integrator", "plant")
    diagram.chain(cost_block(diagram), "hessian.J", "riccati", "directions.gamma")
    diagram.connect("source", "demodulator.angle", "hessian.angle")
    diagram.connect("integrator", "hessian.theta")
    diagram.connect("hessian.H", "step.H")
    diagram.connect("hessian.gradient", "step.gradient")
    diagram.connect("hessian.trust", "step.trust")
    diagram.connect("hessian.noise", "directions.noise")
    diagram.connect("riccati", "step.gamma", "hessian.gamma")
    diagram.connect("directions", "demodulator.B", "step.B", "hessian.B")
    diagram.connect("step.u", "demodulator.u", "hessian.u")
    if bounds is not None:
        diagram.connect("hessian.theta_hat", "step.theta_hat")
        diagram.label("bound_active", "step.bound_active")
    label_theta(diagram)
    diagram.declare(estimate="hessian.theta_hat")
    diagram.declare(inverse_hessian="riccati")
    return diagram
