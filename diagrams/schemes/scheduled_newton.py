"""The Newton-like scheme with a scheduled amplitude, in the manner of Moase, Manzie and Brear."""

from __future__ import annotations

from typing import Any

from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.dithered.scheduled import HarmonicObserver, ScheduledStep
from ..seeking.diagram import Diagram
from .common_wiring import around, cost_block, declare_lag, probing_frequencies, scheme
from .dithered import DitheredLoop


@scheme
def scheduled_newton(
    plant: Any,
    *,
    theta0: PerParameter,
    omega: PerParameter | None = None,
    amplitude: float,
    gain: float,
    min_amplitude: float | None = None,
    amplitude_rate: float | None = None,
    reach: float = 2.0,
    goal: str = "min",
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    dt: float | None = None,
) -> Diagram:
    """Wire θ = θ̂ + a sin ωt,  θ̂' = −gain × J′ / J″ for one parameter, with a probe that shrinks as θ̂ settles.

    It converges at the rate `gain` whatever the curvature. Where Newton's step is longer than `reach` amplitudes, or
    the map curves the wrong way, θ̂ crawls downhill instead, so start with a wide probe.

    amplitude       a at the start
    gain            the rate of convergence, per second; about omega / 100
    min_amplitude   a at the end, by default a sixteenth of the start
    amplitude_rate  how fast a follows the size of the step, per second, by default gain / 2
    reach           the longest Newton step that is trusted, in amplitudes

    The other arguments are those of `classic`. Signals: theta, theta_hat, theta_rate, J, amplitude, hessian.
    """
    diagram, n = around(plant, "scheduled_newton", theta0=theta0, omega=omega)
    if n != 1:
        raise ValueError(f"scheduled_newton takes one parameter, not {n}; for several, use classic_newton")
    gain = arguments.number("gain", gain, positive=True)
    amplitude = arguments.number("amplitude", amplitude, positive=True)
    omega = probing_frequencies(omega, n, dt, hessian=True, time_constant=time_constant)
    lag = declare_lag(diagram, omega, delay, None, time_constant)
    step = ScheduledStep(
        gain,
        amplitude,
        amplitude / 16 if min_amplitude is None else min_amplitude,
        gain / 2 if amplitude_rate is None else amplitude_rate,
        reach=reach,
        goal=goal,
        bounds=bounds,
    )
    loop = DitheredLoop(diagram, SinusoidalSource(omega), theta0, diagram.add("step", step), bounds)
    loop.add_estimator("observer", HarmonicObserver(omega[0], lag=lag[0]), cost_block(diagram))
    diagram.connect("observer.g", "step.g")
    diagram.connect("observer.h", "step.h")
    if bounds is not None:
        diagram.connect("integrator", "step.theta_hat")
    loop.close(None, rate="step")
    diagram.label("amplitude", "step.a")
    diagram.declare(hessian="step.H")
    return diagram
