"""The gradient scheme with bounded update rates: Fig. 1 of the paper."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ...blocks.bounded.integrators import Integrator
from ...blocks.bounded.modulation import Demodulator, PhaseModulator
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ..seeking.diagram import Diagram
from .bounded_law import add_guard, add_lead
from .common_wiring import (
    Cutoff,
    add_hold,
    add_reset,
    add_washout,
    around,
    declare_lag,
    gradient_source,
    label_theta,
    scheme,
)


@scheme
def gradient(
    plant: Any,
    *,
    theta0: PerParameter,
    omega: PerParameter | None = None,
    alpha: PerParameter,
    mu: PerParameter,
    goal: str = "min",
    washout: Cutoff = None,
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    lag: PerParameter | None = None,
    probe: str = "sine",
    pairs: bool = False,
    hold: ArrayLike | None = None,
    reset: ArrayLike | None = None,
    dt: float | None = None,
) -> Diagram:
    """Wire θ̇ᵢ = √(αᵢωᵢ) sin(ωᵢt ± μᵢJ). On average the error obeys θ̃' = ∓diag(αᵢμᵢ/2) H θ̃.

    It is simple and hard to upset, but its speed follows the curvature, so it is slow on narrow valleys.

    plant    a block, a function θ → J, or None for a diagram meant for `Controller`
    theta0   the start of θ; a mapping or a Series also names the parameters. θ̃ is θ less the optimum, H the Hessian
    alpha    α, the strength of each probe: |θ̇ᵢ| ≤ √(αᵢωᵢ), and θᵢ ripples by √(αᵢ/ωᵢ)
    mu       μ, the gain of each parameter
    goal     "min" or "max", for the upper or the lower sign
    omega    probing frequencies in rad/s; planned if left out, to suit the sample time `dt` if that is given
    washout  cutoff in rad/s of a high-pass filter on J; None is the scheme as published
    bounds   (low, high), which θ never leaves, probe included. Adds the signal "bound_active"
    delay    the plant's dead time and `time_constant` its lag, in seconds, and `lag` any further phase lag in
             radians at each ωᵢ; all are compensated
    probe    the shape of θ̇: "sine", "square" or "triangle"
    pairs    probe two parameters at each frequency, a quarter period apart; `omega` then has one entry a pair
    hold     (start, stop) in seconds, or a list of such spans, in which the search pauses and the probe goes on
    reset    spans in which θ returns to `theta0`, within its rate bound
    """
    diagram, n = around(plant, "gradient", theta0=theta0, omega=None if pairs else omega, alpha=alpha, mu=mu)
    theta0, mu = arguments.vector("theta0", theta0, n), arguments.vector("mu", mu, n)
    source = gradient_source(omega, n, dt, pairs=pairs, time_constant=time_constant)
    lag = declare_lag(diagram, source.omega, delay, lag, time_constant)
    cost = add_washout(diagram, washout, source.omega)
    cost = add_lead(diagram, add_hold(diagram, cost, hold), source.omega, lag)
    diagram.add("source", source)
    diagram.add("phase", PhaseModulator(mu, goal=goal, per_parameter=cost == "lead"))
    law = diagram.add("demodulator", Demodulator(source.omega, alpha, probe=probe))
    diagram.add("integrator", Integrator(theta0, bounds=bounds))
    diagram.connect(cost, "phase.J")
    diagram.connect("source", "phase.angle")
    diagram.connect(add_guard(diagram, bounds), "demodulator")
    diagram.chain(add_reset(diagram, "demodulator", reset, law.max_rate, law.omega), "integrator", "plant")
    label_theta(diagram)
    return diagram
