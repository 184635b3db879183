"""What changes a state at one instant: the ticks of clocks, and the jumps of hybrid blocks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bdsim.block import Block

from ....blocks.core.arguments import Array
from ...engines.traces.trace import Trace
from .fixed_steps import Reader


class Instants:
    """Acts on the state z = [continuous, sampled], in which each block has one of the `parts`."""

    def __init__(self, trace: Trace, parts: Mapping[Block, slice]) -> None:
        self._parts = parts
        self._next = Reader(trace, [trace.x, [trace.updates[block] for block in trace.model.sampled]])
        self.guards = Reader(trace, [])

    def tick(self, clocks: list[Any], t: float, state: Array) -> Array:
        """Return the state after these clocks have ticked together."""
        state, ticked = state.copy(), self._next.at(t, state)
        for clock in clocks:
            for block in clock.blocklist:
                state[self._parts[block]] = ticked[self._parts[block]]
        return state

    def react(self, t: float, before: Array, state: Array, since: float | None = None) -> Array:
        return state
