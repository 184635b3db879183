"""The classical gradient scheme, which adds its probe to the estimate."""

from __future__ import annotations

from typing import Any

import bdsim
import numpy as np
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import PerParameter
from ...blocks.dithered.dither import Descent, GradientEstimator
from ..seeking.diagram import Diagram
from .common_wiring import (
    Cutoff,
    add_washout,
    around,
    declare_delay,
    declare_lag,
    gradient_source,
    probing_frequencies,
    scheme,
)
from .dithered import Amplitude, DitheredLoop, Randomness, Smoothing, numbers_of


@scheme
def classic(
    plant: Any,
    *,
    theta0: PerParameter,
    omega: PerParameter | None = None,
    amplitude: Amplitude,
    gain: PerParameter,
    washout: Cutoff = "auto",
    lowpass: Smoothing = None,
    goal: str = "min",
    phase: PerParameter = 0.0,
    demodulation_amplitude: PerParameter | None = None,
    demodulation_phase: PerParameter | None = None,
    bounds: Any = None,
    time_constant: float = 0.0,
    delay: float = 0.0,
    lag: PerParameter | None = None,
    probe: str = "sine",
    seed: int = 0,
    pairs: bool = False,
    hold: ArrayLike | None = None,
    reset: ArrayLike | None = None,
    dt: float | None = None,
) -> Diagram:
    """Wire θ = θ̂ + a sin(Ωt + phase),  θ̂' = ∓K Ĝ,  Ĝᵢ = (2/aᵢ) sin(ωᵢt + phaseᵢ) J_h. On average θ̃' = ∓K H θ̃.

    θ̂ is the estimate, θ̃ its error, J_h the cost after the washout and H the Hessian. It does not bound θ̇, and its speed
    follows the curvature.

    plant      a block, a function θ → J, or None for a diagram meant for `Controller`
    theta0     the start of θ̂; a mapping or a Series also names the parameters
    goal       "min" or "max", for the upper or the lower sign
    omega      probing frequencies in rad/s; planned if left out, to suit the sample time `dt` if that is given
    amplitude  a, or a block that varies it: `DecayingAmplitude`, `AdaptiveAmplitude`
    gain       the diagonal of K
    phase      of each probe at t = 0, in radians
    washout    cutoff in rad/s of the high-pass filter on J, by default min(omega) / 20, or None
    lowpass    cutoff in rad/s of a low-pass filter on Ĝ, "period" for its mean over one common period, or None
    demodulation_amplitude, demodulation_phase   take the place of 2/a and of `phase` in Ĝ
    bounds     (low, high), which θ never leaves: θ̂ starts and stays one amplitude inside. Adds "bound_active"
    delay      the plant's dead time and `time_constant` its lag, in seconds, and `lag` any further phase lag in
               radians at each ωᵢ; all are compensated
    probe      "sine", "square" or "triangle", each of peak a. Or "stochastic": a `RandomProbe`, which `seed` fixes and
               no disturbance can lock onto; `omega` is then its bandwidth
    pairs      probe two parameters at each frequency, a quarter period apart; `omega` then has one entry a pair
    hold       (start, stop) in seconds, or a list of such spans, in which θ̂ stands still
    reset      spans in which θ̂ returns to `theta0`, at most as fast as the probe moves

    Signals: theta, theta_hat, theta_rate, J.
    """
    is_random = isinstance(probe, str) and probe == "stochastic"
    diagram, n = around(
        plant,
        "classic",
        theta0=theta0,
        omega=None if pairs else omega,
        amplitude=numbers_of(amplitude),
        gain=gain,
    )
    if is_random:
        _refuse_for_a_random_probe(
            phase=phase,
            demodulation_amplitude=demodulation_amplitude,
            demodulation_phase=demodulation_phase,
            delay=delay,
            lag=lag,
            pairs=pairs,
            lowpass=isinstance(lowpass, str) and lowpass == "period",
        )
        if omega is None:
            omega = probing_frequencies(None, 1, dt, hessian=False, time_constant=time_constant)[0]
        omega = arguments.vector("omega", omega, n, positive=True)
        declare_delay(diagram, omega, 0.0, time_constant)
        cost = add_washout(diagram, washout, omega)
        loop = DitheredLoop(diagram, Randomness(omega, seed), theta0, amplitude, bounds)
        diagram.add("demodulator", bdsim.blocks.Prod("**"))
        diagram.connect("probe.M", "demodulator.0")  # bdsim's product takes a vector only before a number
        diagram.connect(cost, "demodulator.1")
    else:
        source = gradient_source(omega, n, dt, pairs=pairs, time_constant=time_constant, phase=phase)
        if demodulation_phase is not None:
            behind = arguments.vector("phase", phase, n) - arguments.vector(
                "demodulation_phase", demodulation_phase, n
            )
            lag = behind + arguments.vector("lag", 0.0 if lag is None else lag, n)
        lag = declare_lag(diagram, source.omega, delay, lag, time_constant)
        cost = add_washout(diagram, washout, source.omega)
        loop = DitheredLoop(diagram, source, theta0, amplitude, bounds, probe)
        estimator = GradientEstimator(
            source.omega, loop.amplitude, lag=lag, probe=probe, demodulation_amplitude=demodulation_amplitude
        )
        loop.add_estimator("demodulator", estimator, cost)
    diagram.add("gain", Descent(arguments.vector("gain", gain, n), goal=goal))
    diagram.connect(loop.add_lowpass("lowpass", "demodulator", lowpass, np.zeros(n)), "gain")
    loop.close(hold, reset)
    return diagram


def _refuse_for_a_random_probe(**settings: Any) -> None:
    for name, value in settings.items():
        if np.any(value):
            raise ValueError(
                f"this {name} does not suit probe='stochastic', which has no phase and no period; leave it out. "
                "For a late plant, keep 1 / omega well above its delay"
            )
