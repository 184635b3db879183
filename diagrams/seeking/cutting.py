"""Cuts the plant out of a loop, where its roles say."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import bdsim
import networkx as nx
from bdsim.block import Block

from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.named import Tap
from ..wiring.ports import port_text, unused_name
from .inference.sides import Sides, by_short_name, labelled, margins_among, reached
from .roles import declared_in


class Crossings(NamedTuple):
    """The outputs that cross the cut: θ one way, and the other way J, any margins and the conditions by name."""

    command: PortOf
    cost: PortOf
    margins: PortOf | None
    conditions: dict[str, PortOf]

    @property
    def measured(self) -> dict[str, PortOf]:
        """All that the controller takes, in the order of its inputs."""
        return {"J": self.cost} | ({"margins": self.margins} if self.margins else {}) | self.conditions


def crossings(sides: Sides) -> Crossings:
    """Return the signals between plant and controller, or say why the loop cannot be cut."""
    margins = margins_among(sides)
    costs = [port for port in sides.measured if port != margins]
    inport = next((block for block in sides.loop.blocklist if block.type == "inport"), None)
    if not costs and (unread := (inport, 0) if inport else labelled(sides.loop, "J")):
        costs = [unread] if unread[0] in sides.left_out else []
    if len(sides.commands) == len(costs) == 1:
        conditions = {
            name: sides.conditions[label] for name, label in by_short_name(sides.conditions).items()
        }
        return Crossings(sides.commands[0], costs[0], margins, conditions)
    taken, given = (
        ", ".join(port_text(port, "output") for port in ports) or "nothing"
        for ports in (sides.commands, costs)
    )
    if inport:
        raise ValueError(
            f"a controller takes J and gives θ, but this one takes {given} and gives {taken}; give its OUTPORT one "
            "port, and give its INPORT one port, or two for J and margins. Name any other input with Diagram.condition"
        )
    raise ValueError(
        f"cannot cut the plant out: it must take one signal and give one, but takes {taken} and gives {given}. Add "
        "or insert each block that models the machine with side='plant', and each that is deployed with "
        "side='controller'. Name any other measured signal with Diagram.condition. Margins leave the plant by its "
        "second output"
    )


def remove_plant(sides: Sides, *, keep_sources: bool = False) -> None:
    """Put an INPORT for what is measured, and an OUTPORT for θ, in the place of all that `sides.loop` leaves out.

    With `keep_sources`, a condition that does not depend on θ is still simulated inside.
    """
    loop, found, declared = sides.loop, crossings(sides), declared_in(sides.loop)
    measured, removed = found.measured, set(sides.left_out)
    for name, port in found.conditions.items():
        if keep_sources and found.command[0] not in (sources := upstream(loop, [port[0]])):
            removed -= sources
            del measured[name]
    links = [(start, end) for start, end in adapter.links(loop) if end[0] not in removed]
    names = {block.type: block.name for block in removed}
    # What was guessed stays as it is once the plant is gone. A log is judged again where the subsystem is used.
    deployed = {block.name: "controller" for block in sides.deployed if block.nin}
    keep_only(loop, set(loop.blocklist) - removed)
    inport = bdsim.blocks.InPort(len(measured))
    outport = bdsim.blocks.OutPort(1, inames=["theta"])
    inport.outport_names(list(measured))
    loop.add(names.get("inport") or unused_name(loop, "measured"), inport)
    loop.add(names.get("outport") or unused_name(loop, "applied"), outport)
    places = {source: port for port, source in enumerate(measured.values())}
    loop.wirelist.clear()
    for start, end in [*links, (found.command, (outport, 0))]:
        loop.link((inport, places[start]) if start in places else start, end)

    taps = {"J": (found.cost, 0), "margins": (found.margins, 1)}
    for label, source in sides.conditions.items():
        taps[label] = source, loop.signals[label].ndim
    loop.signals = {name: tap for name, tap in loop.signals.items() if tap.block in loop.blocknames}
    for label, (output, ndim) in taps.items():
        if output in places:
            loop.signals[label] = Tap(adapter.name_of(inport), "output", places[output], ndim)
    stated = {name: side for name, side in declared.sides.items() if name in loop.blocknames}
    loop._declared = declared.but(sides=stated | deployed)


def upstream(level: bdsim.BlockDiagram, blocks: Collection[Block]) -> set[Block]:
    """Return these blocks, and all whose signals reach them."""
    graph = nx.DiGraph((end[0], start[0]) for start, end in adapter.links(level))
    graph.add_nodes_from(blocks)
    return reached(graph, blocks)


def keep_only(level: bdsim.BlockDiagram, blocks: Collection[Block]) -> None:
    """Delete all other blocks, with their wires."""
    for block in [block for block in level.blocklist if block not in blocks]:
        level.delete_block(block)
        if clock := adapter.clock_of(block):
            clock.blocklist.remove(block)
