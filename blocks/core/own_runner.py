"""What blocks and bdseek's engines tell each other, and bdsim's own runner cannot hear."""

from __future__ import annotations

from typing import Any

from bdsim.block import Block


class EndOfRun(Exception):
    """Raised by a block that runs in Python, to end a simulation in good order. `t` is when, by default now."""

    def __init__(self, reason: str, t: float | None = None) -> None:
        super().__init__(reason)
        self.reason, self.t = reason, t


def refuse_bdsim_runner(block: Block, simstate: Any, behaviour: str) -> None:
    """Refuse to start under bdsim's own runner, which would give a wrong result. It hides an error of `start`."""
    if not getattr(simstate, "is_bdseek", False):
        raise NotImplementedError(
            f"block {block.name!r} {behaviour}, which bdsim's own runner cannot do; "
            "run the diagram with bdseek.diagrams.simulate, where engine='bdsim' still lets bdsim evaluate the blocks"
        )
