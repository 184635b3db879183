"""Finds the seeking loop of a diagram from its wiring, whatever its blocks are."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import bdsim
import networkx as nx
import numpy as np
from bdsim.block import Block

from ....blocks.bounded.compensation import PhaseLead
from ....blocks.bounded.integrators import Integrator
from ....blocks.core.sampled import Sampled
from ....blocks.plants.models import LinearSystem
from ....blocks.signals.filters import LowPass, Washout
from ...wiring import bdsim_adapter as adapter
from ...wiring.bdsim_adapter import PortOf
from ...wiring.model import Model
from .loops import Loop, outputs_labelled, plant_of, probes_at_random, tones_of

_LINEAR = (
    *(getattr(bdsim.blocks, name) for name in ("Sum", "Gain", "Integrator", "LTI_SS", "Mux", "DeMux")),
    *(Integrator, LinearSystem, LowPass, Washout),
)
WHAT_A_LOOP_NEEDS = (
    "that needs a source with `tones`, a block that mixes them with the cost, and feedback through a block that "
    "was added with side='plant'. Of a sampled loop, pass the scheme that it was made from"
)


def find_loops(model: Model) -> list[Loop]:
    """Return the seeking loops of a model. Controllers that share a plant make one loop."""
    if not any(_probes(block) for block in model.order):
        return []
    feeders = {block: [source for source, _ in sources] for block, sources in model.sources.items()}
    if model.external is not None:  # the plant is outside, between the OUTPORT and the INPORT
        feeders[model.external] = [block for block, _ in model.results]
    readers: dict[Block, list[Block]] = {block: [] for block in feeders}
    for block, sources in feeders.items():
        for source in sources:
            readers[source].append(block)

    loops, seen, plants = [], set(), plant_of(model)
    for plant in model.order:
        if plant not in seen and plant in plants:
            members = _reach(feeders[plant], feeders.get) & _reach(readers[plant], readers.get)
            seen |= members
            if members and (loop := _as_loop(model, members, feeders)):
                loops.append(loop)
    return loops


def may_seek(model: Model) -> bool:
    """Say whether a model could be a seeking loop at all. That takes feedback, and a block in it that is not linear."""
    graph = nx.DiGraph((source, block) for block, ports in model.sources.items() for source, _ in ports)
    if model.external is not None:
        graph.add_edges_from((block, model.external) for block, _ in model.results)
    return any(
        len(cycle) > 1 and not all(isinstance(block, _LINEAR) for block in cycle)
        for cycle in nx.strongly_connected_components(graph)
    )


def _as_loop(model: Model, members: set[Block], feeders: dict[Block, list[Block]]) -> Loop | None:
    ordered = [block for block in model.order if block in members]
    plants = plant_of(model) & members

    def outside_of(blocks: Iterable[Block]) -> set[Block]:
        def beyond(block: Block) -> list[Block]:
            return [source for source in feeders[block] if source not in members]

        return _reach([source for block in blocks for source in beyond(block)], beyond)

    mixers, sources = list[Block](), set[Block]()
    # A clocked seeker chooses its own probes, and all its clocked blocks may learn from the cost.
    is_clocked = any(isinstance(block, Sampled) and probes_at_random(block) for block in ordered)
    for block in ordered:
        found = {source for source in outside_of([block]) if _probes(source)}
        found |= {source for source in (block, *feeders[block]) if _gives_angle(source)}
        found |= {source for source in feeders[block] if probes_at_random(source) and not is_clocked}
        if is_clocked and isinstance(block, Sampled) and block not in plants:
            mixers.append(block)
            continue
        if found and block not in plants and not _only_adds(model, block):
            mixers.append(block)
            sources |= found
    if not mixers:
        return None

    theta = _theta_ports(model, ordered, plants, mixers)
    if not theta or any(model.shapes[port] is None for port in theta):
        return None
    is_open = model.external in members
    # It reads only the cost, but undoes the plant's lag and is no part of it.
    tuned = {block for block in ordered if block not in plants and isinstance(block, PhaseLead)}
    probed = {block for block in ordered if outside_of([block]) & sources}
    downstream = _downstream(model, theta, members, {*mixers, *sources, *tuned, *probed})
    cost = _cost_port(model, mixers, downstream)
    if cost is None:
        return None
    costs = {
        _origin(model, port, plants) for mixer in mixers if (port := _cost_port(model, [mixer], downstream))
    }

    def within(block: Block) -> list[Block]:
        return [source for source in feeders[block] if source in downstream]

    path = _reach([cost[0]], within)
    outside = outside_of(path)
    return Loop(
        model,
        ordered,
        [block for block in model.order if block in sources],
        theta,
        np.concatenate([np.ravel(block.outport_value(port)) for block, port in theta]).astype(float),
        None if is_open else cost,
        [block for block in ordered if block in path],
        [block for block in model.order if block in outside],
        [holder for port in theta if (holder := _integrator_behind(model, port, members))],
        len(costs) > 1,
    )


def _probes(block: Block) -> bool:
    return len(tones_of(block)) > 0 or probes_at_random(block)


def _origin(model: Model, cost: PortOf, plants: set[Block]) -> PortOf:
    """Return the signal that a cost is a filtered copy of."""
    while cost[0] not in plants and cost[0].nin == cost[0].nout == 1:
        if math.prod(model.shapes[model.sources[cost[0]][0]] or ()) != 1:
            break
        cost = model.sources[cost[0]][0]
    return cost


def _gives_angle(block: Block) -> bool:
    return len(tones_of(block)) > 0 and "angle" in adapter.port_names(block, "output")


def _only_adds(model: Model, block: Block) -> bool:
    """Say whether a tone that enters this block is a disturbance or a reference, and no demodulation."""
    return isinstance(block, bdsim.blocks.Sum | bdsim.blocks.Mux) and not any(
        _gives_angle(source) and adapter.port_names(source, "output")[port] == "angle"
        for source, port in model.sources[block]
    )


def _theta_ports(model: Model, members: list[Block], plants: set[Block], mixers: list[Block]) -> list[PortOf]:
    """Return the signals labelled "theta", or else those that enter the plant from the controller."""
    if labelled := outputs_labelled(model, "theta", members):
        return list(dict.fromkeys(labelled))

    def until_plant(block: Block) -> list[Block]:
        return [source for source, _ in model.sources[block] if source not in plants]

    entering = [
        port
        for block in members
        if block in plants
        for port in (model.results if block is model.external else model.sources[block])
        if port[0] in members
        and port[0] not in plants
        and _reach([port[0]], until_plant).intersection(mixers)
    ]
    return list(dict.fromkeys(entering))


def _downstream(model: Model, theta: list[PortOf], members: set[Block], barred: set[Block]) -> set[Block]:
    """Return the members that θ reaches, and the `barred` blocks reach only through θ."""
    found = members - barred - {block for block, _ in theta}
    while tainted := {
        block
        for block in found
        if any(
            port[0] in members and port[0] not in found and port not in theta for port in model.sources[block]
        )
    }:
        found -= tainted
    return found


def _cost_port(model: Model, mixers: list[Block], downstream: set[Block]) -> PortOf | None:
    """Return the first single number that a walk back from the mixers finds among the blocks downstream of θ."""
    waiting = [port for block in mixers for port in model.sources[block]]
    margins = outputs_labelled(model, "margins", downstream)
    for port in waiting:
        if port in margins:
            continue
        if port[0] in downstream and (shape := model.shapes[port]) is not None and math.prod(shape) == 1:
            return port
        waiting += [source for source in model.sources[port[0]] if source not in waiting]
    return None


def _integrator_behind(model: Model, theta: PortOf, members: set[Block]) -> Block | None:
    size = math.prod(model.shapes[theta] or ())
    nearest_first = [theta[0]]
    for block in nearest_first:
        nearest_first += [b for b, _ in model.sources[block] if b in members and b not in nearest_first]
    fitting = [block for block in nearest_first if block.nstates == size]
    estimates = {block for block, _ in outputs_labelled(model, "theta_hat", members)}
    evident: list[Block] = [
        block for block in fitting if isinstance(block, Integrator | bdsim.blocks.Integrator)
    ]
    evident += [block for block in fitting if block in estimates]
    return next(iter(evident or [block for block in fitting if block is theta[0]]), None)


def _reach(starts: Iterable[Block], neighbours: Callable[[Block], Any]) -> set[Block]:
    found = set(starts)
    waiting = list(found)
    while waiting:
        for block in neighbours(waiting.pop()):
            if block not in found:
                found.add(block)
                waiting.append(block)
    return found
