"""The most states that a diagram may have."""

from __future__ import annotations

from collections.abc import Iterable

from bdsim.block import Block

MOST_STATES = {"continuous": 100_000, "clocked": 5_000_000}


def check_state_count(blocks: Iterable[Block]) -> None:
    """Refuse blocks that together have more states of a kind than its limit."""
    sizes = [(block.nstates, block.ndstates, block.name) for block in blocks]
    for column, (kind, most) in enumerate(MOST_STATES.items()):
        if (total := sum(size[column] for size in sizes)) > most:
            largest = max(sizes, key=lambda size: size[column])
            raise ValueError(
                f"the diagram has {total:,} {kind} states, {largest[column]:,} of them in block {largest[2]!r}, "
                f"and the limit is {most:,}; use a coarser or a reduced model"
            )
