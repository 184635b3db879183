"""Telling the plant of a loop from its controller."""

from __future__ import annotations

from typing import Any, NamedTuple

import bdsim
import networkx as nx
from bdsim.block import Block

from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.named import Tap
from ..wiring.ports import port_text


class Sides(NamedTuple):
    """The blocks of a loop that stand for the real system, the output that drives them, and those they give."""

    plant: set[Block]
    command: PortOf
    cost: PortOf
    margins: PortOf | None = None


def sides(loop: bdsim.BlockDiagram) -> Sides:
    """Find the plant of a loop: the block named "plant", every block marked `is_plant`, and the scopes."""
    core = {block for block in loop.blocklist if block.name == "plant" or getattr(block, "is_plant", False)}
    links = adapter.links(loop)
    joined = nx.Graph((start[0], end[0]) for start, end in links if {start[0], end[0]} <= core)
    joined.add_nodes_from(core)
    for group in nx.connected_components(joined):  # a delay among the controller's blocks is the controller's
        if all(
            getattr(block, "_is_plant_only_beside_one", False) and block.name != "plant" for block in group
        ):
            core -= group
    plant = core | {block for block in loop.blocklist if adapter.is_sink(block)}
    for block in loop.blocklist:  # a source that feeds the plant alone, such as its load, is part of it
        fed = {end[0] for start, end in links if start[0] is block}
        if block.nin == 0 and fed & core and fed <= plant:
            plant.add(block)
    commands = list(dict.fromkeys(start for start, end in links if start[0] not in plant and end[0] in core))
    costs = list(dict.fromkeys(start for start, end in links if start[0] in core and end[0] not in plant))
    margins = _margins_among(costs, links)
    costs = [port for port in costs if port != margins]
    if len(commands) != 1 or len(costs) != 1:
        taken, given = (", ".join(port_text(port, "output") for port in side) for side in (commands, costs))
        raise ValueError(
            f"cannot cut the plant out: it must take one signal and give one, but takes {taken or 'nothing'} and "
            f"gives {given or 'nothing'}; name the plant 'plant', and set is_plant = True on any other block "
            "that models the real system. Margins leave it by its second output"
        )
    return Sides(plant, commands[0], costs[0], margins)


def _margins_among(given: list[PortOf], links: list[adapter.Link]) -> PortOf | None:
    """Return which of a plant's two signals is the margins: the one read under that name, or a second output."""
    if len(given) != 2:
        return None
    named = {start for start, (block, port) in links if adapter.port_names(block, "input")[port] == "margins"}
    found = [port for port in given if port in named] or [port for port in given if port[1] == 1]
    return found[0] if len(found) == 1 else None


def remove_plant(loop: Any) -> None:
    """Put an INPORT for J, and any margins, and an OUTPORT for θ in the place of a `Diagram`'s plant."""
    plant, command, cost, margins = sides(loop)
    given = {"J": cost} if margins is None else {"J": cost, "margins": margins}
    links = [(start, end) for start, end in adapter.links(loop) if end[0] not in plant]
    for block in plant:
        loop.delete_block(block)
    measured = loop.add(unused_name(loop, "measured"), bdsim.blocks.InPort(len(given), onames=list(given)))
    applied = loop.add(unused_name(loop, "applied"), bdsim.blocks.OutPort(1, inames=["theta"]))
    loop.link(command, (applied, 0))
    loop.signals = {name: tap for name, tap in loop.signals.items() if tap.block in loop.blocknames}
    for port, (name, source) in enumerate(given.items()):
        for end in (end for start, end in links if start == source):
            loop.link((measured, port), end)
        loop.signals[name] = Tap(measured.name, "output", port, 0 if name == "J" else 1)


def unused_name(diagram: bdsim.BlockDiagram, stem: str) -> str:
    """Return `stem`, numbered if the diagram has it already."""
    names = (stem if count == 1 else f"{stem}{count}" for count in range(1, len(diagram.blocknames) + 2))
    return next(name for name in names if name not in diagram.blocknames)
