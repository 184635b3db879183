"""Findings about a loop that moves too fast for its own probe, so that averaging does not hold."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...blocks.bounded.modulation import Demodulator, PhaseModulator
from ...blocks.core.arguments import Array
from ...blocks.dithered.amplitudes import DecayingAmplitude
from ...blocks.dithered.dither import Descent, Dither, GradientEstimator
from ...blocks.signals.delays import MovingAverage
from ...blocks.signals.filters import LowPass
from .feedback.loops import Loop
from .findings import Finding
from .forward_path import ForwardPath

# Amplitudes of the probe that θ̂ travels in one radian of it. From about 2 on, a filter or a lag makes it diverge.
_MOST_TRAVEL = 1.5
# The rate of convergence, as a share of the slowest probe. The loop turns unstable from about 1 on.
_MOST_RATE = 0.5
# Amplitudes by which the beats with the other probes swing θ̂, all in step. From about 11 on, it runs away.
_MOST_CROSSTALK = 10.0
# Radians by which the cost swings the phase of the bounded law. From about here on, it locks the phase.
_MOST_SWING = 2.2
# Periods of the probe for which a locked phase does a gradient scheme no harm.
_LONGEST_LOCK = 10


def high_gain(loop: Loop, path: ForwardPath, optimum: Array | None) -> Iterator[Finding]:
    """Judge the gain by the slope and the curvature that the probe meets, at the start and at the extremum."""
    if not loop.is_as_built or loop.order > 1 or len(loop.probes) != len(loop.theta0):
        return
    by_type: dict[type, Any] = {type(block): block for block in loop.controller}
    gamma = np.eye(len(loop.probes)) if loop.gamma0 is None else loop.gamma0
    dithers = [block for block in loop.model.order if isinstance(block, Dither)]
    if {PhaseModulator, Demodulator} <= by_type.keys():
        law, mu = by_type[Demodulator], np.broadcast_to(by_type[PhaseModulator].mu, len(gamma))
        yield from _locked_phase(loop, path, optimum, np.sqrt(law.alpha / law.omega), np.abs(gamma @ mu))
    elif {Descent, GradientEstimator} <= by_type.keys() and len(dithers) == 1:
        amplitude = dithers[0].amplitude
        if amplitude is None:
            amplitude = np.ravel(dithers[0].inport_values[1])
        gain = np.broadcast_to(by_type[Descent].gain, len(gamma))[:, None] * gamma
        if (demodulation := by_type[GradientEstimator].demodulation_amplitude) is not None:
            gain = gain * (demodulation * amplitude / 2)
        yield from _outrun_probe(loop, path, optimum, amplitude, gain)


def _locked_phase(
    loop: Loop, path: ForwardPath, optimum: Array | None, amplitude: Array, mu: Array
) -> Iterator[Finding]:
    """Find a cost so steep that ψ = ωt + μJ stands still, so that θ slides without probing while J falls at ω / μ."""
    omega = loop.probes
    swings = np.nan_to_num(mu * amplitude * np.abs(_felt(loop, path, loop.theta0, amplitude)[0]))
    pace = np.max(omega / mu)
    drop = np.inf if optimum is None else abs(path.steady_cost(loop.theta0) - path.steady_cost(optimum))
    is_harmful = loop.estimates_hessian or drop / pace > _LONGEST_LOCK * 2 * np.pi / omega.min()
    if swings.max() > _MOST_SWING and is_harmful:
        harm = "the Hessian estimate is wrong" if loop.estimates_hessian else "the search is slow"
        yield Finding(
            "high_gain",
            f"mu is too high for the probe: at the start, the cost swings the phase of "
            f"{loop.name_of(int(swings.argmax()))} by {swings.max():.2g} radians and locks it, so J changes by only "
            f"about {pace:.2g} per second, and {harm}",
            f"divide mu by {2 * swings.max() / _MOST_SWING:.2g}, or probe faster",
            False,
        )


def _outrun_probe(
    loop: Loop, path: ForwardPath, optimum: Array | None, amplitude: Array, gain: Array
) -> Iterator[Finding]:
    """Find an estimate that is not slow beside its probe. `gain` is K in its mean motion, θ̂′ = −K ∇J."""
    omega = loop.probes
    for theta, where in ((loop.theta0, "at the start"), (optimum, "near the extremum")):
        if theta is None:
            continue
        slope, bend = _felt(loop, path, theta, amplitude)
        travel = np.abs(gain @ slope) / (amplitude * omega)
        if loop.gamma0 is not None and theta is optimum:  # Γ has found the curvature by then
            bend = 1 / loop.gamma0.diagonal()
        rates = np.abs(gain.diagonal() * bend)
        crosstalk = np.abs(gain) @ (_beat_swings(loop) @ np.abs(slope * amplitude) / amplitude) / amplitude
        excess = np.nan_to_num(
            [travel / _MOST_TRAVEL, rates / (_MOST_RATE * omega.min()), crosstalk / _MOST_CROSSTALK]
        )
        if excess.max() > 1:
            cause, i = np.unravel_index(excess.argmax(), excess.shape)
            sign = (
                f"would move {2 * np.pi * travel[i]:.3g} times its probe's amplitude in one period",
                f"would converge at {rates[i]:.2g} per second, beside a probe of only {omega.min():.3g} rad/s",
                f"would swing by up to {crosstalk[i]:.2g} times its probe's amplitude as the other probes beat with it",
            )[cause]
            yield Finding(
                "high_gain",
                f"gain is too high for the probe: {where}, {loop.name_of(int(i))} {sign}, so the search is erratic",
                f"divide gain by {4 * excess.max():.2g}, or probe faster",
                False,
            )
            return


def _beat_swings(loop: Loop) -> Array:
    """Return the amplitude of the integral of a unit beat between each two probes, behind the loop's filters."""
    gaps = np.abs(np.subtract.outer(loop.probes, loop.probes))
    swings = np.divide(1.0, gaps, out=np.zeros_like(gaps), where=gaps > 0)
    if any(isinstance(block, MovingAverage) for block in loop.controller):
        return 0 * swings
    cutoff = min((block.cutoff for block in loop.controller if isinstance(block, LowPass)), default=np.inf)
    return swings / np.hypot(1, gaps / cutoff)


def _felt(loop: Loop, path: ForwardPath, theta: Array, amplitude: Array) -> tuple[Array, Array]:
    """Return the slope and the curvature along each parameter, across the probe and as the plant's lag passes them."""
    here = path.steady_cost(theta)
    ahead, behind = (
        np.array([path.steady_cost(theta + side * step) for step in np.diag(amplitude)]) for side in (1, -1)
    )
    passed = np.abs(np.nan_to_num(path.responses(theta + amplitude / 2, loop.probes[None])[0], nan=1.0))
    return passed * (ahead - behind) / (2 * amplitude), passed * (ahead + behind - 2 * here) / amplitude**2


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
