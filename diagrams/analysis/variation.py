"""Finds resets and gains that vary in time. A loop with either has no periodic orbit to take rates from."""

from __future__ import annotations

import bdsim
import networkx as nx
import numpy as np
from bdsim.block import Block

from ...blocks.core.hybrid import Hybrid
from ...blocks.tracing.hidden_state import runs_user_code
from .feedback.loops import Loop
from .periodic.orbit import ripple
from .periodic.period_map import Path, PeriodMap
from .periodic.time_dependence import TimeDependence

_FOLLOW_IT = "follow it with simulate, or with average(diagram).simulate"


class VaryingError(ValueError):
    """A loop does not do the same in every period."""

    def __init__(self, reason: str, remedy: str = _FOLLOW_IT) -> None:
        super().__init__(f"the loop has no fixed orbit or rates, because {reason}; {remedy}")
        self.reason, self.remedy = reason, remedy


def feeders(loop: Loop) -> set[Block]:
    """Return the blocks outside the loop that feed its controller and not its plant, other than the probes' sources."""
    graph = nx.DiGraph((source, b) for b, ports in loop.model.sources.items() for source, _ in ports)
    return nx.ancestors(graph, loop.members[0]) - {*loop.members, *loop.outside, *loop.sources}


def resets(loop: Loop) -> list[Block]:
    """Return the blocks that can make a state of the loop jump."""
    jumping = [
        block
        for block in loop.model.continuous
        if isinstance(block, Hybrid) or (isinstance(block, bdsim.blocks.Integrator) and block.enable)
    ]
    involved = {*loop.members, *loop.sources, *feeders(loop)} if jumping else set()
    events = [block for block in loop.model.sinks if isinstance(block, bdsim.blocks.Event)]
    return events + [block for block in jumping if block in involved]


def check_no_resets(loop: Loop) -> None:
    """Raise `VaryingError` if a state of the loop can jump."""
    for block in resets(loop):
        remedy = "simulate it" if isinstance(block, bdsim.blocks.Event) else _FOLLOW_IT
        raise VaryingError(f"block {block.name!r} can make a state jump", remedy)


def check_steady(loop: Loop, advance: PeriodMap, first: Path) -> None:
    """Raise `VaryingError` if the controller depends on the time, or on a state that only keeps time."""
    if not np.isfinite(first.end).all():
        return
    if culprit := TimeDependence(advance, first).culprit:
        raise VaryingError(
            f"block {culprit.name!r}, or what feeds it, acts differently from one period of the probes to the next, "
            "as a gain that varies in time or a detuned demodulator does"
        )
    suspects = [*feeders(loop), *filter(runs_user_code, loop.controller)]
    if not len(advance.entries(suspects)):
        return
    # Such a state moves one way throughout a period, and to the last bit in the same way from another θ.
    start, held = first.states[0].copy(), advance.entries(loop.integrators)
    change = np.abs(first.end - start)
    start[held] += 0.1 * ripple(first.states)[held] + 1e-6 * np.abs(start[held]) + 1e-9
    keeps_time = (advance(start).end == first.end) & (change > 1.999 * ripple(first.states))
    for block in loop.model.order:
        if block in suspects and keeps_time[advance.entries([block])].any():
            raise VaryingError(
                f"block {block.name!r} has a state that runs on with the time, whatever θ does"
            )
