"""Findings about frequencies alone: the probes against each other, the filters and the disturbances."""

from __future__ import annotations

import re
from collections.abc import Iterator

import bdsim
import networkx as nx
import numpy as np
from bdsim.block import Block

from ...blocks.bounded.hessian import RiccatiFilter
from ...blocks.bounded.modulation import PhaseModulator
from ...blocks.bounded.safe_riccati import SafeRiccatiFilter
from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core.arguments import Array
from ...blocks.dithered.dither import DitherHessianEstimator
from ...blocks.plants.measurement import Disturbance
from ...blocks.signals.delays import Delay
from ...blocks.signals.waves import HIGHEST_HARMONIC
from ..probing.tones import ROUNDING, quadratic_tones, smallest_gap, tone_collisions
from .feedback.loops import Loop, tones_of
from .findings import Finding, listed
from .forward_path import ForwardPath

_MOST_NAMED = 3

# Bandwidths, as shares of the smallest gap between tones. The plain Riccati filter escapes; the safe one cannot.
_PLAIN_RICCATI_AT_RISK, _PLAIN_RICCATI_RUINED, _OTHER_RICCATI_AT_RISK = 0.05, 0.2, 0.25

# Cutoffs of a washout, as shares of the slowest probe.
_WASHOUT_AT_RISK, _WASHOUT_RUINS_HESSIAN, _WASHOUT_RUINS_GRADIENT = 0.5, 1.0, 3.0

# Distances of a disturbance from a tone, as shares of the smallest gap.
_BESIDE_A_TONE, _ON_A_TONE = 0.02, 1e-3

_BEATS_HEARD, _SAMPLES_PER_CYCLE, _MOST_SAMPLES, _STANDS_OUT = 16, 2.71, 10_000, 100.0


def collisions(loop: Loop) -> Iterator[Finding]:
    """Find tones that a demodulator cannot tell apart."""
    probes, hessian, kept = loop.probes, loop.estimates_hessian, _without_quadrature_partners(loop)
    found = [
        re.sub(r"\[(\d+)\]", lambda index: f"[{kept[int(index[1])]}]", text)
        for text in tone_collisions(probes[kept], hessian=hessian)
    ]
    if loop.has_harmonics:
        found += _harmonic_collisions(probes)
    if not found:
        return
    if len(np.unique(probes[kept])) < len(kept):
        harm, spoils = "those parameters cannot be told apart", True
    elif not hessian:
        harm, spoils = "the gradient estimate is biased", False
    elif _collide_in_quadrature(loop):
        harm, spoils = "the least lag in the plant makes the Hessian estimate wrong", False
    else:
        harm, spoils = "the Hessian estimate is wrong", True
    more = f", and {len(found) - _MOST_NAMED} more pairs collide" if len(found) > _MOST_NAMED else ""
    yield Finding(
        "collision",
        f"{', and '.join(found[:_MOST_NAMED])}{more}, so {harm}",
        f"leave omega out, or choose it with {_planner(loop)}",
        spoils,
    )


def detuning(loop: Loop) -> Iterator[Finding]:
    """Find a demodulator whose own oscillator runs at none of the tones that the probes put into J."""
    dithers = _dithers(loop)
    if not dithers or any(isinstance(block, PhaseModulator) for block in loop.members):
        return  # then the probe itself passes through the integrator
    probes = np.unique(np.concatenate([tones_of(block) for block in dithers]))
    heard = np.append(quadratic_tones(probes), np.outer(probes, np.arange(3, HIGHEST_HARMONIC + 1)))
    for block in loop.sources:
        for tone in tones_of(block):
            nearest = heard[np.abs(heard - tone).argmin()]
            if (gap := abs(tone - nearest)) > ROUNDING * tone:
                yield Finding(
                    "detuned",
                    f"block {block.name!r} demodulates at {tone:.10g} rad/s, off the probes' tone at {nearest:.10g} "
                    f"rad/s, so the estimate changes sign every {np.pi / gap:.3g} s and θ never settles",
                    "drive the probe and the demodulator from one source, or give them the same frequency",
                    True,
                )
                return


def fast_riccati_filters(loop: Loop) -> Iterator[Finding]:
    """Find filters of the Hessian estimate that let the beats between tones through."""
    for block in loop.controller:
        if isinstance(block, RiccatiFilter | SafeRiccatiFilter) and (gap := _gap(loop)):
            omega_r, is_plain = block.omega_r, isinstance(block, RiccatiFilter)
            limit = gap * (_PLAIN_RICCATI_AT_RISK if is_plain else _OTHER_RICCATI_AT_RISK)
            if omega_r >= limit:
                yield Finding(
                    "fast_filter",
                    f"filter {block.name!r} has omega_r = {omega_r:g} rad/s, too fast for tones only {gap:.3g} rad/s "
                    f"apart, so Γ ripples{' and may escape' if is_plain else ''}",
                    f"lower omega_r to {limit / 5:.2g}, or spread omega further",
                    is_plain and omega_r >= _PLAIN_RICCATI_RUINED * gap,
                )


def fast_washouts(loop: Loop, cutoffs: dict[Block, float]) -> Iterator[Finding]:
    """Find washouts that remove the probes along with the offset."""
    slowest = loop.probes.min()
    ruinous = _WASHOUT_RUINS_HESSIAN if loop.estimates_hessian else _WASHOUT_RUINS_GRADIENT
    for block, cutoff in cutoffs.items():
        if cutoff >= _WASHOUT_AT_RISK * slowest:
            yield Finding(
                "fast_filter",
                f"washout {block.name!r} has its cutoff at {cutoff:.3g} rad/s, so it removes "
                f"{cutoff**2 / (cutoff**2 + slowest**2):.0%} of the response to the probe at {slowest:g} rad/s",
                f"lower the cutoff to {slowest / 20:.2g}",
                bool(cutoff >= ruinous * slowest),
            )


def narrow_delays(loop: Loop) -> Iterator[Finding]:
    """Find approximations of a delay that do not hold up to the tones they carry."""
    fastest = loop.probes.max()
    for block in loop.path:
        if isinstance(block, Delay):
            # The map doubles the probes, but only a Hessian estimate needs those tones.
            carries_cost = (
                loop.model.sources[block][0] not in loop.theta and np.size(block.outport_value(0)) == 1
            )
            carried = fastest * (max(loop.order, 2) if carries_cost else 1)
            needed = carried if loop.estimates_hessian else min(carried, loop.order * fastest)
            if block.bandwidth < carried * (1 - ROUNDING):
                yield Finding(
                    "bandwidth",
                    f"delay {block.name!r} is accurate only up to {block.bandwidth:.3g} rad/s, "
                    f"but carries tones up to {carried:g} rad/s",
                    f"build it with bandwidth={carried:g} or more",
                    bool(block.bandwidth < needed / 2),
                )


def disturbances(loop: Loop) -> Iterator[Finding]:
    """Find declared tones, in the plant or in what feeds it, that lie on a demodulated tone."""
    for block in (*loop.path, *loop.outside):
        is_silent = isinstance(block, Disturbance | bdsim.blocks.WaveForm) and not np.any(block.amplitude)
        if len(tones := tones_of(block)) and not is_silent:
            distances = np.abs(np.subtract.outer(tones, demodulated_tones(loop))).min(axis=1)
            gap = _gap(loop) or loop.probes.min()
            if (near := tones[distances <= _BESIDE_A_TONE * gap]).size:
                spoils = distances.min() <= _ON_A_TONE * gap and not _disturbs_in_quadrature(loop, block)
                yield _disturbance(loop, f"block {block.name!r}", near, spoils)


def undeclared_disturbances(loop: Loop, path: ForwardPath) -> Iterator[Finding]:
    """Listen to the plant with θ standing still, for a tone that stands out on a demodulated one."""
    theta, tones, gap = loop.theta0, demodulated_tones(loop), _gap(loop) or loop.probes.min()
    duration = _BEATS_HEARD * 2 * np.pi / gap
    count = int(_BEATS_HEARD * _SAMPLES_PER_CYCLE * tones.max() / gap)

    def cost(t: float) -> float:
        return path.evaluate(theta, path.state, t)[0]

    if count > _MOST_SAMPLES or len({cost(share * duration) for share in (0.113, 0.371, 0.729)}) == 1:
        return
    times = np.linspace(0, duration, count + 1)[1:]
    costs = np.array([cost(t) for t in times])
    heard = (costs - costs.mean()) * np.sin(np.pi * times / duration) ** 4
    below, on, above = (
        np.abs(np.exp(1j * np.outer(tones + side * gap / 2, times)) @ heard) for side in (-1, 0, 1)
    )
    stands_out = on > _STANDS_OUT * np.maximum(below, above) + 1e-9 * np.abs(costs).sum()
    if stands_out.any():
        yield _disturbance(loop, "the plant", tones[stands_out], True)


def _disturbance(loop: Loop, culprit: str, tones: Array, spoils: bool) -> Finding:
    """Return the finding for tones that reach J from elsewhere than the probes."""
    return Finding(
        "disturbance",
        f"{culprit} disturbs J at {listed(tones)} rad/s, where the loop takes it for a response to its probes",
        f"choose omega with {_planner(loop, f', avoid=[{listed(tones)}]')}",
        bool(spoils),
    )


def demodulated_tones(loop: Loop) -> Array:
    """Return the frequencies at which the loop listens to J."""
    probes = np.unique(loop.probes)
    if loop.order > 1:
        return probes * (loop.order + np.arange(2 if loop.estimates_hessian else 1))
    return np.unique(quadratic_tones(probes)) if loop.estimates_hessian else probes


def _harmonic_collisions(probes: Array) -> list[str]:
    """Name each probe that is an odd harmonic of another, as a square or triangle wave has."""
    ratios = np.divide.outer(probes, probes)
    orders = np.round(ratios)
    is_harmonic = (np.abs(ratios - orders) < ROUNDING) & np.isin(orders, range(3, HIGHEST_HARMONIC + 1, 2))
    return [
        f"omega[{i}] = {probes[i]:g} rad/s collides with the harmonic {orders[i, j]:g}*omega[{j}]"
        for i, j in np.argwhere(is_harmonic)
    ]


def _collide_in_quadrature(loop: Loop) -> bool:
    """Say whether only added sines meet products of them, which are cosines and so still differ in phase."""
    if not any(isinstance(block, DitherHessianEstimator) for block in loop.controller):
        return False
    products = np.sort(quadratic_tones(loop.probes)[len(loop.probes) :])
    return bool(np.all(np.diff(products) > ROUNDING * products[-1]))


def _disturbs_in_quadrature(loop: Loop, block: Block) -> bool:
    """Say whether a disturbance goes straight to a gradient's demodulator, a quarter period off what that reads."""
    if not isinstance(block, Disturbance) or loop.cost != (block, 0):
        return False
    if loop.estimates_hessian or loop.order > 1 or len(loop.sources) > 1:
        return False
    # The bounded law integrates its probe, which turns it by a quarter period.
    turn = np.pi / 2 if any(isinstance(member, PhaseModulator) for member in loop.members) else 0.0
    reference = _phase(loop.sources[0]) + turn - loop.compensated_lag
    is_on = np.isclose(block.omega[:, None], loop.probes, rtol=_ON_A_TONE)
    return bool(np.all(np.abs(np.cos(block.phase[:, None] - reference))[is_on] < 0.01))


def _gap(loop: Loop) -> float:
    """Return the smallest gap between tones, or 0 if they collide, which is a finding of its own."""
    gap = smallest_gap(np.unique(loop.probes), hessian=loop.estimates_hessian)
    return gap if gap > ROUNDING * loop.probes.max() else 0.0


def _planner(loop: Loop, more: str = "") -> str:
    return f"plan_frequencies({len(loop.theta0)}{more}{'' if loop.estimates_hessian else ', hessian=False'})"


def _without_quadrature_partners(loop: Loop) -> list[int]:
    """Return the numbers of the probes, less each cosine that shares its frequency with a sine, as a gradient may."""
    probes = loop.probes
    if loop.estimates_hessian or len(np.unique(probes)) == len(probes):
        return list(range(len(probes)))
    phases = np.concatenate([np.broadcast_to(_phase(block), tones_of(block).shape) for block in loop.sources])
    is_earlier_twin = np.tril(np.equal.outer(probes, probes), -1)
    is_apart = np.abs(np.cos(np.subtract.outer(phases, phases))) < 0.5
    is_partner = (is_earlier_twin.sum(axis=1) == 1) & (is_earlier_twin & is_apart).any(axis=1)
    return np.flatnonzero(~is_partner).tolist()


def _phase(source: object) -> Array:
    """Return a source's phase in radians. bdsim's WAVEFORM counts it in turns."""
    if isinstance(source, bdsim.blocks.WaveForm):
        return np.asarray(2 * np.pi * source.phase)
    return source.phase if isinstance(source, SinusoidalSource) else np.zeros(())


def _dithers(loop: Loop) -> list[Block]:
    """Return the blocks whose tones reach θ past its integrator. One far below the demodulator's is no probe."""
    graph = nx.DiGraph(
        (source, block)
        for block, ports in loop.model.sources.items()
        for source, _ in ports
        if block not in loop.integrators
    )
    ends = {block for block, _ in loop.theta}
    graph.add_nodes_from(ends)
    slowest = loop.probes.min(initial=np.inf) / HIGHEST_HARMONIC
    ahead = ends.union(*(nx.ancestors(graph, block) for block in ends))
    return [block for block in loop.model.order if block in ahead and np.any(tones_of(block) >= slowest)]
