"""Cutting a diagram into chains: runs of blocks that are drawn on one row. The first is the forward path."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import networkx as nx

from .geometry import Link, Shape

_LOOSE_PER_ROW = 6  # of blocks without wires
_WIDEST_LOOP = 120  # in cells; a longer loop comes back on a second row
_SINK_BONUS = 2.5  # a path to a scope beats one that runs two blocks further, along the feedback


class Hints(NamedTuple):
    """The blocks that tell where the forward path runs, by number."""

    plants: list[int]
    entries: list[int]
    exits: list[int]
    dynamic: list[int]
    folds: list[int]


class Chain(NamedTuple):
    """Blocks that each feed the next. A side chain hangs on earlier ones; in a loop it may run right to left."""

    blocks: list[int]
    is_side: bool = False
    may_mirror: bool = False


def chains_of(shapes: list[Shape], links: list[Link], hints: Hints, width: int | None = None) -> list[Chain]:
    """Return every block in one chain: for each separate part its forward path, then its side chains.

    A chain that is wider than `width` is cut, as a line of text would be.
    """
    flow = nx.DiGraph()
    flow.add_nodes_from(range(len(shapes)))
    for link in sorted(links, key=lambda link: -link.arrival):
        # A block's first input is usually its main one, so routes through the others count as longer.
        flow.add_edge(link.source, link.target, weight=1 + link.arrival)
    for stage in itertools.pairwise(hints.folds):  # the main flow passes through folds in their order
        if flow.has_edge(*stage):
            flow.edges[stage]["weight"] = 0
    looped = {block for loop in nx.strongly_connected_components(flow) if len(loop) > 1 for block in loop}
    chains, loose = [], []
    for part in sorted(nx.weakly_connected_components(flow), key=lambda part: (-len(part), min(part))):
        if len(part) == 1:
            loose += part
            continue
        rest = nx.DiGraph()
        rest.add_nodes_from(sorted(part))
        rest.add_edges_from(edge for edge in flow.edges(sorted(part), data=True) if edge[0] != edge[1])
        forward = _forward_path(rest, hints)
        is_free_loop = width is None and flow.has_edge(forward[-1], forward[0])
        chains += _folded(forward, shapes) if is_free_loop else [Chain(forward)]
        rest.remove_nodes_from(forward)
        while blocks := _side_chain(flow, rest):
            may_turn = width is not None or not looped.isdisjoint(blocks)
            chains.append(Chain(blocks, True, may_turn and not _is_rigid(blocks, shapes)))
            rest.remove_nodes_from(blocks)
    chains += [Chain(loose[i : i + _LOOSE_PER_ROW]) for i in range(0, len(loose), _LOOSE_PER_ROW)]
    return chains if width is None else [piece for chain in chains for piece in _cut(chain, shapes, width)]


def row_width(shapes: Iterable[Shape]) -> int:
    """Return the least width of blocks side by side, with a track for wires before and after each."""
    return sum(shape.footprint.width + 2 for shape in shapes)


def _is_rigid(blocks: list[int], shapes: list[Shape]) -> bool:
    return any(shapes[block].kind in ("frame", "terminal") for block in blocks)


def _cut(chain: Chain, shapes: list[Shape], width: int) -> list[Chain]:
    rows: list[list[int]] = [[]]
    for block in chain.blocks:
        if rows[-1] and row_width(shapes[each] for each in (*rows[-1], block)) > width:
            rows.append([])
        rows[-1].append(block)
    return [
        chain._replace(blocks=rows[0]),
        *(Chain(row, True, not _is_rigid(row, shapes)) for row in rows[1:]),
    ]


def _folded(loop: list[int], shapes: list[Shape]) -> list[Chain]:
    """Return a loop as one row, or as a way out and a way back if a page would shrink that row too much."""
    width = sum(shapes[block].footprint.width for block in loop)
    if width <= _WIDEST_LOOP or len(loop) < 4 or any(shapes[block].kind == "frame" for block in loop):
        return [Chain(loop)]
    half = (len(loop) + 1) // 2
    return [Chain(loop[:half]), Chain(loop[half:], is_side=True, may_mirror=True)]


def _forward_path(part: nx.DiGraph, hints: Hints) -> list[int]:
    through = list(_shortest_paths(part, hints.entries, hints.exits))
    if through:
        return max(through, key=len)
    plants = [block for block in hints.plants if block in part]
    for plant in sorted(plants, key=lambda block: any(before in plants for before in part.pred[block])):
        if loops := list(_shortest_paths(part, [plant], list(part.pred[plant]))):
            return min(loops, key=len)
    # Without the wires that lead back, in a search from the sources, the longest path is the forward one.
    starts = sorted(part, key=lambda block: part.in_degree(block) > 0)
    search = nx.DiGraph([(-1, block) for block in starts] + list(part.edges))
    longest: dict[int, list[int]] = {}
    for block in reversed(list(nx.dfs_postorder_nodes(search, -1))[:-1]):
        before = [longest[other] for other in part.pred[block] if other in longest]
        longest[block] = [*max(before, key=len, default=[]), block]
    # A path without dynamics that ends in a scope only looks at the way into the plant.
    dynamic = set(hints.dynamic).intersection(part) or set(part)
    return max(
        longest.values(),
        key=lambda path: len(path) + _SINK_BONUS * (not part.succ[path[-1]] and not dynamic.isdisjoint(path)),
    )


def _shortest_paths(graph: nx.DiGraph, starts: list[int], ends: list[int]) -> Iterator[list[int]]:
    for start in starts:
        paths = nx.single_source_dijkstra_path(graph, start) if start in graph else {}
        yield from (paths[end] for end in ends if end in paths)


def _side_chain(flow: nx.DiGraph, rest: nx.DiGraph) -> list[int]:
    """Return the path among the `rest` whose ends are best tied to the blocks that have a chain."""
    is_fed = {
        block: flow.in_degree(block) - flow.has_edge(block, block) > rest.in_degree(block) for block in rest
    }
    feeds = {block: any(other not in rest for other in flow.succ[block]) for block in rest}
    paths = itertools.chain.from_iterable(
        nx.single_source_shortest_path(rest, start).values() for start in rest
    )
    return max(paths, key=lambda path: (is_fed[path[0]] + feeds[path[-1]], len(path)), default=[])
