"""Makes a loop exactly periodic, so that it has Floquet multipliers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ....blocks.dithered.amplitudes import DecayingAmplitude
from ....blocks.signals.hold_and_reset import Switch
from ....blocks.tracing.bdsim_rules import traceable
from ....blocks.tracing.inspection import methods
from ...probing.tones import ROUNDING, quadratic_tones
from ..feedback.loops import Loop, tones_of

_MOST_CYCLES = 3000
_MOST_CYCLES_IF_EXACT = 150
_MOST_SHIFT = 0.005


def make_periodic(loop: Loop) -> float:
    """Change the loop's own copies of the blocks so that it repeats, and return the period.

    Probes with no short common period are moved slightly. Time stands still for the plant and for what feeds it,
    which turns a moving optimum, a disturbance or noise into a constant. Timed holds and resets stay off.
    """
    probes = np.unique(loop.probes)
    base, multiples = nearest_multiples(probes, hessian=loop.estimates_hessian)
    for block in loop.sources:
        tones = tones_of(block)
        moved = base * multiples[probes.searchsorted(tones)]
        if np.array_equal(getattr(block, "omega", ()), tones):
            vars(block).update(omega=moved, tones=moved)
        else:
            _scale_time(block, float(np.mean(moved / tones)))
    for block in loop.model.order:
        if isinstance(block, Switch) and block.during is not None:
            block.during = np.zeros((1, 2))
        if block in loop.path or block in loop.outside or isinstance(block, DecayingAmplitude):
            _scale_time(block, 0.0)
    return 2 * math.pi / base


def nearest_multiples(probes: Array, *, hessian: bool) -> tuple[float, Array]:
    """Return the largest base, and its multiples, that come close to the probes without joining distinct tones."""
    cycles = np.arange(1, _MOST_CYCLES + 1)[:, None]
    shares = probes / probes.max()
    candidates = np.maximum(np.round(cycles * shares), 1)
    shifts = np.abs(candidates / (cycles * shares) - 1).max(axis=1)
    distinct = _distinct_pairs(probes, hessian)
    exact = np.flatnonzero(shifts[:_MOST_CYCLES_IF_EXACT] <= ROUNDING)
    close = (candidates[i] for i in (*exact, *np.flatnonzero(shifts <= _MOST_SHIFT)))
    multiples = next(
        (each for each in close if _distinct_pairs(each, hessian) >= distinct), candidates[shifts.argmin()]
    )
    return float(probes.max() / multiples.max()), multiples


def _distinct_pairs(probes: Array, hessian: bool) -> int:
    """Count the pairs of a demodulated tone and another tone, or zero, that differ."""
    tones = np.sort(np.append(quadratic_tones(probes), 0.0))
    wanted, margin = tones if hessian else probes, ROUNDING * probes.max()
    equal = tones.searchsorted(wanted + margin) - tones.searchsorted(wanted - margin)
    return int(np.sum(len(tones) - equal))


def _scale_time(block: Block, factor: float) -> None:
    def scaled(method: Any) -> Any:
        return lambda t, u, x: method(factor * t if factor else 0.0, u, x)

    vars(block).update({name: scaled(traceable(block, name)) for name in methods(block)})
