"""The gradient scheme with bounded update rates: Fig. 1 of the paper."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from ...blocks import arguments
from ...blocks.integrators import Integrator
from ...blocks.modulation import Demodulator, PhaseModulator
from ...blocks.sources import SinusoidalSource
from ..diagram import Diagram
from .loop import Cutoff, add_washout, around, label_theta, probing_frequencies, scheme


@scheme
def gradient(
    plant: Any,
    *,
    theta0: ArrayLike,
    omega: ArrayLike | None = None,
    alpha: ArrayLike,
    mu: ArrayLike,
    goal: str = "min",
    washout: Cutoff = None,
    dt: float | None = None,
) -> Diagram:
    """Wire θ̇ᵢ = √(αᵢωᵢ) sin(ωᵢt ± μᵢJ). On average the error obeys θ̃' = ∓diag(αᵢμᵢ/2) H θ̃.

    It is simple and hard to upset, but its speed follows the curvature, so it is slow on narrow valleys.

    plant    a block, a function θ → J, or None for a diagram meant for `Controller`
    omega    probing frequencies in rad/s; planned if left out, to suit the sample time `dt` if that is given
    washout  cutoff in rad/s of a high-pass filter on J; None is the scheme as published
    """
    diagram, n = around(plant, "gradient", theta0=theta0, omega=omega, alpha=alpha, mu=mu)
    omega = probing_frequencies(omega, n, dt, hessian=False)
    cost = add_washout(diagram, washout, omega)
    diagram.add("source", SinusoidalSource(omega))
    diagram.add("phase", PhaseModulator(arguments.vector("mu", mu, n), goal=goal))
    diagram.add("demodulator", Demodulator(omega, alpha))
    diagram.add("integrator", Integrator(arguments.vector("theta0", theta0, n)))
    diagram.connect(cost, "phase.J")
    diagram.chain("source", "phase.angle", "demodulator", "integrator", "plant")
    label_theta(diagram)
    return diagram
