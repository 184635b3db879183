"""What changes a state at one instant: the ticks of clocks, and the jumps of `Hybrid` blocks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ...engines.events.instants import Instants
from ...engines.stepping.systems import TracedSystem
from ...engines.traces.trace import Trace
from .fixed_steps import Reader

_MOST_AT_ONCE = 100


class StateJumps:
    """Acts on the state z = [continuous, sampled], in which each block has one of the `parts`."""

    def __init__(self, trace: Trace, parts: Mapping[Block, slice], hybrids: list[Any]) -> None:
        self._parts, self._flowing = parts, len(trace.x)
        self.guards = Reader(trace, [trace.guards[block] for block in hybrids])
        self._owners = [block for block in hybrids for _ in trace.guards[block]]
        self._is_insistent = np.array([block.fires_at_start for block in self._owners], dtype=bool)
        if hybrids or trace.model.sampled:
            self._system, self._instants = TracedSystem(trace), Instants(trace.model)

    def tick(self, clocks: list[Any], t: float, state: Array) -> Array:
        """Return the state after these clocks have ticked together."""
        x, held = state[: self._flowing], state[self._flowing :]
        return np.concatenate([x, self._instants.tick(self._system, clocks, t, x, held)])

    def fired(self, before: Array, levels: Array) -> Any:
        """Say which guards fire, as they go from one level to another."""
        return (np.sign(levels) > np.sign(before)) | (self._is_insistent & (levels > 0))

    def react(self, t: float, before: Array, state: Array) -> Array:
        """Let the blocks jump whose guards have risen from the levels `before`, and those that this sets off.

        If none does, the result is `state` itself.
        """
        waiting, arrived = np.zeros(len(before), dtype=bool), state
        for _ in range(_MOST_AT_ONCE):
            levels = self.guards.at(t, state)
            waiting = (waiting & (levels >= 0)) | self.fired(before, levels)
            if not waiting.any():
                return state
            block, before, state = self._owners[waiting.argmax()], levels, state.copy()
            waiting &= [owner is not block for owner in self._owners]
            x, held = np.split(arrived if block._jumps_from_before else state, [self._flowing])
            state[self._parts[block]] = self._system.jump(block, t, x, held)
        raise piled_up(t)


def piled_up(t: float) -> ValueError:
    """Return the error for jumps that never end."""
    return ValueError(
        f"the jumps pile up at t = {t:.4g} s, far faster than the probes, so there is no average to follow; "
        "add hysteresis to the guard, or use simulate"
    )
