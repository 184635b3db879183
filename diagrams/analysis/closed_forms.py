"""What averaging gives on paper for a quadratic map, for when there is no time to trace the diagram."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...blocks.bounded.hessian import HessianEstimator, RiccatiFilter
from ...blocks.bounded.integrators import Integrator
from ...blocks.bounded.modulation import Demodulator, PhaseModulator
from ...blocks.bounded.phase_guard import PhaseGuard
from ...blocks.bounded.safe_riccati import SafeRiccatiFilter
from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core.arguments import Array
from ...blocks.dithered.dither import DitherHessianEstimator
from ...blocks.plants.maps import QuadraticMap
from ...blocks.plants.measurement import Noise
from ...blocks.signals.filters import Washout
from .feedback.loops import Loop

_GRADIENT = {SinusoidalSource, PhaseModulator, Demodulator, Integrator}
_NEWTON = [_GRADIENT | {HessianEstimator, riccati} for riccati in (RiccatiFilter, SafeRiccatiFilter)]


class Quadratic(NamedTuple):
    """The cost near an extremum."""

    hessian: Array
    optimum: Array
    level: float


def stated_quadratic(loop: Loop) -> Quadratic | None:
    """Return the plant's own numbers, if it is a `QuadraticMap` with at most noise and a washout after it."""
    rest = [block for block in loop.path if type(block) not in (Washout, Noise)]
    if loop.order > 1 or len(rest) != 1 or type(plant := rest[0]) is not QuadraticMap:
        return None
    return Quadratic(plant.hessian, plant.optimum, plant.offset)


def averaged_rates(loop: Loop, hessian: Array) -> Array | None:
    """Return the eigenvalues of diag(αᵢgᵢ/2) H, with g = ±μ or H⁻¹μ, if the loop is one of the paper's two."""
    blocks = [block for block in (*loop.sources, *loop.controller) if type(block) is not PhaseGuard]
    by_type = {type(block): block for block in blocks}
    if len(by_type) != len(blocks) or set(by_type) not in (_GRADIENT, *_NEWTON):
        return None
    phase, demodulator = by_type[PhaseModulator], by_type[Demodulator]
    if not np.array_equal(demodulator.omega, loop.probes):
        return None
    gain = np.broadcast_to(phase.mu, len(hessian))
    if set(by_type) == _GRADIENT:
        gain = phase.sign * gain
    elif np.linalg.matrix_rank(hessian) == len(hessian):
        gain = np.linalg.solve(hessian, gain)
    else:
        return None
    return np.sort(np.linalg.eigvals((demodulator.alpha * gain / 2)[:, None] * hessian).real)[::-1]


def offset_is_ruinous(loop: Loop, cost: Quadratic) -> bool:
    """Say whether the cost at the extremum, with no washout, ruins the estimate of a plain Riccati filter.

    The offset makes Γ ripple. If Γ also sets the phase, that ripple is demodulated into a bias that grows as J*³.
    """
    by_type = {type(block): block for block in loop.controller}
    amplitude, curvature = None, np.abs(cost.hessian.diagonal())
    if estimator := by_type.get(HessianEstimator):
        amplitude = estimator.ripple
    elif estimator := by_type.get(DitherHessianEstimator):
        amplitude = estimator.amplitude
    if amplitude is None or RiccatiFilter not in by_type or not curvature.all():
        return False
    if loop.model.sources[by_type[RiccatiFilter]][0][0] is not estimator:
        return False  # a filter between them takes the ripple out
    swing = 8 * abs(cost.level) / (amplitude**2 * curvature)
    ripple = swing * by_type[RiccatiFilter].omega_r / (2 * loop.probes)
    mu = by_type[PhaseModulator].mu if PhaseModulator in by_type else 0.0
    bias = swing * ripple * mu * abs(cost.level) / curvature
    return bool(ripple.max() > 0.5 or bias.max() > 0.3)
