"""Seeks the extremum of a derivative of the cost, such as the steepest point of a sigmoid."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.dithered.dither import HIGHEST_DERIVATIVE, DerivativeEstimator, Descent
from ..seeking.diagram import Diagram
from .common_wiring import Cutoff, add_washout, around, declare_lag, probing_frequencies, scheme
from .dithered import Amplitude, DitheredLoop, Smoothing, numbers_of


@scheme
def derivative_seeking(
    plant: Any,
    *,
    theta0: PerParameter,
    omega: PerParameter | None = None,
    amplitude: Amplitude,
    gain: float,
    order: int = 1,
    washout: Cutoff = "auto",
    lowpass: Smoothing = None,
    goal: str = "min",
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    lag: PerParameter | None = None,
    hold: ArrayLike | None = None,
    dt: float | None = None,
) -> Diagram:
    """Wire θ = θ̂ + a sin ωt,  θ̂' = ∓gain × D for one parameter, where D estimates derivative `order` + 1 of J.

    It finds the extremum of derivative `order`: with order=1 and goal="max", the steepest rise of J.
    The ripple of D grows as a⁻ᵒʳᵈᵉʳ, and biases θ̂ if it gets there; use a wide or fast probe, and `lowpass`.

    The other arguments are those of `classic`. Signals: theta, theta_hat, theta_rate, J.
    """
    diagram, n = around(
        plant, "derivative_seeking", theta0=theta0, omega=omega, amplitude=numbers_of(amplitude), gain=gain
    )
    if n != 1:
        raise ValueError(
            f"derivative seeking takes one parameter, not {n}; give theta0 and the plant a single one"
        )
    order = arguments.whole_number("order", order, least=0, most=HIGHEST_DERIVATIVE - 1)
    # The harmonic that is demodulated needs its samples too.
    step = None if dt is None else arguments.number("dt", dt, positive=True) * max((order + 1) / 2, 1)
    omega = probing_frequencies(omega, n, step, hessian=True, time_constant=time_constant)
    lag = declare_lag(diagram, omega, delay, lag, time_constant)
    cost = add_washout(diagram, washout, omega)
    loop = DitheredLoop(diagram, SinusoidalSource(omega), theta0, amplitude, bounds)
    loop.add_estimator("demodulator", DerivativeEstimator(order + 1, loop.amplitude, lag=lag), cost)
    diagram.add("gain", Descent(arguments.vector("gain", gain, n), goal=goal))
    diagram.connect(loop.add_lowpass("lowpass", "demodulator", lowpass, np.zeros(n)), "gain")
    loop.close(hold)
    return diagram
