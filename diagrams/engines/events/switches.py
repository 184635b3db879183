"""The switches of a trace that a solver must step to, as traced values."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.core.base import Part
from ....blocks.tracing.discontinuities import Switch
from ....blocks.tracing.functions import flatten
from ....blocks.tracing.hidden_state import runs_user_code
from ....blocks.tracing.symbols import wrap
from ....blocks.tracing.tables import take
from ...wiring import bdsim_events
from ...wiring.signals import Signal
from ..traces.trace import Trace
from .approach import FAR
from .triggers import Triggers

_FEW_KNOTS = 64
_FEW_SOFT = 12


class Switches:
    """What the states, the triggers and the `inputs` of delays depend on.

    next_time  the next time after t at which a guard that is linear in time switches; None if there is none
    guards     the others, for `approach.judge_for`. One that can leave its cell both ways stands twice
    cells      four columns: the side of its bound that each is on, that bound, the size of its terms, and
               whether it climbs stairs
    """

    def __init__(self, trace: Trace, triggers: Triggers, inputs: Sequence[Signal] = ()) -> None:
        levels = triggers.levels([trace.value(signal) for signal in triggers.signals]) if triggers else []
        needed = [trace.rates, [level > 0 for level in levels], [trace.value(signal) for signal in inputs]]
        found = trace.switches(needed)
        waits = [
            np.min(_wait(switch)) for switch in _merged([each for each in found if each.slope is not None])
        ]
        guarded = [switch for switch in found if switch.slope is None]
        # Many soft switches of the state are a network or a field, and no pulse.
        is_soft = [switch.is_soft and not switch.time_only for switch in guarded]
        if trace.model.is_probing or sum(is_soft) > _FEW_SOFT:
            guarded = [switch for switch, is_dropped in zip(guarded, is_soft, strict=True) if not is_dropped]
        rows = _walls(_unswept(guarded) if trace.model.is_probing else guarded)
        self.next_time = trace.t + functools.reduce(np.minimum, waits) if waits else None
        self.guards, *self.cells = map(list, zip(*rows, strict=True)) if rows else ([], [])


def settled_states(trace: Trace) -> list[Any]:
    """Return x once the limits and enable inputs of INTEGRATORs have acted, or nothing if there are none."""
    blocks = trace.model.continuous
    if not any(map(bdsim_events.has_modes, blocks)):
        return []
    return [
        _settled(block, trace.inputs_of(block), trace.states[block])
        if bdsim_events.has_modes(block)
        else trace.states[block]
        for block in blocks
    ]


def _settled(block: Any, inputs: list[Any], x: Any) -> Any:
    rate = block.gain * np.ravel(inputs[0])
    # A reset can leave the state outside its limits. As in bdsim, they catch it only if it heads away.
    if block.max is not None:
        x = np.where((x > block.max) & (rate > 0), block.max, x)
    if block.min is not None:
        x = np.where((x < block.min) & (rate < 0), block.min, x)
    return np.where(flatten(inputs[1])[0] > 0, x, 0.0) if block.enable else x


def _unswept(switches: list[Switch]) -> list[Switch]:
    """Leave to error control what the probes sweep across in every period, in steps that they keep short.

    That is the limits in bdseek's own blocks, and the corners of a block with many, such as a network or a table.
    """
    corners: collections.Counter[Any] = collections.Counter()
    for switch in switches:
        if not switch.jumps:
            corners[switch.block] += len(_corners(switch)) if switch.kind == "knots" else 1
    is_ours = functools.cache(lambda block: isinstance(block, Part) and not runs_user_code(block))
    return [
        switch
        for switch in switches
        if (switch.time_only and switch.jumps)
        or (
            not is_ours(switch.block)
            and (switch.jumps or switch.time_only or corners[switch.block] <= _FEW_KNOTS)
        )
    ]


def _cell(switch: Switch, guard: Any) -> tuple[Any, Any]:
    """Return the nearest values below and above `guard` at which it switches."""
    if switch.kind == "zero":
        return np.where(guard < 0, -FAR, 0.0), np.where(guard < 0, 0.0, FAR)
    if switch.kind != "knots":
        return np.floor(guard), np.floor(guard) + 1
    knots = _corners(switch)
    if not len(knots):
        return -FAR, FAR
    place = np.searchsorted(knots, guard, side="right")
    return take(np.append(-FAR, knots), place), take(np.append(knots, FAR), place)


def _walls(switches: list[Switch]) -> list[tuple[Any, ...]]:
    """Return a row for each way out of each switch's cell: the guard, and then the columns of `Switches.cells`."""
    at_zero = [switch for switch in switches if switch.kind == "zero"]
    sides = flatten(np.where(wrap(np.array([switch.guard for switch in at_zero])) < 0, -1.0, 1.0))
    rows = [(switch.guard, side, 0.0, switch.size, 0.0) for switch, side in zip(at_zero, sides, strict=True)]
    for switch in switches:
        if switch.kind != "zero":
            is_stairs = float(switch.kind == "stairs" and not switch.time_only)
            walls = zip((1.0, -1.0), _cell(switch, switch.guard), strict=True)
            rows += [(switch.guard, side, bound, switch.size, is_stairs) for side, bound in walls]
    return rows


def _merged(switches: list[Switch]) -> Iterator[Switch]:
    """Yield the switches of each kind as one, with arrays in it, so that a long timetable stays whole."""
    yield from (switch for switch in switches if switch.kind == "knots")
    for kind in ("zero", "integer", "stairs"):
        if alike := [switch for switch in switches if switch.kind == kind]:
            columns = zip(*((switch.guard, switch.size, switch.slope) for switch in alike), strict=True)
            guards, sizes, slopes = (wrap(np.array(flatten(column))) for column in columns)
            yield alike[0]._replace(guard=guards, size=sizes, slope=slopes)


def _wait(switch: Switch) -> Any:
    """Return the time until a guard that is linear in time has surely switched, in spite of its rounding."""
    guard, slope = switch.guard, switch.slope
    blur = 1e-15 * switch.size * np.sign(slope)
    low, high = _cell(switch, guard - blur)
    gap = np.where(slope > 0, high, low) - guard
    wait = np.where(abs(gap) > abs(blur), gap, 2 * blur) / np.where(slope == 0, 1.0, slope)
    return np.where(wait > 0, wait, FAR)


def _corners(switch: Switch) -> Array:
    """Return the knots of a table that are worth a step."""
    assert switch.knots is not None
    knots, levels = switch.knots, switch.levels
    if levels is None or len(knots) <= _FEW_KNOTS:
        return knots
    gaps, unit = np.diff(knots), np.ptp(levels)
    spans = (gaps[:-1] + gaps[1:]) / 2
    bends = np.diff(np.diff(levels) / gaps) / spans
    is_kept = ~(np.abs(bends) * spans**2 <= 1e-13 * unit)
    if switch.slope is None:
        # A state may cross the table again and again. Where that samples a smooth curve, its inflections will do.
        curved = np.flatnonzero(np.abs(bends) * spans**2 > 1e-12 * unit)
        oddness = np.abs(np.convolve(bends, [-0.5, 1, -0.5], "same"))
        is_kept &= ~((oddness <= 0.25 * np.abs(bends)) | (oddness * spans**2 <= 1e-9 * unit))
        is_kept[curved[1:][np.diff(np.sign(bends[curved])) != 0]] = True
    return knots[np.concatenate([[True], is_kept, [True]])]
