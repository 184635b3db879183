"""Steps at t = 0 that get no response, because the block behind them starts settled at its first input."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block

from ...blocks.plants.models import LinearSystem
from ...blocks.signals.dead_time import DeadTime
from . import bdsim_adapter as adapter
from .start import Started


def hidden_steps(model: Started) -> Iterator[str]:
    """Yield a warning for each such step."""
    behind: dict[Block, Block] = {}  # for a block whose first output shows a step, that step
    for block in model.order:
        if isinstance(block, bdsim.blocks.Step) and block.T == 0 and np.any(block.on != block.off):
            behind[block] = block
        elif adapter.has_feedthrough(block):
            step = next((behind[source] for source, _ in model.sources[block] if source in behind), None)
            if step is not None and _starts_at_input(block):
                remedy = "LinearSystem(system, x0=0)" if isinstance(block, LinearSystem) else "start=0"
                yield (
                    f"block {block.name!r} starts settled at its first input, so it shows no response to the step "
                    f"{step.name!r} at t = 0; start it from zero with {remedy}, or let the step come later"
                )
            elif step is not None:
                behind[block] = step


def _starts_at_input(block: Any) -> bool:
    if isinstance(block, DeadTime):
        return True  # with a `start` it has no feedthrough
    return hasattr(block, "_break_loop") and getattr(block, "initial", None) is not None
