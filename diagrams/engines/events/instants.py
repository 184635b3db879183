"""The order of what happens at one instant: ticks, the jumps that they set off, and the ticks that read those.

An instant has stages. In each, the triggers that are heeded fire until none is left, and then its actions run.

1. `Sampled` blocks and bdsim's tick together, on their inputs from just before. The `Discrete` blocks without
   feedthrough give their outputs. The others tick in wiring order, as far as no trigger lies upstream.
2. Later stages hold the `Discrete` blocks that lie behind triggers. A trigger is heeded only once the blocks that
   feed it have ticked, so it never sees half of an instant.
"""

from __future__ import annotations

import collections
from collections.abc import Collection
from typing import Any, NamedTuple

import bdsim
import networkx as nx
import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ....blocks.core.discrete import Discrete
from ....blocks.core.hybrid import Hybrid
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.model import Model


class Action(NamedTuple):
    """Blocks of one rate that do not read each other. Their `method` gives new values for `places` of `held`."""

    blocks: list[Any]
    method: str
    places: np.ndarray
    rate: int
    stage: int
    reads_before: bool


def first_tick(clock: Any) -> float:
    """Return the time of a clock's first tick."""
    return clock.offset if isinstance(clock.blocklist[0], Discrete) else clock.offset + clock.T


class Instants:
    """The plan of a model's instants.

    rates       each distinct (first tick, period)
    actions     in the order in which they run
    last_stage  of any action
    """

    def __init__(self, model: Model) -> None:
        clocks = [clock for clock in model.diagram.clocklist if clock.blocklist]
        numbers: dict[tuple[float, float], int] = {}
        self._rate_of: dict[Any, int] = {
            clock: numbers.setdefault((first_tick(clock), clock.T), len(numbers)) for clock in clocks
        }
        self.rates = list(numbers)
        digital = [block for block in model.order if isinstance(block, Discrete)]
        self._final, depths = _stages_and_depths(model) if digital else ({}, {})
        last = max(self._final.values(), default=1)
        groups: dict[tuple[Any, ...], list[Block]] = collections.defaultdict(list)
        for block in model.sampled:
            rate = self._rate_of[adapter.clock_of(block)]
            if not isinstance(block, Discrete):
                groups[1, -2, "next", rate].append(block)
            elif block.reads_input:
                groups[self._final[block, "tick"], depths[block], "next", rate].append(block)
            else:
                groups[1, -1, "_emitted", rate].append(block)
                groups[last if self._final[block, "tick"] > 1 else 1, np.inf, "next", rate].append(block)
        held = model.states([], np.arange(len(model.start_vector(model.sampled))))
        self.actions = []
        for (stage, depth, method, rate), blocks in sorted(groups.items()):
            parts: Any = [held[b][getattr(b, "state_size", 0) * (method == "_emitted") :] for b in blocks]
            self.actions.append(Action(blocks, method, np.concatenate(parts), rate, stage, depth == -2))
        self.last_stage = max((action.stage for action in self.actions), default=1)

    def heeded_from(self, block: Block) -> int:
        """Return the first stage in which a trigger may fire."""
        return self._final.get((block, "tick"), 2)

    def perform(
        self, system: Any, due: Any, stage: int, times: tuple[float, float, float], x: Array, held: Array
    ) -> None:
        """Run the actions of one stage, for the rates that are `due`, and change `held` in place.

        `times` are those just before the instant, at it and just after it.
        """
        before, t, after = times
        actions = [action for action in self.actions if action.stage == stage and due[action.rate]]
        together = [action for action in actions if action.reads_before]
        for action, values in [(each, system.tick(each, before, t, x, held)) for each in together]:
            held[action.places] = values
        for action in actions[len(together) :]:
            held[action.places] = system.tick(action, after, t, x, held)

    def tick(self, system: Any, clocks: Collection[Any], t: float, x: Array, held: Array) -> Array:
        """Return the sampled state after these clocks have ticked, where no trigger fires."""
        due, held = np.isin(range(len(self.rates)), [self._rate_of[clock] for clock in clocks]), held.copy()
        for stage in range(1, self.last_stage + 1):
            self.perform(system, due, stage, (t, t, t), x, held)
        return held


def _stages_and_depths(model: Model) -> tuple[dict[Any, int], dict[Any, int]]:
    """Return the stage in which each block ticks or is first heeded, and how many `Discrete` blocks lie before it."""
    events = [block for block in model.sinks if isinstance(block, bdsim.blocks.Event | bdsim.blocks.Stop)]
    sources = model.sources | {block: [model.origin(model.drivers[block, 0])] for block in events}
    jumping = {b for b in sources if isinstance(b, Hybrid) or bdsim_events.has_modes(b)} | set(events)
    # A block stands for its outputs, and (block, "tick") for the change of its state.
    graph = nx.DiGraph()
    graph.add_nodes_from(sources)
    for block, feeding in sources.items():
        is_digital = isinstance(block, Discrete)
        passes = block.reads_input if isinstance(block, Discrete) else adapter.has_feedthrough(block)
        if is_digital or block in jumping:
            graph.add_node((block, "tick"))
            graph.add_edges_from((source, (block, "tick")) for source, _ in feeding)
            if passes or not is_digital:
                graph.add_edge((block, "tick"), block)
        if passes:
            graph.add_edges_from((source, block) for source, _ in feeding)
    _cut_loops(graph, {block: place for place, block in enumerate(model.order)})
    # A callback may change any state, so with an EVENT every input is read after the first round of triggers.
    soonest = 2 if any(isinstance(block, bdsim.blocks.Event) for block in events) else 1
    stages: dict[Any, int] = {}
    heeded: dict[Any, int] = {}
    depths: dict[Any, int] = {}
    for node in nx.topological_sort(graph):
        stage, heed, depth = (
            max([least, *(found[source] for source in graph.predecessors(node))])
            for found, least in ((stages, soonest), (heeded, 2), (depths, 0))
        )
        if isinstance(node, tuple) and node[0] in jumping:
            stage = heed = max(stage, heed)
        elif isinstance(node, tuple):
            heed, depth = stage + 1, depth + 1
        stages[node], heeded[node], depths[node] = stage, heed, depth
    return {node: stage for node, stage in stages.items() if isinstance(node, tuple)}, depths


def _cut_loops(graph: Any, rank: dict[Block, int]) -> None:
    """Open each loop ahead of a block that jumps: the one with most states, which is the likeliest to be the plant.

    That block may then fire both before and after the ticks in its loop.
    """
    waiting = [graph]
    for part in waiting:
        for loop in [nodes for nodes in nx.strongly_connected_components(part) if len(nodes) > 1]:
            jumps = [node for node in loop if isinstance(node, tuple) and node[0].nstates]
            cut = max(jumps, key=lambda node: (node[0].nstates, -rank[node[0]]))
            graph.remove_edges_from([(source, cut) for source in graph.predecessors(cut) if source in loop])
            waiting.append(graph.subgraph(loop).copy())
