"""The linear map over one common period of the clocks."""

from __future__ import annotations

import collections
import functools
import math
from fractions import Fraction
from typing import Any

import numpy as np
from bdsim.block import Block
from scipy.linalg import expm

from ....blocks.core.arguments import Array
from ....blocks.core.discrete import Discrete
from ...wiring import bdsim_adapter as adapter
from .signal_slopes import SignalSlopes

MOST_TICKS = 10_000


def over_one_period(slopes: SignalSlopes) -> tuple[float, Array, Array]:
    """Return the common period, and the maps from [x, u] to those at the first outputs and one period later.

    x is taken after `Sampled` blocks tick and before `Discrete` ones do, and u is held from then on.
    """
    period, instants = _timetable(slopes.sampled)
    flow = np.zeros((slopes.width,) * 2)
    for block in slopes.continuous:
        flow[slopes.places[block]] = slopes.of_update(block)
    flowed = functools.cache(lambda span: expm(flow * float(span) * period))
    first = _digital_ticks(slopes, instants[Fraction(0)], np.eye(slopes.width))
    now, last = first, Fraction(0)
    for time in [*sorted(instants)[1:], Fraction(1)]:
        before = flowed(time - last) @ now if slopes.continuous else now
        now, last, due = before.copy(), time, instants[time % 1]
        for block in due:
            if not isinstance(block, Discrete):
                now[slopes.places[block]] = slopes.of_update(block) @ before
        if time < 1:
            now = _digital_ticks(slopes, due, now)
    return period, first, now


def _digital_ticks(slopes: SignalSlopes, due: list[Block], now: Array) -> Array:
    """Tick in the engines' order: outputs that need no input, the blocks that do, and then the former's states."""
    digital = [block for block in due if isinstance(block, Discrete)]
    waiting = [block for block in digital if not block.reads_input]
    for block in waiting:
        now[slopes.places[block][block.state_size :]] = slopes.of_update(block, "_emitted") @ now
    for block in [block for block in digital if block.reads_input] + waiting:
        now[slopes.places[block]] = slopes.of_update(block) @ now
    return now


def _timetable(blocks: list[Block]) -> tuple[float, dict[Fraction, list[Block]]]:
    """Return the common period, and by share of it since the first tick, the blocks that tick then."""
    clocks: dict[Block, Any] = {block: adapter.clock_of(block) for block in blocks}
    unit = min(clock.T for clock in clocks.values())
    periods = {
        block: Fraction(clock.T / unit).limit_denominator(MOST_TICKS) for block, clock in clocks.items()
    }
    common = Fraction(
        math.lcm(*(p.numerator for p in periods.values())),
        math.gcd(*(p.denominator for p in periods.values())),
    )
    if common > MOST_TICKS or not all(
        math.isclose(periods[b] * unit, clocks[b].T, rel_tol=1e-11) for b in blocks
    ):
        listed = ", ".join(
            f"{block.name!r} every {clocks[block].T:g} s"
            for block in {c.T: b for b, c in clocks.items()}.values()
        )
        raise ValueError(
            f"the clocked blocks do not tick together ({listed}) within {MOST_TICKS:,} ticks, so no one A holds; "
            "give them periods that are multiples of one another"
        )
    # Offsets that differ by rounding alone become equal.
    phases = {
        b: Fraction(clock.offset / unit).limit_denominator(10**6) % periods[b] for b, clock in clocks.items()
    }
    origin, instants = min(phases.values()), collections.defaultdict(list)
    for block in blocks:
        for count in range(int(common / periods[block])):
            instants[(phases[block] - origin + count * periods[block]) / common].append(block)
    return float(f"{common * unit:.15g}"), instants
