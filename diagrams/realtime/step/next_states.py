"""How each kind of block moves its state over one fixed step of a controller."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import bdsim
import networkx as nx
import numpy as np
from scipy.linalg import expm

from ....blocks.core.arguments import Array
from ....blocks.core.base import Dynamic
from ....blocks.core.discrete import Discrete
from ....blocks.core.hybrid import Hybrid
from ....blocks.core.sampled import Sampled
from ....blocks.tracing.bdsim_rules import integrator_state
from ....blocks.tracing.functions import flatten
from ....blocks.tracing.symbols import wrap
from ...engines.events.instants import Action, Instants
from ...engines.events.triggers import heed, sign
from ...engines.stepping.slopes import fastest_decay, state_matrix
from ...engines.traces.trace import Trace
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.model import Model

Evaluate = Callable[[Any, list[Any], Any, Any], Any]

_MOST_ROUNDS = 16
"""For blocks whose guards read each other. What is left fires at the end of the step."""


def next_state(model: Model, trace: Trace, block: Any, dt: float, lead: int) -> Any:
    """Return a block's state one step later, as traced values. The trace's time is `lead` steps ahead."""
    x, update = trace.states[block], trace.updates[block]
    if isinstance(block, Discrete):  # it ticks in `Jumps`
        return trace.given[block]
    if adapter.clock_of(block):
        every, offset = _in_steps(block, dt)
        ticks = np.floor(trace.t_before / dt + 0.5) - lead - offset
        if isinstance(block, Sampled):  # it ticks at the end of a step, and bdsim's blocks at the start
            return update if every == 1 else np.where(np.fmod(ticks + 1, every) == 0, update, x)
        return np.where((ticks > 0) & (np.fmod(ticks, every) == 0), update, x)
    if isinstance(block, bdsim.blocks.LTI_SS):  # exact for an input held over the step
        n = len(x)
        return x + expm(np.block([[block.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n, n:] @ update
    if not isinstance(block, Dynamic) or type(block).advance is Dynamic.advance:
        _check_euler(block, model.start[block], dt)
    if isinstance(block, Hybrid):
        return [update[: block.state_size], trace.given[block][block.state_size :]]
    if isinstance(block, Dynamic):
        return update
    return (
        integrator_state(block, trace.inputs_of(block), x + dt * update)
        if bdsim_events.has_modes(block)
        else x + dt * update
    )


class Jumps:
    """The ticks of `Discrete` blocks and the jumps of `Hybrid` ones, in the order of `Instants` and without branches.

    A step's measurement belongs to the instant at its start. `evaluate(key, values, t, x)` gives traced values for
    the states x, as numbers or symbols, and each method returns new states.
    """

    def __init__(self, model: Model, trace: Trace, dt: float) -> None:
        self._trace, self._dt, self._instants = trace, dt, Instants(model)
        self._actions = [action for action in self._instants.actions if not action.reads_before]
        self._steps = {action.rate: _in_steps(action.blocks[0], dt) for action in self._actions}
        self._waiting = _waiting_for_measurement(model) if self._actions else set()
        held = len(trace.x) + np.arange(len(trace.held))
        self._places = model.states(np.arange(len(trace.x)), held)
        self._hybrids = list(trace.guards)
        self._rounds = self._cascade()

    def at_start(self, evaluate: Evaluate, t: Any, x: Any) -> Any:
        """Go through the instant at which a measurement comes in."""
        for stage in range(1, self._instants.last_stage + 1):
            x = self.fire(evaluate, t, x, stage)
            for action in self._actions:
                if action.stage == stage:
                    x = self._tick(evaluate, t, x, action, action.blocks)
        return self.fire(evaluate, t, x)

    def ahead(self, evaluate: Evaluate, t: Any, x: Any) -> Any:
        """Let those blocks give their outputs for the instant at t that need not wait for its measurement."""
        for action in self._actions:
            blocks = [block for block in action.blocks if block not in self._waiting]
            if blocks and (action.method == "_emitted" or blocks[0].reads_input):
                x = self._tick(evaluate, t, x, action, blocks)
        return x

    def fire(self, evaluate: Evaluate, t: Any, x: Any, stage: float = math.inf) -> Any:
        """Let the guards fire that are heeded in a stage, and those that their jumps set off."""
        for together in self._rounds:
            if blocks := [block for block in together if self._instants.heeded_from(block) <= stage]:
                x = self._fire_once(evaluate, t, x, blocks)
        return x

    def _fire_once(self, evaluate: Evaluate, t: Any, x: Any, blocks: list[Any]) -> Any:
        trace = self._trace
        values = flatten([[trace.guards[block], trace.jumps[block][: block.state_size]] for block in blocks])
        found, end, changes = evaluate(("fire", *blocks), values, t, x), 0, []
        for block in blocks:
            begin, middle, end = end, end + block.guard_count, end + block.nstates
            own, kept = np.split(self._places[block], [block.state_size])
            fires, signs = heed(sign(found[begin:middle]), x[kept], 1.0, 1.0 * block.fires_at_start)
            changes.append([np.where(np.max(fires) > 0, found[middle:end], x[own]), signs])
        return _with(x, np.concatenate([self._places[block] for block in blocks]), changes)

    def _tick(self, evaluate: Evaluate, t: Any, x: Any, action: Action, blocks: list[Any]) -> Any:
        every, offset = self._steps[action.rate]
        ticks = np.floor(t / self._dt + 0.5) - offset
        is_due = (every, offset) == (1, 0) or (ticks >= 0) & (np.fmod(ticks, every) == 0)
        if isinstance(is_due, np.bool_) and not is_due:  # code that cannot be traced runs only at its ticks
            return x
        places = np.concatenate(
            [self._places[b][b.state_size * (action.method == "_emitted") :] for b in blocks]
        )
        values = flatten([self._trace.of(block, action.method) for block in blocks])
        found = evaluate((action.method, *blocks), values, t, x)
        return _with(x, places, found if is_due is True else np.where(is_due, found, x[places]))

    def _cascade(self) -> list[list[Any]]:
        """Return the blocks that get a turn in each round: first all, and then one layer of a chain after another."""
        owners = {2 + place: block for block in self._hybrids for place in self._places[block].tolist()}
        graph = nx.DiGraph()
        graph.add_nodes_from(self._hybrids)
        for block, guards in self._trace.guards.items():
            read = owners if self._trace.calls else self._trace.tape.variables_in(flatten(guards))
            graph.add_edges_from((owners[variable], block) for variable in read if variable in owners)
        loops, rounds = nx.condensation(graph), [self._hybrids]
        for depth, layer in enumerate(nx.topological_generations(loops)):
            groups = [loops.nodes[loop]["members"] for loop in layer]
            turns = max(sum(block.guard_count + block.fires_at_start for block in group) for group in groups)
            members = set().union(*groups)
            rounds += [[b for b in self._hybrids if b in members]] * (min(turns, _MOST_ROUNDS) - (depth == 0))
        return rounds


def _waiting_for_measurement(model: Model) -> set[Any]:
    """Return the `Discrete` blocks that the measurement feeds, if θ follows it at once, as under a PID.

    A step then returns the θ of its own instant. Otherwise θ is known a step ahead, and a step returns that.
    """
    at_once, digitally = nx.DiGraph(), nx.DiGraph()
    for block, sources in model.sources.items():
        passes = block.reads_input if isinstance(block, Discrete) else adapter.has_feedthrough(block)
        for graph, is_edge in ((at_once, passes), (digitally, passes or isinstance(block, Discrete))):
            graph.add_node(block)
            graph.add_edges_from((source, block) for source, _ in sources if is_edge)
    follows = nx.has_path(at_once, model.external, model.results[0][0])
    return nx.descendants(digitally, model.external) if follows else set()


def _with(x: Any, places: np.ndarray, values: Any) -> Any:
    entries = flatten(x)
    for place, value in zip(places.tolist(), flatten(values), strict=True):
        entries[place] = value
    return wrap(np.array(entries))


def _in_steps(block: Any, dt: float) -> tuple[int, int]:
    """Return the period and the offset of a block's clock."""
    clock: Any = adapter.clock_of(block)
    every, offset = round(clock.T / dt), round(clock.offset / dt)
    if not math.isclose(every * dt, clock.T, rel_tol=1e-9):
        raise ValueError(
            f"block {block.name!r} has period={clock.T:g}, which is no multiple of dt={dt:g}; make it one"
        )
    if isinstance(block, Discrete) and not math.isclose(offset * dt, clock.offset, rel_tol=1e-9):
        raise ValueError(
            f"block {block.name!r} has offset={clock.offset:g}, which is no multiple of dt={dt:g}; make it one"
        )
    return every, offset


def _check_euler(block: Any, x: Array, dt: float) -> None:
    matrix = state_matrix(lambda state: np.ravel(block.deriv(0.0, block.inport_values, state)), x.copy())
    fastest = fastest_decay(np.nan_to_num(matrix))
    if fastest * dt >= 2:
        raise ValueError(
            f"dt={dt:g} is too long for block {block.name!r}, which has a mode of {fastest:.3g} rad/s; "
            f"use dt < {1 / fastest:.2g}, slow the block down, or give it an exact `advance` method"
        )
