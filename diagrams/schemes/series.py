"""A plant made of several blocks in a row."""

from __future__ import annotations

from typing import Any

import bdsim

from ..seeking.diagram import Diagram, as_block
from ..wiring.ports import unused_name


def series(*parts: Any) -> Diagram:
    """Return a plant in which θ passes through each part in turn: `series(actuator, cost_map, sensor)`.

    A part is a block with one input, a function θ → J, or a system of python-control or scipy.signal. Ahead of
    a map of several parameters, give the size: `LinearSystem(actuator, n=2)`.
    """
    if not parts:
        raise ValueError("series() has no parts; pass at least the map from θ to J")
    plant = Diagram("series")
    plant.add("input", bdsim.blocks.InPort(1, onames=["theta"]))
    for position, part in enumerate(parts, 1):
        block = as_block(part)
        if block.nin != 1 or block.nout < 1:
            raise ValueError(
                f"part {position} of the series has {block.nin} inputs and {block.nout} outputs; it needs one input "
                "and an output. Wire others with Diagram.add and Diagram.connect"
            )
        plant.add(unused_name(plant, block.type), block)
    plant.add("output", bdsim.blocks.OutPort(1, inames=["J"]))
    plant.chain(*plant.blocknames)
    return plant
