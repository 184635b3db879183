"""Which blocks are the machine, and which signals cross between it and the controller."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import bdsim
import networkx as nx
from bdsim.block import Block, SubsystemBlock

from ....blocks.plants.maps import RealPlant, StaticMap
from ....blocks.plants.models import LinearSystem
from ....blocks.plants.recorded import Recorded
from ....blocks.signals.dead_time import DeadTime
from ...wiring import bdsim_adapter as adapter
from ...wiring.bdsim_adapter import PortOf
from ...wiring.copying import copy_as
from ...wiring.gating import is_governed
from ...wiring.named import NamedDiagram
from ..dissolving import dissolve
from ..roles import declared_in


class Sides(NamedTuple):
    """Where a loop is cut. Its blocks are those of `loop`, a copy whose subsystems each lie on one side.

    left_out    the plant, the sources of conditions, what feeds only these, and the scopes
    commands    the outputs by which the controller drives the plant
    measured    the outputs that the controller reads from the other side, apart from `conditions`
    doubts      a warning for each block whose side had to be guessed
    """

    loop: Any
    plant: set[Block]
    left_out: set[Block]
    commands: list[PortOf]
    measured: list[PortOf]
    conditions: dict[str, PortOf]
    doubts: dict[Block, str]

    def named(self, blocks: Collection[Block] | None = None) -> dict[str, Block]:
        """Return these blocks, or all, and whatever lies in them, by full name."""
        chosen = (block for block in self.loop.blocklist if blocks is None or block in blocks)
        return {name: inner for block in chosen for name, inner in _with_members(block, "")}

    def names(self, blocks: Collection[Block]) -> tuple[str, ...]:
        """Return the full names of these blocks and of whatever lies in them."""
        return tuple(self.named(blocks))

    @property
    def deployed(self) -> set[Block]:
        """The blocks of the controller."""
        return set(self.loop.blocklist) - self.left_out


def sides_of(diagram: bdsim.BlockDiagram, kind: type[NamedDiagram] = NamedDiagram) -> Sides:
    """Tell the plant of any diagram from its controller. It runs no block, and takes unfinished diagrams too."""
    loop = copy_as(kind, diagram)
    while mixed := _mixed_subsystems(loop):
        for block, may_hold_the_plant in mixed.items():
            if (
                not may_hold_the_plant
            ):  # then its filters and functions are the controller's, whatever their marks
                inner, declared = block.subsystem, declared_in(block.subsystem)
                marked = {b.name: "controller" for b in inner.blocklist if _is_marked(b) and b.nin}
                inner._declared = declared.but(sides={**marked, **declared.sides})
            dissolve(loop, block)
    stated = declared_in(loop).sides
    conditions = {name: port for name in declared_in(loop).conditions if (port := labelled(loop, name))}
    all_links = adapter.links(loop)
    links = [(start, end) for start, end in all_links if start not in conditions.values()]
    graph = nx.DiGraph((start[0], end[0]) for start, end in links)
    graph.add_nodes_from(loop.blocklist)
    plant = _marked(loop)
    unsure = {block for block in plant if block.name not in stated and _fits_both_sides(block)}
    is_named = any(block.nin and (block.name in stated or block.name == "plant") for block in plant)
    plant -= _among_the_controller(graph, plant, unsure if is_named else _dead_times(unsure))

    links += [(start, end) for start, end in all_links if start in conditions.values() and end[0] in plant]
    graph.add_edges_from((start[0], end[0]) for start, end in links)

    left_out, sinks = plant | {block for block, _ in conditions.values()}, set(filter(adapter.is_sink, graph))
    machine = reached(graph.reverse(copy=False).subgraph(left_out), plant)
    responding = reached(graph, [block for block in plant if block.nin or block.type == "inport"])
    driving = {block for other in machine for block in graph.predecessors(other)} & responding - machine
    # Without feedback, a load cannot be told from θ, and only a bare source is taken for one.
    undecided = {b for b in set(graph) - left_out if b.name not in stated and (driving or not b.nin)}
    machine |= _feeding_only(graph, machine, undecided - responding, sinks)
    left_out |= (
        machine | sinks | _feeding_only(graph, left_out | machine, undecided - driving - machine, sinks)
    )

    crossing = [(start, end) for start, end in links if (start[0] in left_out) != (end[0] in left_out)]
    commands = [start for start, end in crossing if end[0] in machine]
    measured = [start for start, _ in crossing if start[0] in left_out]
    doubts = _doubts(loop, plant, left_out, unsure & (responding | (set(graph) - left_out)))
    return Sides(loop, plant, left_out, _each_once(commands), _each_once(measured), conditions, doubts)


def labelled(level: Any, label: str) -> PortOf | None:
    """Return the output that has a label in one level of a diagram."""
    tap = level.signals.get(label)
    if tap is None or tap.block not in level.blocknames:
        return None
    port = level.blocknames[tap.block], tap.port
    return port if tap.side == "output" else {end: start for start, end in adapter.links(level)}.get(port)


def margins_among(sides: Sides) -> PortOf | None:
    """Return which of two measured signals is the margins: by its reader's port, its label, or as a second output."""
    if len(sides.measured) != 2:
        return None
    links = adapter.links(sides.loop)
    drivers = {end: start for start, end in links}
    read_as = {start for start, end in links if adapter.port_names(end[0], "input")[end[1]] == "margins"}
    label = labelled(sides.loop, "margins")

    def upstream(port: PortOf) -> list[PortOf]:
        """Return the signal, and those of which it is a filtered copy."""
        line = [port]
        while port[0].nin == port[0].nout == 1 and (port := drivers.get((port[0], 0), port)) not in line:
            line.append(port)
        return line

    lines = {port: upstream(port) for port in sides.measured}
    for found in (
        [port for port in lines if port in read_as],
        [port for port in lines if label in lines[port]],
        [port for port in lines if lines[port][-1][1] == 1],
    ):
        if len(found) == 1:
            return found[0]
    return None


def belongs_to_plant(block: Block) -> bool:
    """Say whether a block whose side is not stated is the plant's wherever it is wired."""
    return _is_marked(block) and not _fits_both_sides(block)


def by_short_name(conditions: dict[str, PortOf]) -> dict[str, str]:
    """Return the conditions' labels by name. One in a subsystem goes by its bare name, if that is not ambiguous."""
    ports: dict[str, set[PortOf]] = {}
    for label, port in conditions.items():
        ports.setdefault(label.rpartition("/")[2], set()).add(port)
    bare = {label: label.rpartition("/")[2] for label in conditions}
    return {name if len(ports[name]) == 1 else label: label for label, name in bare.items()}


def reached(graph: nx.DiGraph, starts: Iterable[Block]) -> set[Block]:
    """Return these blocks, and all that a path leads to from them."""
    return {block for layer in nx.bfs_layers(graph, list(starts)) for block in layer}


def _is_marked(block: Block) -> bool:
    return block.name == "plant" or bool(getattr(block, "is_plant", False))


def _fits_both_sides(block: Block) -> bool:
    """Say whether a block is a mere function, linear system or dead time, of which a controller has many too."""
    is_general = isinstance(block, DeadTime) or (
        type(block) in (StaticMap, LinearSystem) and "is_plant" not in vars(block)
    )
    return is_general and block.name != "plant"


def _marked(level: Any) -> set[Block]:
    """Return the blocks that are stated or marked to be the plant's. An open diagram's plant is behind its ports."""
    stated = declared_in(level).sides
    is_open = any(block.type == "inport" for block in level.blocklist)
    return {
        block
        for block in level.blocklist
        if (
            block.type in ("inport", "outport")
            or stated.get(block.name) == "plant"
            or (block.name not in stated and not is_open and _is_marked(block))
        )
    }


def _mixed_subsystems(level: Any) -> dict[Any, bool]:
    """Return the subsystems that the cut runs through, and for each whether the plant must be sought in it."""
    marked = _marked(level)
    has_plant = any(block.nin or block.type == "inport" for block in marked)
    mixed = {}
    for block in level.blocklist:
        if isinstance(block, SubsystemBlock) and block not in marked:
            inside = [b for b in (block, *adapter.walk(block.subsystem)) if isinstance(b, SubsystemBlock)]
            statements = [declared_in(each.subsystem) for each in inside]
            is_unsure = not has_plant and block.name not in declared_in(level).sides
            is_split = any(d.conditions or d.delivery or "plant" in d.sides.values() for d in statements)
            if is_governed(block):
                if any(d.conditions or "plant" in d.sides.values() for d in statements):
                    raise ValueError(
                        f"subsystem {block.name!r} is enabled or triggered, so it is deployed whole or not at all; "
                        "move its plant blocks and the sources of its conditions out of it"
                    )
            elif is_unsure and any(map(_is_marked, adapter.walk(block.subsystem))):
                mixed[block] = True
            elif is_split:
                mixed[block] = False
    return mixed


def _among_the_controller(graph: nx.DiGraph, marked: set[Block], unsure: set[Block]) -> set[Block]:
    """Return the `unsure` blocks that are not wired to the plant, or are wired to one that is only a placeholder."""
    found: set[Block] = set()
    for group in nx.weakly_connected_components(graph.subgraph(marked)):
        found |= group if group <= unsure else set()
    if any(isinstance(block, RealPlant) for block in marked):
        waiting = unsure - _dead_times(unsure) - found
        while outer := {b for b in waiting if not set(nx.all_neighbors(graph, b)) <= marked - found}:
            found, waiting = found | outer, waiting - outer
    return found


def _dead_times(blocks: set[Block]) -> set[Block]:
    return {block for block in blocks if isinstance(block, DeadTime)}


def _feeding_only(graph: nx.DiGraph, targets: set[Block], among: set[Block], sinks: set[Block]) -> set[Block]:
    """Return those blocks `among` some whose signals reach the targets, and nothing else but scopes."""
    found, waiting = set[Block](), [source for block in targets for source in graph.predecessors(block)]
    while waiting:
        block = waiting.pop()
        is_new = block in among and block not in found
        if is_new and all(reader in targets or reader in found or reader in sinks for reader in graph[block]):
            found.add(block)
            waiting += graph.predecessors(block)
    return found


def _doubts(loop: Any, plant: set[Block], left_out: set[Block], unsure: set[Block]) -> dict[Block, str]:
    if any(
        isinstance(block, RealPlant) for block in plant
    ):  # what is wired to it can only be the controller's
        unsure = unsure & plant
    if sum(1 for block in plant if block.nin) == 1:  # a loop needs one
        unsure = unsure - plant
    doubts = {}
    for block in loop.blocklist:
        if block in unsure and not isinstance(block, DeadTime):
            reading = "to model the machine, and is left out" if block in plant else "to be the controller's"
            doubts[block] = (
                f"block {block.name!r} is taken {reading}. Say where it belongs: pass side='controller' or "
                "side='plant' where you add or insert it"
            )
        elif (
            isinstance(block, Recorded)
            and block not in left_out
            and block.name not in declared_in(loop).sides
        ):
            doubts[block] = (
                f"block {block.name!r} is a log, which the controller will replay whatever the machine does. To "
                f"measure it there, call condition({block.name!r}, {block.name!r}); if it is a schedule, add it with "
                "side='controller'"
            )
    return doubts


def _with_members(block: Block, prefix: str) -> Iterator[tuple[str, Block]]:
    yield f"{prefix}{block.name}", block
    for member in block.subsystem.blocklist if isinstance(block, SubsystemBlock) else ():
        yield from _with_members(member, f"{prefix}{block.name}/")


def _each_once(ports: list[PortOf]) -> list[PortOf]:
    return list(dict.fromkeys(ports))
