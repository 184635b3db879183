"""The order in which a diagram's outputs are computed, and the algebraic loops that stand in its way."""

from __future__ import annotations

from typing import Any

import networkx as nx
from bdsim.block import Block

from ...blocks.core.discrete import Discrete
from ...blocks.core.settled import Settled
from ...blocks.signals.dead_time import DeadTime
from ...blocks.structure.solve import Loop, Solve
from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf
from .ports import check_declared_size

Sources = dict[Block, list[PortOf]]
"""The output that drives each input of each block."""


def evaluation_order(sources: Sources) -> tuple[list[Block], list[Block]]:
    """Return the blocks, each after those whose outputs it needs, and one block of each loop that stood in the way.

    Each `Solve` in a loop is rewired in `sources`.
    """
    needs, looped = _needs(sources, sources), []
    if waiting := _loops(needs):
        reached = {block: place for place, block in enumerate(nx.dfs_preorder_nodes(needs))}
        started: set[Block] = set()
        while waiting:
            members = sorted(waiting.pop(), key=reached.__getitem__)
            looped.append(members[0])
            if _start_at_zero(sources, members, started):
                waiting += _loops(_needs(sources, members))
            else:
                _close(sources, members)
        needs = _needs(sources, sources)
    return list(nx.topological_sort(needs)), looped


def algebraic_loop(blocks: list[Block]) -> ValueError:
    """Return the error for blocks that wait for each other."""
    path = " → ".join(adapter.name_of(block) for block in (*blocks, blocks[0]))
    remedy = "put a blocks.Solve(guess) on one of the wires to have it solved, or put an integrator or a filter there"
    if any(map(_is_digital, blocks)):
        remedy = (
            "put a UnitDelay in the loop, or give the closed loop as one DiscreteSystem. "
            "Solve cannot close a loop through a digital block"
        )
    return ValueError(
        f"algebraic loop: {path}. Each of these blocks needs its input to compute its output; {remedy}"
    )


def _is_digital(block: Block) -> bool:
    return isinstance(block, Discrete) and block.reads_input


def _needs(sources: Sources, blocks: Any) -> Any:
    """Return the graph of these blocks, with an edge to each from those whose outputs it needs."""
    needs = nx.DiGraph()
    needs.add_nodes_from(blocks)
    for block in filter(adapter.has_feedthrough, blocks):
        needs.add_edges_from((source, block) for source, _ in sources[block] if source in needs)
    return needs


def _loops(needs: Any) -> list[set[Block]]:
    groups = nx.strongly_connected_components(needs)
    return [group for group in groups if len(group) > 1 or needs.has_edge(*group, *group)]


def _cycle(needs: Any) -> list[Block]:
    return [block for block, _ in nx.find_cycle(needs)]


def _start_at_zero(sources: Sources, members: list[Block], started: set[Block]) -> bool:
    """Give another start to blocks of a loop that read their input only to start from it. Say if there were any.

    Filters come last, so that they still start settled behind a delay.
    """
    able: list[Any] = [block for block in members if hasattr(block, "_break_loop") and block not in started]
    delays = [block for block in _cycle(_needs(sources, members)) if isinstance(block, DeadTime)]
    for block in delays[:1] or [block for block in able if not isinstance(block, Settled | DeadTime)] or able:
        block._break_loop()
        started.add(block)
    return bool(able)


def _close(sources: Sources, members: list[Block]) -> None:
    """Feed each `Solve` of a loop with what the loop reads from outside, so that it can come first."""
    solves = [block for block in members if isinstance(block, Solve)]
    others = _needs(sources, [block for block in members if not isinstance(block, Solve)])
    for block in members:  # a block that does not fit is the likelier mistake
        for port, source in enumerate(sources[block]):
            check_declared_size(source, (block, port))
    if _loops(others):
        raise algebraic_loop(_cycle(others))
    for block in filter(_is_digital, members):  # between its ticks, its output does not follow its input
        needs = _needs(sources, members)
        raise algebraic_loop(nx.shortest_path(needs, next(needs.successors(block)), block))
    loop = Loop({s: sources[s][0] for s in solves}, {b: sources[b] for b in nx.topological_sort(others)})
    given: list[PortOf] = []
    for block, output in loop.given:
        if output is None:
            block, output = adapter.state_reader(block), 0
            sources[block] = []
        given.append((block, output))
    for solve in solves:
        solve.loop, sources[solve] = loop, list(given)
        adapter.set_inputs(solve, {f"{block.name}.{port}": None for block, port in given})
