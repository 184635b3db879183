"""Turns what a user knows into the frequencies, probe size and filters of the full Newton scheme."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...blocks.core.arguments import Array, show, warn, which
from ..probing.frequencies import SAMPLES_PER_PERIOD, plan_frequencies
from ..probing.tones import smallest_gap, tone_collisions

# Frequencies, in multiples of the rate of convergence.
# Higher makes the ripple smaller, and asks for a faster plant and a quieter cost.
SLOWEST_PROBE = 1000.0
# Higher meets a smaller `ripple` at full speed, and takes more steps to simulate.
SLOWEST_PROBE_AT_MOST = 10_000.0
# The gap between tones. Higher keeps the estimates further apart, and needs faster probes.
COMFORTABLE_GAP = 80.0
# Lower accepts a faster rate for a given sample time, closer to instability.
LEAST_GAP = 8.0
# Lower keeps the probes nearer to a slow plant's bandwidth, and the estimates less well apart.
GAP_FOR_A_SLOW_PLANT = 16.0

# In units of 1 / rate. Higher accepts a later plant, with less margin for an error in the delay.
LONGEST_DELAY = 0.1

# Higher keeps the probes faster behind a delay, and lets an error in it harm more. At π, one of 10% is harmless.
DELAYED_RADIANS = math.pi
# Higher keeps `fastest_rate` further from instability, and takes more samples.
GAP_TO_SPARE = 1.05

# The filters. Each is the least of a share of the gap and a multiple of the rate.
# Higher follows the gradient sooner, and lets in more of the neighbouring tones.
GRADIENT_PER_GAP = 0.48
# Higher leaves less lag in the step, and more noise.
GRADIENT_PER_RATE = 100.0
# Higher learns the Hessian sooner, with more ripple from the beats between tones.
HESSIAN_PER_GAP = 0.2
# Higher follows a changing curvature sooner, and averages less noise away.
HESSIAN_PER_RATE = 30.0
# Higher finds Γ sooner. If Γ grows faster than the fit's errors die, θ wanders along flat directions.
RICCATI_PER_HESSIAN = 0.6
# Higher recovers sooner from a poor Γ(0), and passes more of the Hessian's noise to the step.
RICCATI_PER_RATE = 12.0
# ω_r × delay. Higher finds Γ sooner behind a delay, and reshapes the probe more before its answer is in.
RICCATI_TIMES_DELAY = 0.2

# The probe's share of each actuator's speed. Higher reads a noisy cost better, and leaves less for the step.
PROBE_SHARE = 0.5
# θ rests one ripple inside a bound. Higher rests closer to it, and asks for a faster plant.
FASTER_BETWEEN_BOUNDS = 2.0
# Higher warns of a smaller cut of the speed by the bounds.
UNSPOKEN_CUT = 0.9
# Lower accepts a smaller `ripple`, with which θ moves more slowly than `max_rate` suggests.
LEAST_SHARE_OF_SPEED = 0.01
# Higher rests closer to a bound, with a weaker probe.
RIPPLES_BETWEEN_BOUNDS = 50.0


class NewtonDesign(NamedTuple):
    """The probing frequencies, each parameter's top probing speed, and the bandwidths of the three filters."""

    omega: Array
    speed: Array
    omega_g: float
    omega_H: float
    omega_r: float


def design_full_newton(
    max_rate: Array,
    rate: float,
    *,
    ripple: Array | None,
    omega: Array | None,
    width: Array,
    delay: float,
    time_constant: float,
    dt: float | None,
) -> NewtonDesign:
    """Choose what the user left open, or say which wish cannot be met. `width` is the room between the bounds."""
    if rate * delay > LONGEST_DELAY:
        raise ValueError(
            f"rate={rate:g} is too fast for delay={delay:g}: lower rate to {_below(LONGEST_DELAY / delay)} or less"
        )
    speed = PROBE_SHARE * max_rate
    if omega is None:
        slowest = SLOWEST_PROBE * rate * (FASTER_BETWEEN_BOUNDS if np.isfinite(width).any() else 1)
        if ripple is not None:
            slowest = min(float(np.max(speed / ripple)), SLOWEST_PROBE_AT_MOST * rate)
        omega = _planned(len(speed), slowest, rate, delay, time_constant, dt)
    else:
        _check_given(omega, rate, dt)
    if ripple is not None:
        _check_ripple(ripple, omega, max_rate)
        speed = np.minimum(speed, ripple * omega.min())
    speed = _within_bounds(speed, width, omega.min(), ripple)

    gap = smallest_gap(omega, dt=dt)
    omega_H = min(HESSIAN_PER_GAP * gap, HESSIAN_PER_RATE * rate)
    omega_r = min(RICCATI_PER_HESSIAN * omega_H, RICCATI_PER_RATE * rate)
    if delay:
        omega_r = min(omega_r, RICCATI_TIMES_DELAY / delay)
    omega_g = min(GRADIENT_PER_GAP * gap, GRADIENT_PER_RATE * rate)
    return NewtonDesign(omega, speed, omega_g, omega_H, omega_r)


def _within_bounds(speed: Array, width: Array, slowest: float, ripple: Array | None) -> Array:
    """Return the probing speed that the room between the bounds allows, and say so if that is less than was asked."""
    widest = width / RIPPLES_BETWEEN_BOUNDS
    allowed = np.minimum(speed, widest * slowest)
    if (is_cut := allowed < UNSPOKEN_CUT * speed).any():
        top_speed = show(_rounded(allowed / PROBE_SHARE))
        warn(
            f"the bounds cap the probe{which(is_cut)} at {1 / RIPPLES_BETWEEN_BOUNDS:.0%} of high − low, "
            f"{show(_rounded(widest))}{'' if ripple is None else f', under ripple={show(ripple)}'}, so θ moves at "
            f"{top_speed} at most, under max_rate (max_step in minimize); "
            "ask for no more than that, widen the bounds, or use adaptive_newton"
        )
    return allowed


def _rounded(values: Array) -> list[float]:
    return [float(f"{value:.3g}") for value in values]


def default_gamma0(max_rate: Array) -> Array:
    """Return I, stretched to the parameters' units as their speeds reveal them."""
    return np.diag((max_rate / np.exp(np.mean(np.log(max_rate)))) ** 2)


def fastest_rate(n: int, dt: float) -> float:
    """Return the rate that settles n parameters in the fewest samples, just under the highest one accepted."""
    return _widest_gap(n, dt) / (GAP_TO_SPARE * LEAST_GAP)


def _multiples(n: int) -> Array:
    """Return the planned frequencies in units of the gap between their tones."""
    plan = plan_frequencies(n)
    return plan / smallest_gap(plan)


def _widest_gap(n: int, dt: float) -> float:
    return float(2 * math.pi / (SAMPLES_PER_PERIOD * dt * _multiples(n)[-1]))


def _planned(
    n: int, slowest: float, rate: float, delay: float, time_constant: float, dt: float | None
) -> Array:
    multiples = _multiples(n)
    gap = slowest / multiples[0]
    if delay:
        gap = min(gap, DELAYED_RADIANS / (delay * multiples[-1]))
    gap = max(gap, COMFORTABLE_GAP * rate)
    if time_constant:
        # A probe beyond the plant's bandwidth comes back weak, and undoing that magnifies noise.
        gap = min(gap, max(1 / (time_constant * multiples[-1]), GAP_FOR_A_SLOW_PLANT * rate))
    if dt is not None:
        gap = min(gap, _widest_gap(n, dt))
        if gap < LEAST_GAP * rate:
            raise ValueError(
                f"rate={rate:g} is too fast for {n} parameters sampled at dt={dt:g}: lower rate to "
                f"{_below(gap / LEAST_GAP)} or less, or dt to {_below(dt * gap / (LEAST_GAP * rate))} or less"
            )
    return gap * multiples


def _check_given(omega: Array, rate: float, dt: float | None) -> None:
    if collisions := tone_collisions(omega, dt=dt):
        raise ValueError(
            f"omega={show(omega)} cannot reveal the Hessian, because {collisions[0]}; leave omega out, "
            f"or use omega={plan_frequencies(len(omega), dt=dt, band=(0, omega.max())).tolist()}"
        )
    gap = smallest_gap(omega, dt=dt)
    if gap < LEAST_GAP * rate:
        raise ValueError(
            f"rate={rate:g} is too fast for omega={show(omega)}, whose tones are {gap:.3g} rad/s apart: lower rate "
            f"to {_below(gap / LEAST_GAP)} or less, spread omega further, or leave omega out"
        )


def _check_ripple(ripple: Array, omega: Array, max_rate: Array) -> None:
    shortfall = float(np.max(LEAST_SHARE_OF_SPEED * PROBE_SHARE * max_rate / (ripple * omega.min())))
    if shortfall > 1:
        raise ValueError(
            f"ripple={show(ripple)} at {omega.min():.3g} rad/s would let θ move at under {LEAST_SHARE_OF_SPEED:.0%} "
            f"of max_rate={show(max_rate)}: raise ripple or omega, or lower max_rate, {math.ceil(shortfall)}-fold"
        )


def _below(limit: float) -> str:
    """Return a limit rounded down to two digits, so that the advice can be copied."""
    unit = 10.0 ** (math.floor(math.log10(limit)) - 1)
    return f"{math.floor(limit / unit * (1 - 1e-9)) * unit:.2g}"
