"""Blocks with a clock of their own, and the kind that reads its input before its tick."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bdsim import BlockDiagram, components
from bdsim.block import SampledBlock, SubsystemBlock
from numpy.typing import ArrayLike

from . import arguments
from .base import Stateful


class Clocked(Stateful, SampledBlock):
    """What `Sampled` and `Discrete` share: a state that changes only at the ticks of the block's own clock."""

    _blockclass = "sampled"
    update: Any

    def _init_clocked(self, x0: ArrayLike, period: float | None, offset: float, **options: Any) -> None:
        if period is None:
            raise TypeError(
                f"{type(self).__name__} needs the seconds between its ticks; pass period=0.1, say"
            )
        self.period = arguments.number("period", period, positive=True)
        clock = components.Clock(self.period, offset=offset)
        components.clocklist.remove(clock)  # bdsim's list of all clocks would keep the block alive for ever
        self._init_state(x0, "update", clock=clock, **options)

    def _flat_update(self, state: Any, size: int, method: str = "update") -> Any:
        if state is None:
            raise TypeError(f"{method} gives None; return the next state")
        flat = np.asanyarray(state).ravel()
        if flat.size != size:
            raise ValueError(
                f"{method} gives {flat.size} values for a state of {size}; make x0 the same shape"
            )
        return flat.astype(float) if flat.dtype.kind in "biu" else flat


class Sampled(Clocked):
    """A block whose state x, of any shape, starts at `x0` and changes only at t = `period`, 2 `period`, …

    Subclass it and write, in plain NumPy:

    update(self, t, x, *inputs)  the next x, from the inputs just before the tick at t
    compute(self, t, x)          the outputs, by default x. Add the inputs to its arguments only if it reads
                                 them: that declares direct feedthrough.

    Blocks that tick together all read the states from before the tick. In a `Controller`, the tick at the end of a
    step takes that step's measurement. For the timing of the textbooks, subclass `Discrete`.
    """

    def __init__(self, x0: ArrayLike = 0.0, period: float | None = None, **options: Any) -> None:
        self._init_clocked(x0, period, 0.0, **options)

    def next(self, t: float, u: Sequence[Any], x: Any) -> Any:
        return self._flat_update(self.update(t, self._shaped(x), *self._take(u)), self.ndstates)


def _adopt_clocks(diagram: BlockDiagram, level: Any) -> None:
    for block in level.blocklist:
        if isinstance(block, SubsystemBlock):
            _adopt_clocks(diagram, block.subsystem)
        elif isinstance(block, Clocked) and (clock := block._clock) and clock not in diagram.clocklist:
            taken = {other.name for other in diagram.clocklist}
            clock.name = next(
                name for k in itertools.count(len(taken)) if (name := f"clock.{k}") not in taken
            )
            diagram.clocklist.append(clock)


def _with_our_clocks(compile: Callable[..., bool]) -> Callable[..., bool]:
    @functools.wraps(compile)
    def compiled(diagram: BlockDiagram, *args: Any, **kwargs: Any) -> bool:
        _adopt_clocks(diagram, diagram)
        return compile(diagram, *args, **kwargs)

    return compiled


# bdsim runs only the clocks that a diagram has made itself, and gives a block in a subsystem no way to reach the
# diagram around it. So its `compile` first looks for our clocks. A diagram without any is left as it is.
BlockDiagram.compile = _with_our_clocks(BlockDiagram.compile)  # type: ignore[method-assign]
