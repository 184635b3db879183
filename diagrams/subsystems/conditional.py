"""`enabled` and `triggered`: subsystems that run only at times."""

from __future__ import annotations

import bdsim
from numpy.typing import ArrayLike

from ...blocks.structure.control_ports import Enable, Trigger
from ..seeking.diagram import Diagram, copy_diagram, cut_plant
from ..wiring import bdsim_adapter as adapter
from ..wiring.ports import unused_name


def enabled(
    diagram: bdsim.BlockDiagram, *, states: str = "held", outputs: str = "held", y0: ArrayLike = 0.0
) -> Diagram:
    """Return the diagram with one more input, `enable`. As a subsystem it runs only while that is above 0.

    states   "held": they stand still while it is off. "reset": it starts afresh each time
    outputs  "held": they keep their last values while it is off. "reset": they are `y0` then
    y0       the outputs until it first runs: a number for all, or a list with an entry for each output
    """
    return _governed(diagram, "enable", Enable(states, outputs, y0))


def triggered(diagram: bdsim.BlockDiagram, *, edge: str = "rising", y0: ArrayLike = 0.0) -> Diagram:
    """Return the diagram with one more input, `trigger`. As a subsystem it runs once whenever that passes zero.

    Its digital blocks tick then, whatever their periods, and its outputs are held until the next time.

    edge  "rising", "falling" or "either"
    y0    the outputs until it first runs: a number for all, or a list with an entry for each output
    """
    return _governed(diagram, "trigger", Trigger(edge, y0))


def _governed(diagram: bdsim.BlockDiagram, port: str, control: Enable | Trigger) -> Diagram:
    is_open = isinstance(diagram, bdsim.BlockDiagram) and any(b.type == "outport" for b in diagram.blocklist)
    new = copy_diagram(diagram) if is_open else cut_plant(diagram)
    if not any(block.type == "outport" for block in new.blocklist):
        raise ValueError("the diagram has no OUTPORT, so it cannot be a subsystem; wire its results to one")
    old = next((block for block in new.blocklist if block.type == "inport"), None)
    names = [] if old is None else adapter.port_names(old, "output")
    if port in names:
        raise ValueError(f"the diagram has an input named {port!r} already; rename that one")
    name = unused_name(new, "inputs") if old is None else adapter.name_of(old)
    readers = [(start[1], end) for start, end in adapter.links(new) if start[0] is old]
    if old is not None:
        new.delete_block(old)
    inport = new.add(name, bdsim.blocks.InPort(len(names) + 1, onames=[*names, port]))
    for index, end in readers:
        new.link((inport, index), end)
    new.link((inport, len(names)), (new.add(unused_name(new, port), control), 0))
    return new
