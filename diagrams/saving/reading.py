"""From the content of a file to a diagram. It calls nothing but the constructors of blocks."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from bdsim import components
from bdsim.block import Block

from ...blocks.core import arguments
from ...blocks.core.base import Part
from ..seeking.diagram import Diagram, Subsystem
from ..wiring import bdsim_adapter as adapter
from ..wiring.masks import evaluated
from ..wiring.named import Tap
from ..wiring.ports import check_declared_size, find_block, find_port, unknown
from . import library, values
from .declarations import read_recipe, read_roles
from .text import at, entry, expect, only

RECIPE = ("recipe", "refit")
LEVEL_ENTRIES = (
    "name",
    "parameter_names",
    "declared_delay",
    "declared_lag",
    "blocks",
    "signals",
    "roles",
    *RECIPE,
)
SUBSYSTEM = "subsystem"
_BLOCK_ENTRIES = (
    "type",
    "side",
    "caption",
    "arguments",
    "attributes",
    "input_names",
    "output_names",
    "inputs",
)
_SIDES = ("output", "input", "derivative")
_MOST_PORTS = 10_000
_MATRICES = ("A", "B", "C", "D", "K")  # bdsim takes no lists for these


class Reader:
    """Builds the parts of one file, which share its clocks and the user's objects."""

    def __init__(self, clocks: dict[str, Any], using: Mapping[str, Any]) -> None:
        self.using, self.classes = using, library.classes()
        self.clocks = {}
        for name, content in clocks.items():
            with at("clocks", repr(name)):
                self.clocks[name] = _clock(name, content)

    def level(self, content: dict[str, Any]) -> Diagram:
        """Return one level of a diagram, with all that lies in it."""
        diagram = Diagram(entry(content, "name", str) or None)
        self._declare(diagram, content)
        described = entry(content, "blocks", dict)
        for name, item in described.items():
            with at("blocks", repr(name)):
                diagram.add(name, block := self.block(item), side=entry(item, "side", str) or None)
                adapter.rename(block, name, typed=entry(item, "caption", str))
        for name, item in described.items():
            with at("blocks", repr(name)):
                sources = entry(item, "inputs", dict)
                with at("inputs"):
                    _wire(diagram, diagram.blocknames[name], sources)
        for name, item in entry(content, "signals", dict).items():
            with at("signals", repr(name)):
                diagram.signals[name] = _tap(diagram, item)
        roles = entry(content, "roles", dict)
        with at("roles"):
            read_roles(roles, diagram, self.value)
        for key in RECIPE:
            if recipe := entry(content, key, dict):
                with at(key):
                    diagram._recipe = read_recipe(recipe, diagram, self.value)
        return diagram

    def block(self, content: Any) -> Block:
        """Return a block that is in no diagram."""
        if expect(content, dict).get("type") == SUBSYSTEM:
            only(content, ["type", "side", "caption", "attributes", "inputs", "diagram"])
            inner = entry(content, "diagram", dict)
            with at("diagram"):
                only(inner, LEVEL_ENTRIES)
                block: Block = Subsystem(self.level(inner))
        else:
            with at("type"):
                cls = self._class(content.get("type"))
            only(content, _BLOCK_ENTRIES)
            given = entry(content, "arguments", dict)
            with at("arguments"):
                block = self._built(cls, given)
        for name, value in entry(content, "attributes", dict).items():
            with at("attributes", repr(name)):
                _set(block, name, self.value(value))
        for key, count, give in (
            ("input_names", block.nin, block.inport_names),
            ("output_names", block.nout, block.outport_names),
        ):
            if names := entry(content, key, list):
                with at(key):
                    if len({expect(name, str) for name in names}) != count or len(names) != count:
                        raise ValueError(f"the block has {count} such ports; give each its own name")
                give(names)
        return block

    def value(self, content: Any) -> Any:
        """Return an argument."""
        return values.decoded(content, self._resolve)

    def _resolve(self, tag: str, content: Any) -> Any:
        if tag == "block":
            return self.block(content)
        known = self.using if tag == "using" else self.clocks
        if expect(content, str) not in known:
            raise unknown("clock" if tag == "clock" else "entry of using", content, known)
        return known[content]

    def _class(self, content: Any) -> type[Block]:
        if content is None:
            raise ValueError('it is missing; name the kind of block, as in "type": "GAIN"')
        cls = self.value(content)
        if isinstance(cls, str):
            if cls not in self.classes and cls not in self.using:
                error = unknown("block type", cls, [SUBSYSTEM, *self.classes])
                raise ValueError(f"{error} or pass a class of your own through using=")
            cls = self.classes.get(cls) or self.using[cls]
        is_usable = isinstance(cls, type) and issubclass(cls, Block)
        if not is_usable or (library.is_bdsims(cls) and cls not in self.classes.values()):
            raise TypeError(
                f"{arguments.show(cls)} is not a class of blocks; pass the class itself in using="
            )
        return cls

    def _built(self, cls: Any, given: dict[str, Any]) -> Block:
        signature = library.signature(cls)
        single = [name for name, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD]
        rest = next((name for name in signature.parameters if name not in single), None)
        # A user's class may take any keyword.
        is_open = rest is not None and library.name_in_file(cls) is None
        named, options = {}, {}
        for name, content in given.items():
            if name in single:
                with at(repr(name)):
                    named[name] = _checked(cls, signature.parameters[name], content, self.value(content))
            elif name in library.passed_on(cls) or (is_open and name not in library.WIRING_OPTIONS):
                options[name] = self.value(content)
            else:
                raise unknown(f"argument of {library.name_in_file(cls) or cls.__name__}", name, single)
        for name in single:
            parameter = signature.parameters[name]
            is_required = (
                parameter.default is parameter.empty and parameter.kind is not parameter.VAR_POSITIONAL
            )
            if is_required and name not in named:
                raise ValueError(f"{name!r} is missing; add it")
        if not issubclass(cls, Part) and rest is not None:
            options["bd"] = Diagram()  # a PID asks its diagram for another
        call = inspect.BoundArguments(signature, named)
        block = adapter.construct(cls, *call.args, **call.kwargs, **options)
        adapter.release(block, None)
        return block

    def _declare(self, diagram: Diagram, content: dict[str, Any]) -> None:
        names = entry(content, "parameter_names", list)
        with at("parameter_names"):
            if len({expect(name, str) for name in names}) < len(names):
                raise ValueError("a name is given twice; give each parameter its own")
        diagram.parameter_names = tuple(names)
        for role in ("delay", "lag"):
            if f"declared_{role}" in content:
                with at(f"declared_{role}"):
                    diagram.declare(**{role: content[f"declared_{role}"]})


def _clock(name: str, content: Any) -> components.Clock:
    only(content, ["period", "offset"])
    period = arguments.number("period", content.get("period"), positive=True)
    clock = components.Clock(period, offset=arguments.number("offset", content.get("offset", 0)), name=name)
    components.clocklist.remove(clock)  # bdsim's list of all clocks would keep its blocks alive for ever
    return clock


def _checked(cls: type, parameter: inspect.Parameter, content: Any, value: Any) -> Any:
    """Return an argument. bdsim's blocks check few of theirs, and would fail only in a run."""
    if (
        parameter.name == library.FILE_ARGUMENT
        and library.runs_a_file(cls)
        and not values.names_used(content)
    ):
        raise ValueError(
            'a diagram file cannot choose code to run; write {"using": "plant"}, and load it with '
            "using={'plant': the path}"
        )
    if not library.is_bdsims(cls):
        return value
    if parameter.name in ("nin", "nout") and not 0 <= expect(value, int) <= _MOST_PORTS:
        raise ValueError(f"a block can have 0 to {_MOST_PORTS} ports, not {value}")
    if parameter.name == "clock" and not isinstance(value, components.Clock):
        raise ValueError('write {"clock": "name"}, with a name from "clocks"')
    if type(parameter.default) is bool and not isinstance(value, bool | int):
        raise ValueError(f"{arguments.show(value)} is not true or false; write one of them, without quotes")
    is_numeric = type(parameter.default) in (int, float) or parameter.name in ("min", "max", "x0")
    if is_numeric and isinstance(value, str) and parameter.name != "value":
        raise ValueError(f"{value!r} is text; write a number, without quotes")
    return (
        arguments.array(parameter.name, value)
        if parameter.name in _MATRICES and isinstance(value, list)
        else value
    )


def _set(block: Block, name: str, value: Any) -> None:
    cls = type(block)
    if (
        name.startswith("_" if library.name_in_file(cls) else "__")
        or (hasattr(Block, name) or name in ("built_with", "subsystem", "inport", "outport"))
        or (library.runs_a_file(cls) and not hasattr(Part, name))
    ):
        raise ValueError("a file cannot set this attribute; remove it")
    if name == "mask" and isinstance(block, Subsystem):
        only(expect(value, dict), ["parameters", "settings"])
        for formula in entry(value, "settings", dict).values():
            evaluated(formula, entry(value, "parameters", dict))
        value = {key: entry(value, key, dict) for key in ("parameters", "settings")}
    object.__setattr__(block, name, np.asarray(value) if name == "x0" else value)


def _wire(diagram: Diagram, block: Block, sources: dict[str, Any]) -> None:
    names = adapter.port_names(block, "input")
    wired = set()
    for name, address in sources.items():
        if name not in names and not (name.isdecimal() and int(name) < len(names)):
            raise unknown("input", name, names)
        port = names.index(name) if name in names else int(name)
        with at(repr(name)):
            if port in wired:
                raise ValueError("this input is wired twice; remove one wire")
            wired.add(port)
            source = find_port(diagram.blocknames, expect(address, str), "output")
            check_declared_size(source, (block, port))
        diagram.link(source, (block, port))


def _tap(diagram: Diagram, content: Any) -> Tap:
    only(content, [*_SIDES, "ndim"])
    sides = [side for side in _SIDES if side in content]
    if len(sides) != 1:
        raise ValueError(f'give one of {", ".join(_SIDES)}, as in {{"output": "plant"}}')
    side, ndim = sides[0], content.get("ndim")
    address = entry(content, side, str)
    if ndim not in (None, 0, 1, 2, 3):
        raise ValueError(f"ndim={arguments.show(ndim)} is not a number of axes; write 0, 1 or 2")
    if side == "derivative":
        block, port = find_block(diagram.blocknames, address), 0
    else:
        block, port = find_port(diagram.blocknames, address, side)
    return Tap(adapter.name_of(block), side, port, None if ndim is None else int(ndim))
