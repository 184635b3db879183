"""Copies of diagrams."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeVar

import bdsim
from bdsim.block import Block, SubsystemBlock

from ...blocks.core import arguments
from . import bdsim_adapter as adapter
from .bdsim_adapter import Link, PortOf
from .named import NamedDiagram
from .ports import port_text

Kind = TypeVar("Kind", bound=NamedDiagram)

Level = tuple[dict[str, Block], list[Link]]
"""The blocks of one level of a diagram by name, and its wires."""


def copy_as(kind: type[Kind], diagram: bdsim.BlockDiagram) -> Kind:
    """Return an independent, uncompiled copy of any bdsim diagram, with its subsystems whole."""
    if not isinstance(diagram, bdsim.BlockDiagram):
        raise TypeError(
            f"diagram={arguments.show(diagram)} is not a block diagram; "
            "pass a scheme such as diagrams.newton(...), or any bdsim.BlockDiagram"
        )
    twins = adapter.clone(adapter.walk(diagram))

    def build(original: Any, levels: dict[Any, Level], key: Any) -> Kind:
        blocks, links = levels[key]
        result = kind(original.name)
        if isinstance(original, NamedDiagram):
            result.signals, result.parameter_names = dict(original.signals), original.parameter_names
            result._declared, result._recipe = original._declared, original._recipe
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
