"""Makes a model's tones exactly periodic. These functions change the model's own copies of the blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ....blocks.dithered.amplitudes import DecayingAmplitude
from ....blocks.plants.measurement import Disturbance
from ....blocks.signals.hold_and_reset import Hold, Reset
from ....blocks.tracing.bdsim_rules import traceable
from ....blocks.tracing.inspection import methods
from ...probing.tones import ROUNDING, quadratic_tones
from ..feedback.loops import Loop

_MOST_CYCLES = 3000
_MOST_CYCLES_IF_EXACT = 150
_MOST_SHIFT = 0.005


def make_periodic(tones: Mapping[Block, Array], *, hessian: bool) -> tuple[float, Array]:
    """Return a common period of these blocks' tones, and the tones. If they have no short one, move them slightly."""
    distinct = np.unique(np.concatenate(list(tones.values())))
    base, multiples = nearest_multiples(distinct, hessian=hessian)
    for block, own in tones.items():
        factors = base * multiples[distinct.searchsorted(own)] / own
        if np.abs(factors - 1).max() <= 1e-15:
            continue
        if isinstance(block, Disturbance):  # it adds its tones up, so they cannot be told apart afterwards
            block.omega = block.omega.copy()
            block.omega[np.isin(block.omega, own)] *= factors  # a slow tone is not among them
        else:
            _scale_time(block, factors)
    return 2 * math.pi / base, base * np.unique(multiples)


def freeze_surroundings(loop: Loop) -> None:
    """Stop time for the plant and for what feeds it, and keep timed holds and resets off.

    That turns a moving optimum, a disturbance or noise into a constant.
    """
    for block in loop.model.order:
        is_timed = isinstance(block, Hold | Reset) and block.during is not None
        if is_timed:
            vars(block)["during"] = np.zeros((1, 2))
        if is_timed or block in loop.path or block in loop.outside or isinstance(block, DecayingAmplitude):
            _scale_time(block, np.zeros(1))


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


def _scale_time(block: Block, factors: Array) -> None:
    """Let a block's time run faster. In an output with an entry for each factor, each entry has its own time."""

    def scaled(method: Callable[..., Any], factor: float) -> Callable[..., Any]:
        return lambda t, u, x: method(factor * t if factor else 0.0, u, x)

    output = traceable(block, "output")
    common = {name: scaled(traceable(block, name), float(factors.mean())) for name in methods(block)}

    def by_entry(t: Any, u: Any, x: Any) -> list[Any]:
        runs = [output(factor * t, u, x) for factor in factors.tolist()]
        return [
            np.stack([run[port][i] for i, run in enumerate(runs)])
            if np.shape(value) == factors.shape
            else value
            for port, value in enumerate(common["output"](t, u, x))
        ]

    vars(block).update(common | {"output": by_entry} if len(factors) > 1 else common)
