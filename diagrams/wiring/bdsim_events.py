"""bdsim's timed events and zero crossings, which it keeps private to its own runner."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from bdsim.run_sim import BDSimState

from .bdsim_adapter import PortOf, runtime


@dataclasses.dataclass
class Declared:
    """What blocks ask of the solver when a run starts."""

    times: list[float]
    crossings: list[tuple[Any, Block]]
    simstate: Any


def start_blocks(diagram: bdsim.BlockDiagram, duration: float, skip: Iterable[Block]) -> Declared:
    """Start the blocks of an evaluated diagram as bdsim's runner does, and collect the events they declare."""
    simstate = BDSimState()
    simstate.T = simstate.tf = duration
    vars(simstate)["is_bdseek"] = True
    simstate.options = runtime().options
    diagram._record_signatures()
    skipped = set(skip)
    for block in diagram.blocklist:
        block.configure_safe()
        if block not in skipped:
            block.start_safe(simstate)
        block.validate_start_safe()
    # A mere threshold changes no state, and error control finds the kink by itself.
    crossings = [
        pair for pair in simstate.crossing_detectors if getattr(pair[0], "tag", [""])[0] != "threshold"
    ]
    return Declared([time for time, _ in simstate.eventq.pop_until(duration)], crossings, simstate)


def prepare_detectors(simstate: Any, diagram: bdsim.BlockDiagram, held: Any, since: float) -> None:
    """Give zero-crossing detectors the sampled state, and the start of the stretch that they watch."""
    simstate.begin_event_probe_interval(since, np.inf)
    for clock in diagram.clocklist:
        size = sum(block.ndstates for block in clock.blocklist)
        clock._set_runtime_state(held[:size], simstate)
        held = held[size:]


def dispatch_crossing(detector: Any, block: Block, t: float, x: Any, states: Any, simstate: Any) -> None:
    """Let a block react to its zero crossing. It may change `states`."""
    runtime()._dispatch_crossing_event(block, t, x, simstate, states, getattr(detector, "tag", None))


def attach(sink: Block, diagram: bdsim.BlockDiagram, source: PortOf) -> None:
    """Let a sink that is left out of a diagram read its input, and reach the other blocks."""
    sink._bd, sink._inport_slots = diagram, [source[0]._outport_slots[source[1]]]


def has_modes(block: Block) -> bool:
    """Say whether a block is an INTEGRATOR whose limits or enable input act through bdsim's zero crossings."""
    return type(block) is bdsim.blocks.Integrator and (
        block.enable or block.min is not None or block.max is not None
    )
