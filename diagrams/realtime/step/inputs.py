"""What goes into a controller: the cost, and as many margins as its diagram reads."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import bdsim
import numpy as np

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ....blocks.core.base import Static
from ...seeking.cutting import sides, unused_name
from ...seeking.diagram import Diagram, copy_diagram, cut_plant
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model


class Margins(Static):
    """Joins numbers into the vector of margins, since a trace takes one number on each outer port."""

    def __init__(self, count: int) -> None:
        self.inputs, self.outputs = {f"m{i}": () for i in range(count)}, {"margins": (count,)}
        super().__init__()

    def compute(self, t: float, *margins: Any) -> Any:
        return np.array(margins)


def opened(diagram: bdsim.BlockDiagram) -> tuple[Diagram, int]:
    """Return the controller of a diagram, with one number on each port of its INPORT, and its count of margins."""
    controller = cut_plant(diagram)
    old = next(block for block in controller.blocklist if block.type == "inport")
    if old.nout == 1:
        return controller, 0
    if old.nout != 2:
        raise ValueError(
            "a controller takes J and gives θ; give its INPORT one port, or two for J and margins"
        )
    readers = [(start[1], end) for start, end in adapter.links(controller) if start[0] is old]
    count = _count(diagram, [end for port, end in readers if port == 1])
    name = adapter.name_of(old)
    controller.delete_block(old)
    new = controller.add(name, bdsim.blocks.InPort(1 + count, onames=["J", *(f"m{i}" for i in range(count))]))
    joined = controller.add(unused_name(controller, "joined"), Margins(count))
    for i in range(count):
        controller.link((new, 1 + i), (joined, i))
    for port, end in readers:
        controller.link((joined if port else new, 0), end)
    for label, tap in controller.signals.items():
        if (tap.block, tap.port) == (name, 1):
            controller.signals[label] = tap._replace(block=joined.name, port=0)
    return controller, count


def _count(diagram: bdsim.BlockDiagram, readers: list[adapter.PortOf]) -> int:
    """Return the size that a reader of the margins declares, or else the size that the plant gives."""
    for block, port in readers:
        shape = block.input_shapes[port] if hasattr(block, "input_shapes") else None
        if shape is not None and -1 not in shape:
            return math.prod(shape)
    if any(block.type == "inport" for block in diagram.blocklist):
        raise ValueError(
            "a controller takes J and gives θ; give its INPORT one port. For margins on a second port, declare "
            'their size in the block that reads them: inputs = {"J": (), "margins": (2,)}'
        )
    loop = copy_diagram(diagram)
    block, port = sides(loop).margins or readers[0]
    loop.label("margins", f"{block.name}.{port}")
    return math.prod(Model(loop).signals["margins"].shape)


def as_cost(value: Any, name: str = "J") -> float:
    """Return a measurement as a float, which is NaN if it is missing."""
    if value is None or value is np.ma.masked:
        return math.nan
    is_pair = isinstance(value, tuple) and len(value) == 2
    if (
        not is_pair
        and not isinstance(value, str | bytes)
        and np.size(value) == 1
        and not np.iscomplexobj(value)
    ):
        try:
            return float(np.ravel(value)[0])
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            pass
    remedy = "pass the cost" if name == "J" else "pass a number"
    raise TypeError(
        f"{name}={arguments.show(value)} is not one real number; {remedy}, or None if it is missing"
    )


def as_margins(values: Any, count: int) -> Array:
    """Return measured margins as floats, which are NaN where they are missing."""
    if not count:
        if values is None or (np.iterable(values) and not list(values)):
            return np.zeros(0)
        raise ValueError(
            f"margins={arguments.show(values)} would be ignored, since the scheme declares none; "
            "build it as adaptive_newton(..., margins=m) for m of them"
        )
    if values is None or isinstance(values, Mapping):
        raise ValueError(
            f"the scheme declares margins={count}, but got {arguments.show(values)}; call step(J, margins) with "
            "a list of that many numbers, and NaN for one that is missing"
        )
    items = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if len(items) != count:
        raise ValueError(
            f"margins={arguments.show(values)} has length {len(items)}, but the scheme declares "
            f"margins={count}; give that many"
        )
    return np.array([as_cost(item, f"margins[{i}]") for i, item in enumerate(items)])
