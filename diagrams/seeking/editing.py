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
from ..wiring.model import Model
from ..wiring.ports import find_block, find_port, unknown
from ..wiring.refit import WHOLE_BLOCK
from .cutting import unused_name
from .diagram import Diagram, as_block, copy_diagram

Chosen = tuple[str, list[str]]
"""The block that an edit has set, and which of its arguments."""


def swap(diagram: bdsim.BlockDiagram, name: str, block: Any) -> Diagram:
    """Return the diagram with `block` in the place of the block `name`, or "subsystem/name".

    Ports are matched by name if the new block has the old names, else by position. `block` may also be a
    function θ → J or a diagram.
    """
    template = in_order(as_block(block, diagram), _names(diagram))
    edit = functools.partial(_swap, name, template)
    return _edited(diagram, edit=edit, failure=f"cannot swap {name!r} for this {type(template).__name__}")


def insert(diagram: bdsim.BlockDiagram, after: str, block: Any, *, name: str | None = None) -> Diagram:
    """Return the diagram with `block` on every wire that leaves `after`: "block" or "block.port".

    The new block is called `name`, or else by its own name or its class in lower case. Named signals stay
    where they were, ahead of it.
    """
    template = in_order(as_block(block, diagram), _names(diagram))
    if template.nin != 1 or template.nout < 1:
        raise ValueError(
            f"cannot insert a block with {template.nin} inputs and {template.nout} outputs into a wire; "
            "it needs one input and an output. Wire others with Diagram.add and Diagram.connect"
        )
    edit = functools.partial(_insert, after, template, name)
    return _edited(
        diagram, edit=edit, failure=f"cannot insert this {type(template).__name__} after {after!r}"
    )


def tune(diagram: bdsim.BlockDiagram, name: str, /, **parameters: Any) -> Diagram:
    """Return the diagram with some arguments of one block changed: `tune(newton, "riccati", omega_r=0.05)`."""
    return _edited(diagram, edit=functools.partial(_tune, name, parameters), failure=f"cannot tune {name!r}")


def _swap(name: str, template: Block, new: Diagram) -> Chosen:
    blocks, levels = _index(new)
    old = find_block(blocks, name)
    _replace(levels[old], old, as_block(template))
    return name, [WHOLE_BLOCK]


def _insert(after: str, template: Block, name: str | None, new: Diagram) -> Chosen:
    blocks, levels = _index(new)
    source = find_port(blocks, after, "output")
    level = levels[source[0]]
    own_name = None if adapter.has_default_name(template) else template.name_tex
    added = level.add(name or own_name or unused_name(level, template.type), as_block(template))
    links = adapter.links(level)
    level.wirelist.clear()
    for start, end in links:
        level.link((added, 0) if start == source else start, end)
    level.link(source, (added, 0))
    return added.name, []


def _tune(name: str, parameters: dict[str, Any], new: Diagram) -> Chosen:
    blocks, levels = _index(new)
    old = find_block(blocks, name)
    if isinstance(old, Part):
        names = levels[old].parameter_names or new.parameter_names
        changes = changes_by_position(old, parameters, names)
        with naming(getattr(old, "parameter_names", names)):
            _replace(levels[old], old, _rebuilt(old, changes))
    else:
        for parameter, value in parameters.items():
            old.set_param(parameter, value)
    return name, list(parameters)


def _names(diagram: bdsim.BlockDiagram) -> tuple[str, ...]:
    return diagram.parameter_names if isinstance(diagram, Diagram) else ()


def _edited(diagram: bdsim.BlockDiagram, *, edit: Callable[[Diagram], Chosen], failure: str) -> Diagram:
    new = copy_diagram(diagram)
    rebuild = new.for_sample_time
    chosen = edit(new)
    try:
        Model(new)
    except (TypeError, ValueError) as error:
        if _is_runnable(diagram):  # an unfinished diagram may be edited too
            raise type(error)(f"{failure}: {error}") from error.__cause__
    if rebuild is not None:
        new.for_sample_time = rebuild.then(functools.partial(_edited, edit=edit, failure=failure), *chosen)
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


def _replace(level: Diagram, old: Block, new: Block) -> None:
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
    level.add(name, new)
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


def _rebuilt(block: Part, changes: dict[str, Any]) -> Part:
    signature = inspect.signature(type(block).__init__)
    args, kwargs = block.built_with
    call = signature.bind(block, *args, **{k: v for k, v in kwargs.items() if k not in ("bd", "inputs")})
    known = [name for name, p in list(signature.parameters.items())[1:] if p.kind is not p.VAR_KEYWORD]
    for name, value in changes.items():
        if name not in known:
            raise unknown(f"parameter of {block.name!r}", name, known)
        call.arguments[name] = value
    return type(block)(*call.args[1:], **call.kwargs)
