"""The most states that a diagram may have."""

from __future__ import annotations

from collections.abc import Collection

from bdsim.block import Block

MOST_CONTINUOUS, MOST_CLOCKED = 100_000, 5_000_000


def check_state_count(blocks: Collection[Block]) -> None:
    """Refuse blocks that together have more states of a kind than its limit."""
    _check("continuous", {block: block.nstates for block in blocks}, MOST_CONTINUOUS)
    _check("clocked", {block: block.ndstates for block in blocks}, MOST_CLOCKED)


def _check(kind: str, sizes: dict[Block, int], most: int) -> None:
    if (total := sum(sizes.values())) > most:
        largest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"the diagram has {total:,} {kind} states, {sizes[largest]:,} of them in block {largest.name!r}, "
            f"and the limit is {most:,}; use a coarser or a reduced model"
        )
