"""The proportional-integral scheme, in the manner of Guay."""

from __future__ import annotations

from typing import Any

import bdsim
import numpy as np

from ...blocks.bounded.integrators import Integrator
from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.dithered.dither import Descent, Dither, GradientEstimator
from ...blocks.plants.maps import QuadraticMap, StaticMap
from ...blocks.signals.filters import LowPass
from ...blocks.signals.leads import Differentiator
from ...blocks.signals.saturation import Saturation, inner_bounds
from ..seeking.diagram import Diagram
from .common_wiring import around, cost_block, declare_lag, probing_frequencies, scheme

_CUTOFF_PER_PROBE = 10.0
_SMOOTHING_PER_CUTOFF = 5.0


@scheme
def proportional_integral(
    plant: Any,
    *,
    theta0: PerParameter,
    omega: PerParameter | None = None,
    amplitude: PerParameter,
    gain: PerParameter,
    integral_time: PerParameter = 1.0,
    cutoff: float | None = None,
    goal: str = "min",
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    dt: float | None = None,
) -> Diagram:
    """Wire θ = θ̂ ∓ (k/a) z + a sin Ωt,  θ̂' = ∓z/τ,  z = (dJ/dt) sin Ωt.

    It is for a plant in which θ moves the rate of J, through one integration or lag, and not J itself. It probes
    faster than that plant moves, so it does not wait for it to settle, and can hold one that is unstable.

    amplitude      a. The plant smooths the probe, so it is usually large
    gain           k, the proportional gain
    integral_time  τ, in seconds
    cutoff         of the filter that takes dJ/dt, in rad/s, by default 10 max(omega). A low-pass filter five times
                   as fast smooths z, so that the loop is never algebraic
    bounds         θ is clipped to them, and θ̂ stays one amplitude inside
    time_constant  the lag of a sensor behind the plant, in seconds. Leave out the plant's own

    The other arguments are those of `classic`. Signals: theta, theta_hat, J, and correction, which is ∓(k/a) z.
    """
    per_parameter = {"amplitude": amplitude, "gain": gain, "integral_time": integral_time}
    diagram, n = around(plant, "proportional_integral", theta0=theta0, omega=omega, **per_parameter)
    if isinstance(diagram["plant"], StaticMap | QuadraticMap):
        arguments.warn(
            "proportional_integral needs a plant in which θ moves the rate of J, and on a map without dynamics it "
            "stalls or diverges; use classic, or put a lag ahead of the map with series"
        )
    amplitude, gain, integral_time = (
        arguments.vector(name, value, n, positive=True) for name, value in per_parameter.items()
    )
    omega = probing_frequencies(omega, n, dt, hessian=False)
    cutoff = (
        _CUTOFF_PER_PROBE * omega.max()
        if cutoff is None
        else arguments.number("cutoff", cutoff, positive=True)
    )
    lag = declare_lag(diagram, omega, delay, None, time_constant)
    inside = arguments.Limits(*inner_bounds(bounds, amplitude, "lower the amplitude"))
    start = np.clip(arguments.vector("theta0", theta0, n), *inside)

    diagram.add("source", SinusoidalSource(omega))
    diagram.add("slope", Differentiator(cutoff))
    diagram.add("demodulator", GradientEstimator(omega, amplitude, lag=lag, demodulation_amplitude=1.0))
    diagram.add("lowpass", LowPass(_SMOOTHING_PER_CUTOFF * cutoff, start=np.zeros(n)))
    diagram.add("integral", Descent(1 / integral_time, goal=goal))
    diagram.add("proportional", Descent(gain / amplitude, goal=goal))
    diagram.add("integrator", Integrator(start, bounds=None if bounds is None else inside))
    diagram.add("probe", Dither(omega, amplitude))
    diagram.add(theta := "sum", bdsim.blocks.Sum("+++"))
    diagram.chain(cost_block(diagram), "slope", "demodulator.J", "lowpass", "integral", "integrator", "sum.0")
    diagram.chain("lowpass", "proportional", "sum.1")
    diagram.chain("source", "probe", "sum.2")
    diagram.connect("source", "demodulator.angle")
    if bounds is not None:
        diagram.add(theta := "limit", Saturation(bounds, n=n))
        diagram.connect("sum", "limit")
    diagram.connect(theta, "plant")
    diagram.declare(theta=theta)
    diagram.declare(estimate="integrator")
    diagram.label("correction", "proportional", ndim=1)
    return diagram
