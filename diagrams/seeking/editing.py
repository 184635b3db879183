"""Variants of a diagram. Each function returns a new diagram and leaves the old one as it was."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

import bdsim
from bdsim.block import Block, SubsystemBlock

from ...blocks.core.base import Part
from ...blocks.core.naming import changes_by_position, in_order, naming
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.masks import set_parameters
from ..wiring.model import Model
from ..wiring.ports import find_block, find_port, unknown, unused_name
from .diagram import Diagram, as_block, copy_diagram
from .inference.sides import belongs_to_plant, labelled, sides_of
from .roles import Side, checked_side, declared_in

WHOLE_BLOCK = "*"

Chosen = tuple[str, list[str]]
"""The block that an edit has set, and which of its arguments."""


def swap(diagram: bdsim.BlockDiagram, name: str, block: Any) -> Diagram:
    """Return the diagram with `block` in the place of the block `name`, or "subsystem/name".

    Ports are matched by name if the new block has the old names, else by position. `block` may also be a
    function θ → J or a diagram. It is deployed if the old block was declared to be.
    """
    template = in_order(as_block(block, diagram), _names(diagram))
    edit = functools.partial(_swap, name, template)
    return _edited(diagram, edit=edit, failure=f"cannot swap {name!r} for this {type(template).__name__}")


def insert(
    diagram: bdsim.BlockDiagram, after: str, block: Any, *, name: str | None = None, side: str | None = None
) -> Diagram:
    """Return the diagram with `block` on every wire that leaves `after`: "block" or "block.port".

    The new block is called `name`, or else by its own name or its class in lower case. Named signals stay
    where they were, ahead of it.

    side  "controller" if it is deployed, or "plant" if it models the machine. The controller's own blocks then
          still read θ ahead of it
    """
    template = in_order(as_block(block, diagram), _names(diagram))
    if template.nin != 1 or template.nout < 1:
        raise ValueError(
            f"cannot insert a block with {template.nin} inputs and {template.nout} outputs into a wire; "
            "it needs one input and an output. Wire others with Diagram.add and Diagram.connect"
        )
    edit = functools.partial(_insert, after, template, name, checked_side(side))
    return _edited(
        diagram, edit=edit, failure=f"cannot insert this {type(template).__name__} after {after!r}"
    )


def tune(diagram: bdsim.BlockDiagram, name: str, /, **parameters: Any) -> Diagram:
    """Return the diagram with some arguments of one block changed: `tune(newton, "riccati", omega_r=0.05)`."""
    return _edited(diagram, edit=functools.partial(_tune, name, parameters), failure=f"cannot tune {name!r}")


def _swap(name: str, template: Block, new: Diagram) -> Chosen:
    blocks, levels = _index(new)
    old = find_block(blocks, name)
    put_instead(levels[old], old, as_block(template))
    return name, [WHOLE_BLOCK]


def _insert(after: str, template: Block, name: str | None, side: Side | None, new: Diagram) -> Chosen:
    blocks, levels = _index(new)
    source = find_port(blocks, after, "output")
    level = levels[source[0]]
    own_name = None if adapter.has_default_name(template) else template.name_tex
    added = put_after(
        level, source, name or own_name or unused_name(level, template.type), as_block(template), side
    )
    if side == "controller" and level is not new:
        full_name = next(name for name, block in _index(new)[0].items() if block is added)
        if full_name not in (sides := sides_of(new)).names(sides.deployed):
            raise ValueError(
                f"{after!r} is inside the plant, of which nothing is deployed; insert after the plant"
            )
    return adapter.name_of(added), []


def _tune(name: str, parameters: dict[str, Any], new: Diagram) -> Chosen:
    blocks, levels = _index(new)
    old = find_block(blocks, name)
    if isinstance(old, Part):
        names = levels[old].parameter_names or new.parameter_names
        put_instead(levels[old], old, rebuilt(old, changes_by_position(old, parameters, names), names))
    elif isinstance(old, SubsystemBlock) and "mask" in vars(old):
        for inner, settings in set_parameters(old, parameters).items():
            _tune(f"{name}/{inner}", settings, new)
    else:
        for parameter, value in parameters.items():
            old.set_param(parameter, value)
    return name, list(parameters)


def put_after(level: Diagram, source: PortOf, name: str, block: Block, side: Side | None) -> Block:
    """Put a new block on the wires that leave an output of one level, and return it."""
    readers = [end for start, end in adapter.links(level) if start == source]
    if side == "plant":
        sides = sides_of(level)
        machine = sides.names(sides.left_out)
        if source[0].name not in machine:
            readers = [end for end in readers if end[0].name in machine] or readers
    # A condition is what the sensor gives, so it moves behind a model of that sensor.
    is_sensor = side == "plant" or (side is None and belongs_to_plant(block))
    moved = [
        label for label in declared_in(level).conditions if is_sensor and labelled(level, label) == source
    ]
    added, links = level.add(name, block, side=side), adapter.links(level)
    level.wirelist.clear()
    for start, end in links:
        level.link((added, 0) if end in readers else start, end)
    level.link(source, (added, 0))
    for label in moved:
        level.signals[label] = level.signals[label]._replace(block=name, side="output", port=0)
    return added


def take_out(level: Diagram, block: Block) -> None:
    """Remove a block of one input, whose readers get that input instead."""
    links = adapter.links(level)
    source = next(start for start, end in links if end[0] is block)
    level.delete_block(block)
    for end in (end for start, end in links if start[0] is block):
        level.link(source, end)


def _names(diagram: bdsim.BlockDiagram) -> tuple[str, ...]:
    return diagram.parameter_names if isinstance(diagram, Diagram) else ()


def _edited(diagram: bdsim.BlockDiagram, *, edit: Callable[[Diagram], Chosen], failure: str) -> Diagram:
    new = copy_diagram(diagram)
    recipe = new._recipe
    chosen = edit(new)
    try:
        Model(new)
    except (TypeError, ValueError) as error:
        if _is_runnable(diagram):  # an unfinished diagram may be edited too
            raise type(error)(f"{failure}: {error}") from error.__cause__
    new._recipe = recipe and recipe.after_choosing(*chosen)
    return new


def _is_runnable(diagram: bdsim.BlockDiagram) -> bool:
    try:
        Model(diagram)
    except (TypeError, ValueError):
        return False
    return True


def _index(level: Any, prefix: str = "") -> tuple[dict[str, Block], dict[Block, Diagram]]:
    """Return the blocks at every depth by full name, and the diagram that holds each."""
    blocks = {prefix + name: block for name, block in level.blocknames.items()}
    levels = dict.fromkeys(level.blocklist, level)
    for name, block in level.blocknames.items():
        if isinstance(block, SubsystemBlock):
            inner_blocks, inner_levels = _index(block.subsystem, f"{prefix}{name}/")
            blocks |= inner_blocks
            levels |= inner_levels
    return blocks, levels


def put_instead(level: Diagram, old: Block, new: Block) -> None:
    """Put a new block in the place of an old one, with its name, wires, labels and side."""
    name = adapter.name_of(old)
    if old.type in ("inport", "outport"):
        raise ValueError(f"{name!r} is a port of a subsystem; swap the whole subsystem instead")
    links = adapter.links(level)
    places = {side: _places(old, new, side) for side in ("input", "output")}
    wired = [places["output"][port] for (block, port), _ in links if block is old]
    if new.nin != old.nin or any(port >= new.nout for port in wired):
        raise ValueError(
            f"the ports do not fit: {name!r} has {_ports_text(old)}, but the new {type(new).__name__} has "
            f"{_ports_text(new)}; use a block with the same ports"
        )
    position = level.blocklist.index(old)
    level.delete_block(old)
    if clock := adapter.clock_of(old):
        clock.blocklist.remove(old)
    level.add(name, new, side=declared_in(level).sides.get(name))
    adapter.rename(new, name, typed=old.name_tex)
    level.blocklist.insert(position, level.blocklist.pop())
    level.wirelist.clear()
    for start, end in links:
        level.link(
            (new, places["output"][start[1]]) if start[0] is old else start,
            (new, places["input"][end[1]]) if end[0] is old else end,
        )
    for signal, tap in level.signals.items():
        if tap.block == name and tap.side in places:
            level.signals[signal] = tap._replace(port=places[tap.side][tap.port])


def _places(old: Block, new: Block, side: str) -> list[int]:
    """Return, for each port of the old block, the port of the new one that takes over."""
    before, after = adapter.port_names(old, side), adapter.port_names(new, side)
    return [after.index(name) for name in before] if set(before) <= set(after) else list(range(len(before)))


def _ports_text(block: Block) -> str:
    return " and ".join(
        f"{side}s ({', '.join(adapter.port_names(block, side))})" for side in ("input", "output")
    )


def arguments_of(block: Part) -> dict[str, Any]:
    """Return the arguments that a block was built with by name, defaults included."""
    call = _call(block)
    call.apply_defaults()
    parameters = list(call.signature.parameters.values())[1:]
    return {p.name: call.arguments[p.name] for p in parameters if p.kind is not p.VAR_KEYWORD}


def rebuilt(block: Part, changes: dict[str, Any], names: tuple[str, ...]) -> Part:
    """Return a new block with some arguments changed, in a diagram whose parameters have these names."""
    call, known = _call(block), arguments_of(block)
    for name, value in changes.items():
        if name not in known:
            raise unknown(f"parameter of {block.name!r}", name, known)
        call.arguments[name] = value
    with naming(getattr(block, "parameter_names", names)):
        return type(block)(*call.args[1:], **call.kwargs)


def _call(block: Part) -> inspect.BoundArguments:
    args, kwargs = block.built_with
    given = {name: value for name, value in kwargs.items() if name not in ("bd", "inputs")}
    return inspect.signature(type(block).__init__).bind(block, *args, **given)
