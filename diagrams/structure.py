"""Copies of diagrams, and diagrams as blocks."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import bdsim
from bdsim.block import Block, SubsystemBlock

from ..blocks import arguments
from ..blocks.maps import StaticMap
from . import bdsim_adapter as adapter
from .bdsim_adapter import Link, PortOf
from .diagram import Diagram, Tap
from .ports import port_text

Level = tuple[dict[str, Block], list[Link]]
"""The blocks of one level of a diagram by name, and its wires."""


class Subsystem(SubsystemBlock):
    """A diagram with an INPORT and an OUTPORT, as one block."""

    def __init__(self, diagram: Diagram, **options: Any) -> None:
        super().__init__(subsystem=diagram, **options)
        self.inport_names(adapter.port_names(self, "input"))
        self.outport_names(adapter.port_names(self, "output"))


def copy_diagram(diagram: bdsim.BlockDiagram) -> Diagram:
    """Return an independent, uncompiled copy of any bdsim diagram, with its subsystems whole."""
    if not isinstance(diagram, bdsim.BlockDiagram):
        raise TypeError(
            f"diagram={arguments.show(diagram)} is not a block diagram; "
            "pass a scheme such as diagrams.newton(...), or any bdsim.BlockDiagram"
        )
    twins = adapter.clone(adapter.walk(diagram))

    def build(original: Any, levels: dict[Any, Level], key: Any) -> Diagram:
        blocks, links = levels[key]
        result = Diagram(original.name)
        if isinstance(original, Diagram):
            result.signals, result.for_sample_time = dict(original.signals), original.for_sample_time
            result.declared_delay, result.declared_lag = original.declared_delay, original.declared_lag
        for name, block in blocks.items():
            twin = twins[block]
            adapter.rename(twin, name)
            result.add_block(twin)
            adapter.rename(twin, name, typed=block.name_tex if name == block.name else None)
            if isinstance(block, SubsystemBlock):
                inner = (levels, block) if block in levels else (_levels(block.subsystem), None)
                twin.subsystem = build(block.subsystem, *inner)
        for start, end in links:
            for block, _ in (start, end):
                if adapter.owner_of(twins.get(block, block)) is not result:
                    raise ValueError(
                        f"the wire from {port_text(start, 'output')} to {port_text(end, 'input')} leaves "
                        f"the diagram; add block {block.name!r} to it first"
                    )
            result.link((twins[start[0]], start[1]), (twins[end[0]], end[1]))
        return result

    return build(diagram, _levels(diagram), None)


def _levels(diagram: bdsim.BlockDiagram) -> dict[Any, Level]:
    """Return the top level under None, and under its block each subsystem that `compile` has dissolved."""
    subsystems = adapter.dissolved(diagram)
    parent = {block: outer for outer in subsystems for block in outer.subsystem.blocklist}

    def lineage(block: Block) -> list[Any]:
        return [block, *lineage(parent[block])] if block in parent else [block, None]

    def seen_from(level: Any, source: PortOf) -> PortOf:
        """Return the port of this level that carries the signal of `source`."""
        line = lineage(source[0])
        if level not in line:
            return level.inport, _ports(level.inports).index(source)
        holder = line[line.index(level) - 1]
        return source if holder is source[0] else (holder, _ports(holder.outports).index(source))

    levels: dict[Any, Level] = {level: ({}, []) for level in (None, *subsystems)}
    members = [lineage(block)[-2] for block in (*diagram.blocklist, *subsystems)]
    levels[None][0].update({adapter.name_of(block): block for block in members})
    wires = adapter.links(diagram)
    for outer in subsystems:
        prefix = f"{outer.name}/"
        levels[outer][0].update(
            {adapter.name_of(b).removeprefix(prefix): b for b in outer.subsystem.blocklist}
        )
        for block, sources in ((outer, outer.inports), (outer.outport, outer.outports)):
            wires += [(source, (block, port)) for port, source in enumerate(_ports(sources)) if source]
    for start, end in wires:
        level = parent.get(end[0])
        levels[level][1].append((seen_from(level, start), end))
    return levels


def _ports(plugs: Iterable[Any]) -> list[Any]:
    return [plug and (plug.block, plug.port) for plug in plugs]


def as_block(item: Any, diagram: bdsim.BlockDiagram | None = None) -> Block:
    """Return a new block that is in no diagram, from a block, a function θ → J or a diagram.

    `diagram.GAIN(2)` joins `diagram` at once. Unwired and unnamed, it was only made to be passed on, and leaves.
    """
    if isinstance(item, bdsim.BlockDiagram):
        return subsystem(item)
    if isinstance(item, type):
        raise TypeError(f"{item.__name__} is a class; call it to make a block: {item.__name__}(...)")
    if not isinstance(item, Block):
        if not callable(item):
            raise TypeError(f"{arguments.show(item)} is not a block, a function θ → J or a diagram; pass one")
        return StaticMap(item)
    owner = adapter.owner_of(item)
    if isinstance(item, SubsystemBlock):
        holder = bdsim.BlockDiagram()
        holder.blocklist = [item]
        is_dissolved = owner is not None and item in adapter.dissolved(owner)
        block = (
            copy_diagram(owner)[item.name] if owner and is_dissolved else copy_diagram(holder).blocklist[0]
        )
        adapter.release(block, item.name_tex)
    else:
        block = adapter.clone([item])[item]
    if (
        diagram is not None
        and item in diagram.blocklist
        and adapter.has_default_name(item)
        and not any(item in (start[0], end[0]) for start, end in adapter.links(diagram))
    ):
        diagram.delete_block(item)
    return block


def subsystem(diagram: bdsim.BlockDiagram, name: str | None = None) -> Block:
    """Return a diagram as one block. A scheme loses its plant, and takes `J` and gives `theta`."""
    return Subsystem(cut_plant(diagram), name=name)


class Sides(NamedTuple):
    """The blocks of a loop that stand for the real system, the output that drives them, and the one they give."""

    plant: set[Block]
    command: PortOf
    cost: PortOf


def sides(loop: Diagram) -> Sides:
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


def cut_plant(diagram: bdsim.BlockDiagram) -> Diagram:
    """Return the controller of a loop, with an INPORT for J and an OUTPORT for θ. An open diagram stays as it is."""
    loop = copy_diagram(diagram)
    if any(block.type == "inport" for block in loop.blocklist):
        return loop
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
    return loop


def unused_name(diagram: bdsim.BlockDiagram, stem: str) -> str:
    """Return `stem`, numbered if the diagram has it already."""
    names = (stem if count == 1 else f"{stem}{count}" for count in range(1, len(diagram.blocknames) + 2))
    return next(name for name in names if name not in diagram.blocknames)
