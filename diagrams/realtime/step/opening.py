"""The controller of a diagram as an open diagram, with one number on each port of its INPORT."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import bdsim
import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.core.base import Part, Static
from ...seeking.cutting import crossings, keep_only, remove_plant, upstream
from ...seeking.diagram import Diagram, copy_diagram
from ...seeking.inference.sides import Sides, by_short_name, sides_of
from ...seeking.roles import declared_in
from ...wiring import bdsim_adapter as adapter
from ...wiring.bdsim_adapter import PortOf
from ...wiring.model import Model
from ...wiring.ports import unused_name
from .inputs import Inputs


class Joined(Static):
    """Joins numbers into an array, since a trace takes one number on each outer port."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.inputs, self.outputs = {f"u{i}": () for i in range(math.prod(shape))}, {"y": shape}
        super().__init__()

    def compute(self, t: float, *numbers: Any) -> Any:
        return np.array(numbers).reshape(self.output_shapes[0] or ())


class OpenController(NamedTuple):
    """A controller, and what was learnt in cutting it out.

    first     by port of the INPORT, the value that a condition has at t = 0 in a simulation
    doubts    a warning for each block whose side had to be guessed
    """

    diagram: Diagram
    inputs: Inputs
    first: dict[int, float]
    deployed: tuple[str, ...]
    left_out: tuple[str, ...]
    doubts: tuple[str, ...]


def opened(diagram: bdsim.BlockDiagram) -> OpenController:
    """Return the controller of a loop, or of an open diagram."""
    sides = sides_of(diagram, Diagram)
    loop, found, declared = sides.loop, crossings(sides), declared_in(sides.loop)
    conditions = {name: _first_value(sides, port) for name, port in found.conditions.items()}
    margins = math.prod(_margins_shape(sides, found.margins)) if found.margins else 0
    shapes: list[tuple[int, ...]] = [(), (margins,)] if found.margins else [()]
    shapes += [value.shape for value in conditions.values()]
    delivery = loop.blocknames.get(declared.delivery)
    inputs = Inputs(
        margins,
        {name: value.shape for name, value in conditions.items()},
        tuple(name for name, label in by_short_name(sides.conditions).items() if declared.conditions[label]),
        math.prod(delivery.output_shapes[0]) if delivery else 0,
        getattr(delivery, "planned", ()),
    )
    first = np.concatenate([np.zeros(0), *map(np.ravel, conditions.values()), np.zeros(inputs.delivery)])
    scopes = {name: block for name, block in sides.named().items() if adapter.is_sink(block)}
    left_out = [block.name for block in loop.blocklist if block in sides.left_out and not _is_port(block)]
    running = sides.named(sides.deployed).items()
    deployed = tuple(name for name, block in running if name not in scopes and not _is_port(block))
    left_out += [name for name in sides.names(sides.deployed) if name in scopes]

    remove_plant(sides)
    old = next(block for block in loop.blocklist if block.type == "inport")
    replaced = {(old, port): shape for port, shape in enumerate(shapes)}
    _split(loop, old, replaced | ({(delivery, 0): (inputs.delivery,)} if delivery else {}))
    known = dict(enumerate(first.tolist(), 1 + inputs.margins))
    return OpenController(loop, inputs, known, deployed, tuple(left_out), tuple(sides.doubts.values()))


def _is_port(block: Any) -> bool:
    return block.type in ("inport", "outport")


def _split(loop: Diagram, old: Any, shapes: dict[PortOf, tuple[int, ...]]) -> None:
    """Put one INPORT of single numbers in the place of these outputs."""
    if len(shapes) == 1:
        return
    name, links = old.name, adapter.links(loop)
    keep_only(loop, set(loop.blocklist) - {block for block, _ in shapes})
    new = loop.add(name, bdsim.blocks.InPort(sum(map(math.prod, shapes.values()))))
    numbers, places = ((new, port) for port in range(new.nout)), {}
    for source, shape in shapes.items():
        if shape:
            joined = loop.add(unused_name(loop, "joined"), Joined(shape))
            for port in range(joined.nin):
                loop.link(next(numbers), (joined, port))
        block, port = (joined, 0) if shape else next(numbers)
        for end in (end for start, end in links if start == source):
            loop.link((block, port), end)
        places[source[0].name, source[1]] = adapter.name_of(block), port
    for label, tap in loop.signals.items():
        if place := places.get((tap.block, tap.port)):
            loop.signals[label] = tap._replace(block=place[0], port=place[1])


def _declared_shape(sides: Sides, source: PortOf) -> tuple[int, ...] | None:
    """Return the shape that an output declares, or one of its readers."""
    shapes = [source[0].output_shapes[source[1]]] if isinstance(source[0], Part) else []
    for start, (block, port) in adapter.links(sides.loop):
        shapes += [block.input_shapes[port]] if start == source and isinstance(block, Part) else []
    return next((shape for shape in shapes if shape is not None and -1 not in shape), None)


def _margins_shape(sides: Sides, port: PortOf) -> tuple[int, ...]:
    shape = _declared_shape(sides, port)
    if shape is None and port[0].type == "inport":
        raise ValueError(
            "a controller takes J and gives θ; give its INPORT one port. For margins on a second port, declare "
            'their size in the block that reads them: inputs = {"J": (), "margins": (2,)}'
        )
    return _first_value(sides, port).shape if shape is None else shape


def _first_value(sides: Sides, port: PortOf) -> Array:
    """Return an output at t = 0. Only the blocks that lead to it run."""
    if port[0].type == "inport":
        return np.zeros(_declared_shape(sides, port) or ())
    part = copy_diagram(sides.loop)
    keep_only(part, upstream(part, [part.blocknames[adapter.name_of(port[0])]]))
    model = Model(part)
    block, index = model.output_named(port)
    if model.shapes[block, index] is None:
        raise TypeError(
            f"block {block.name!r} gives no real numbers, so it cannot be measured; convert its output"
        )
    value = np.array(block.outport_value(index), dtype=float)
    return value.reshape(()) if value.size == 1 else value
