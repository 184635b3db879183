"""A diagram as a networkx graph."""

from __future__ import annotations

import math

import bdsim
import networkx as nx
from bdsim.block import Block, SubsystemBlock

from ..seeking.diagram import Diagram, copy_diagram
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.model import Model
from .sizes import declared_shape

# What a port is called when its author gave it no name: by `Static` and `Dynamic`, and by bdsim's SWITCH.
_UNNAMED_OUTPUTS = (["y"], ["Z"])


def to_graph(diagram: bdsim.BlockDiagram) -> nx.MultiDiGraph:
    """Return a diagram as a graph with a node for each block name and an edge for each wire.

    Nodes have `type`, the port names `inputs` and `outputs`, and `block`, a copy. A subsystem is one node.
    Edges have the port names `output` and `input`, their numbers `output_index` and `input_index`, and the
    `signal`'s name, `shape` and `size`, each None if unknown. To find sizes, each block is evaluated at t = 0.
    """
    level = copy_diagram(diagram)
    graph = wiring_graph(level)
    measured = _measured_shapes(level, graph)
    for start, _, wire in graph.edges(data=True):
        source = graph.nodes[start]["block"], wire["output_index"]
        shape = measured[source] if source in measured else declared_shape(source, "output")
        wire.update(shape=shape, size=None if shape is None else math.prod(shape))
    return graph


def wiring_graph(level: Diagram) -> nx.MultiDiGraph:
    """Return the graph of an uncompiled diagram without sizes, and so without running any block."""
    graph = nx.MultiDiGraph(name=level.name)
    for block in level.blocklist:
        inputs, outputs = (adapter.port_names(block, side) for side in ("input", "output"))
        graph.add_node(block.name, type=block.type, inputs=inputs, outputs=outputs, block=block)
    names = signal_names(level)
    for start, end in adapter.links(level):
        graph.add_edge(
            start[0].name,
            end[0].name,
            output=port_name(start, "output"),
            input=port_name(end, "input"),
            output_index=start[1],
            input_index=end[1],
            signal=names.get(start),
        )
    return graph


def port_name(port: PortOf, side: str) -> str:
    """Return the name of a port, or its number if a faulty wire leads to a port that the block lacks."""
    names = adapter.port_names(port[0], side)
    return names[port[1]] if 0 <= port[1] < len(names) else str(port[1])


def signal_names(level: Diagram) -> dict[PortOf, str]:
    """Return the name of each output that has one: its first label, or else the name of the port."""
    drivers = {end: start for start, end in adapter.links(level)}
    names: dict[PortOf, str] = {}
    for name, tap in level.signals.items():
        if (block := level.blocknames.get(tap.block)) is None:
            continue
        if tap.side == "output":
            names.setdefault((block, tap.port), name)
        # Only an integrator has its derivative on a wire.
        elif (tap.side == "input" or block.type == "integrator") and (block, tap.port) in drivers:
            names.setdefault(drivers[block, tap.port], name)
    for block in level.blocklist:
        ports = adapter.port_names(block, "output")
        if ports not in _UNNAMED_OUTPUTS:
            for index, name in enumerate(ports):
                if not name.isdecimal():
                    names.setdefault((block, index), name)
    return names


def _measured_shapes(level: Diagram, graph: nx.MultiDiGraph) -> dict[PortOf, tuple[int, ...] | None]:
    try:
        model = Model(level)
    except (TypeError, ValueError):  # an unfinished diagram has a graph too
        return {}
    # The model feeds an INPORT with plain zeros, which says nothing about the sizes that will come.
    inports = [name for name, kind in graph.nodes(data="type") if kind == "inport"]
    guessed = set(inports).union(*(nx.descendants(graph, name) for name in inports))
    drivers: dict[PortOf, PortOf] = {}
    full_names: dict[Block, str] = {}
    holders: dict[Block, Block] = {}

    def enter(inner: bdsim.BlockDiagram, prefix: str) -> None:
        drivers.update({end: start for start, end in adapter.links(inner)})
        for block in inner.blocklist:
            full_names[block] = f"{prefix}{block.name}"
            if isinstance(block, SubsystemBlock):
                holders[block.inport] = block
                enter(block.subsystem, f"{full_names[block]}/")

    def shape_of(block: Block, port: int) -> tuple[int, ...] | None:
        if isinstance(block, SubsystemBlock):
            return shape_of(*drivers[block.outport, port])
        if block in holders:
            return shape_of(*drivers[holders[block], port])
        return model.shapes[model.blocks[full_names[block]], port]

    enter(level, "")
    return {start: shape_of(*start) for start, _ in adapter.links(level) if start[0].name not in guessed}
