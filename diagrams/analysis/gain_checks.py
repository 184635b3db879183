"""Findings about a loop that moves too fast for its own probe, so that averaging does not hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...blocks.bounded.modulation import Demodulator, PhaseModulator
from ...blocks.core.arguments import Array
from ...blocks.dithered.amplitudes import DecayingAmplitude
from ...blocks.dithered.dither import Descent, Dither, GradientEstimator
from .findings import Finding
from .forward_path import ForwardPath
from .loops import Loop

# Amplitudes of the probe that θ̂ travels in one radian of it. From about 2 on, a filter or a lag makes it diverge.
_MOST_TRAVEL = 1.5
# Radians by which the cost swings the phase of the bounded law. This halves its speed, and 3.83 stops it.
_MOST_SWING = 2.2
# The rate of convergence, as a share of the slowest probe. The loop turns unstable from about 1 on.
_MOST_RATE = 0.5


def high_gain(loop: Loop, path: ForwardPath, optimum: Array | None) -> Iterator[Finding]:
    """Judge the gain by the slope and the curvature that the probe meets, at the start and at the extremum."""
    law = _law(loop)
    if law is None:
        return
    knob, amplitude, gain = law
    omega = loop.probes
    for theta, where in ((loop.theta0, "at the start"), (optimum, "near the extremum")):
        if theta is None:
            continue
        here = path.steady_cost(theta)
        ahead, behind = (
            np.array([path.steady_cost(theta + side * step) for step in np.diag(amplitude)])
            for side in (1, -1)
        )
        passed = np.abs(np.nan_to_num(path.responses(theta + amplitude / 2, omega[None])[0], nan=1.0))
        slope, bend = passed * (ahead - behind) / (2 * amplitude), (ahead + behind - 2 * here) / amplitude**2
        travel = np.abs(gain @ slope) / (amplitude * omega)
        # For the bounded law, the swing is twice that.
        haste = travel / (_MOST_SWING / 2 if knob == "mu" else _MOST_TRAVEL)
        rates = np.abs(gain.diagonal() * passed * bend)
        if loop.gamma0 is not None and theta is optimum:  # Γ has found the curvature by then
            rates = np.abs(gain.diagonal() / loop.gamma0.diagonal()) * (knob == "gain")
        excess = np.nan_to_num([haste, rates / (_MOST_RATE * omega.min())])
        if excess.max() > 1:
            is_rate, i = np.unravel_index(excess.argmax(), excess.shape)
            sign = (
                f"would converge at {rates[i]:.2g} per second, beside a probe of only {omega.min():.3g} rad/s"
                if is_rate
                else f"would move {2 * np.pi * travel[i]:.3g} times its probe's amplitude in one period"
            )
            yield Finding(
                "high_gain",
                f"{knob} is too high for the probe: {where}, {loop.name_of(int(i))} {sign}, so the search is erratic",
                f"divide {knob} by {4 * excess.max():.2g}, or probe faster",
                False,
            )
            return


def fast_decay(loop: Loop, cutoffs: list[float]) -> Iterator[Finding]:
    """Find a probe that shrinks faster than the washout forgets, whose remnant the demodulator then magnifies."""
    for block in loop.model.order:
        is_fast = isinstance(block, DecayingAmplitude) and block.rate > min(cutoffs, default=np.inf)
        if is_fast and (shrinking := (block.largest / block.smallest).max()) > 100:
            yield Finding(
                "fast_filter",
                f"the probe shrinks {shrinking:.2g}-fold at {block.rate:g} per second, faster than the washout at "
                f"{min(cutoffs):.3g} rad/s forgets, so what is left of J's level throws θ about",
                f"lower the rate of {block.name!r} to {min(cutoffs) / 5:.2g}, or raise `smallest`",
                False,
            )


def _law(loop: Loop) -> tuple[str, Array, Array] | None:
    """Return the name of the gain, the amplitude of the probe, and K in the mean motion θ̂′ = −K ∇J."""
    if not loop.is_as_built or loop.order > 1 or len(loop.probes) != len(loop.theta0):
        return None
    by_type: dict[type, Any] = {type(block): block for block in loop.model.order if block in loop.controller}
    n = len(loop.probes)
    gamma = np.eye(n) if loop.gamma0 is None else loop.gamma0
    if {PhaseModulator, Demodulator} <= by_type.keys():
        law, mu = by_type[Demodulator], np.broadcast_to(by_type[PhaseModulator].mu, n)
        return "mu", np.sqrt(law.alpha / law.omega), np.diag(law.alpha * (gamma @ mu) / 2)
    probes = [block for block in loop.model.order if isinstance(block, Dither)]
    if not {Descent, GradientEstimator} <= by_type.keys() or len(probes) != 1:
        return None
    amplitude = probes[0].amplitude
    if amplitude is None:
        amplitude = np.ravel(probes[0].inport_values[1])
    demodulation = by_type[GradientEstimator].demodulation_amplitude
    gain = np.broadcast_to(by_type[Descent].gain, n)[:, None] * gamma
    return "gain", amplitude, gain if demodulation is None else gain * (demodulation * amplitude / 2)
