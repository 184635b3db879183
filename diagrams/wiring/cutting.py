"""Telling the plant of a loop from its controller."""

from __future__ import annotations

from typing import Any, NamedTuple

import bdsim
from bdsim.block import Block

from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf
from .named import Tap
from .ports import port_text


class Sides(NamedTuple):
    """The blocks of a loop that stand for the real system, the output that drives them, and the one they give."""

    plant: set[Block]
    command: PortOf
    cost: PortOf


def sides(loop: bdsim.BlockDiagram) -> Sides:
    """Find the plant of a loop: the block named "plant", every block marked `is_plant`, and the scopes."""
    core = {block for block in loop.blocklist if block.name == "plant" or getattr(block, "is_plant", False)}
    plant = core | {block for block in loop.blocklist if adapter.is_sink(block)}
    links = adapter.links(loop)
    for block in loop.blocklist:  # a source that feeds the plant alone, such as its load, is part of it
        fed = {end[0] for start, end in links if start[0] is block}
        if block.nin == 0 and fed & core and fed <= plant:
            plant.add(block)
    commands = list(dict.fromkeys(start for start, end in links if start[0] not in plant and end[0] in core))
    costs = list(dict.fromkeys(start for start, end in links if start[0] in core and end[0] not in plant))
    if len(commands) != 1 or len(costs) != 1:
        taken, given = (", ".join(port_text(port, "output") for port in side) for side in (commands, costs))
        raise ValueError(
            f"cannot cut the plant out: it must take one signal and give one, but takes {taken or 'nothing'} and "
            f"gives {given or 'nothing'}; name the plant 'plant', and set is_plant = True on any other block "
            "that models the real system"
        )
    return Sides(plant, commands[0], costs[0])


def remove_plant(loop: Any) -> None:
    """Put an INPORT for J and an OUTPORT for θ in the place of a `Diagram`'s plant."""
    plant, command, cost = sides(loop)
    readers = [end for start, end in adapter.links(loop) if start == cost and end[0] not in plant]
    for block in plant:
        loop.delete_block(block)
    measured = loop.add(unused_name(loop, "measured"), bdsim.blocks.InPort(1, onames=["J"]))
    applied = loop.add(unused_name(loop, "applied"), bdsim.blocks.OutPort(1, inames=["theta"]))
    loop.link(command, (applied, 0))
    for end in readers:
        loop.link((measured, 0), end)
    loop.signals = {name: tap for name, tap in loop.signals.items() if tap.block in loop.blocknames}
    loop.signals["J"] = Tap(measured.name, "output", 0, 0)


def unused_name(diagram: bdsim.BlockDiagram, stem: str) -> str:
    """Return `stem`, numbered if the diagram has it already."""
    names = (stem if count == 1 else f"{stem}{count}" for count in range(1, len(diagram.blocknames) + 2))
    return next(name for name in names if name not in diagram.blocknames)
