"""From a diagram to the content of a file. Each block is built again from it, to see that nothing is lost."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bdsim.block import Block, SubsystemBlock
from bdsim.components import Clock

from ..seeking.diagram import Diagram, copy_diagram
from ..seeking.roles import declared_in
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.ports import doubly_driven, find_port, port_text
from . import library, values
from .changes import changed_attributes, is_same_object
from .declarations import written_recipe, written_roles
from .reading import SUBSYSTEM, Reader
from .text import MisfitError, at


class Writer:
    """Describes the parts of one file, and collects its `clocks` and the objects that it needs from `using`."""

    def __init__(self, offered: Mapping[str, Any]) -> None:
        self.clocks: dict[str, Any] = {}
        self.using: dict[str, Any] = {}
        self._offered = offered
        self._clock_names: dict[Clock, str] = {}

    def level(self, diagram: Any) -> dict[str, Any]:
        """Return one level of an uncompiled `Diagram`, with all that lies in it."""
        drivers: dict[PortOf, PortOf] = {}
        for start, end in adapter.links(diagram):
            if drivers.setdefault(end, start) != start:
                raise doubly_driven(end, drivers[end], start)
        blocks, sides = {}, declared_in(diagram).sides
        for block in diagram.blocklist:
            name = adapter.name_of(block)
            with at("blocks", repr(name)):
                inputs = {
                    label: _address(diagram, drivers.pop((block, port)), "output")
                    for port, label in enumerate(adapter.port_names(block, "input"))
                    if (block, port) in drivers
                }
                caption = block.name_tex if block.name_tex != name else None
                blocks[name] = _present(
                    **self.block(block, name), side=sides.get(name), caption=caption, inputs=inputs
                )
        for end in drivers:
            raise ValueError(f"a wire ends on {port_text(end, 'input')}, which does not exist; remove it")
        lag, encode = diagram.declared_lag, functools.partial(self.value, exact=False)
        with at("recipe"):
            recipe = written_recipe(diagram, encode)
        return _present(
            name=diagram.name,
            parameter_names=list(diagram.parameter_names),
            declared_delay=diagram.declared_delay or None,
            declared_lag=None if lag is None else lag.tolist(),
            blocks=blocks,
            signals=dict(_signals(diagram)),
            roles=_present(**written_roles(diagram, encode)),
            recipe=recipe,
        )

    def block(self, block: Block, owner: str) -> dict[str, Any]:
        """Return a block without its wires, as plainly as still builds the same."""
        failure = None
        for given in () if library.is_plain_subsystem(block) else library.possible_arguments(block):
            trials = []
            # Plain lists are easier to read, but the user's own code may need the very types.
            for exact in (False, True) if library.name_in_file(type(block)) else (True,):
                content = self._call(type(block), given, owner, exact)
                try:
                    twin = self.rebuilt(content)
                except MisfitError as error:
                    failure = error
                    continue
                if not isinstance(block, SubsystemBlock) or _has_same_inside(block, twin):
                    trials.append((changed_attributes(block, twin, self.using.values()), content, twin))
                    if not trials[-1][0]:
                        break
            if trials:
                changed, content, twin = min(trials, key=lambda trial: len(trial[0]))
                attributes = {name: self.value(value, owner) for name, value in changed.items()}
                return _present(**content, attributes=attributes, **_port_names(block, twin))
        if isinstance(block, SubsystemBlock):
            own = {name: vars(block)[name] for name in ("is_plant", "formula", "mask") if name in vars(block)}
            return _present(
                type=SUBSYSTEM, attributes=self.value(own, owner), diagram=self.level(block.subsystem)
            )
        raise ValueError(
            f"this {type(block).__name__} cannot be built again from what it keeps ({failure}); base its class on "
            "Static, Dynamic or Sampled, or keep each argument in an attribute of the same name"
        )

    def value(self, value: Any, owner: str, *, exact: bool = True) -> Any:
        """Return an argument of the block `owner`."""
        return values.encoded(value, lambda item: self._refer(item, owner), exact=exact)

    def rebuilt(self, content: dict[str, Any]) -> Block:
        """Return the block that `load` would build."""
        with warnings.catch_warnings(action="ignore"):  # the user has had them once
            return Reader(self.clocks, self.using).block(content)

    def _call(self, cls: type[Block], given: dict[str, Any], owner: str, exact: bool) -> dict[str, Any]:
        listed = {
            name: self._named(value, Path(value).name, owner)
            if name == library.FILE_ARGUMENT and library.runs_a_file(cls)
            else self.value(value, owner, exact=exact)
            for name, value in given.items()
        }
        return _present(
            type=library.name_in_file(cls) or self._named(cls, cls.__name__, owner), arguments=listed
        )

    def _refer(self, item: Any, owner: str) -> Any:
        if isinstance(item, Clock):
            return {"clock": self._clock(item)}
        if isinstance(item, Block) and adapter.owner_of(item) is None:
            return {"block": self.block(item, owner)}
        if library.is_ours(type(item)):
            raise ValueError(
                f"it holds a {type(item).__name__}, which a file cannot keep; save the diagram that this one was "
                "made from"
            )
        return self._named(item, _own_name(item) or owner, owner)

    def _named(self, item: Any, stem: str, owner: str) -> dict[str, str]:
        """Return the reference to one of the user's objects, under a name that no other has."""
        known = {**self._offered, **self.using}
        name = next((name for name, other in known.items() if is_same_object(item, other)), None)
        if name is None:
            others = (f"{owner}.{stem}{count if count > 1 else ''}" for count in itertools.count(1))
            name = next(name for name in itertools.chain([stem], others) if name not in known)
        self.using[name] = item
        return {"using": name}

    def _clock(self, clock: Clock) -> str:
        if clock not in self._clock_names:
            # bdsim numbers clocks through the whole process, which would change the file from run to run.
            own = [] if re.fullmatch(r"clock\.\d+", clock.name) else [clock.name]
            names = itertools.chain(own, (f"clock.{count}" for count in itertools.count()))
            name = self._clock_names[clock] = next(name for name in names if name not in self.clocks)
            self.clocks[name] = _present(period=float(clock.T), offset=float(clock.offset) or None)
        return self._clock_names[clock]


def _present(**entries: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value not in (None, [], {})}


def _own_name(item: Any) -> str | None:
    """Return the name of a function or class, or else that of a variable that holds the object."""
    if isinstance(name := getattr(item, "__name__", None), str) and name.isidentifier():
        return name
    modules = (sys.modules.get(name) for name in (type(item).__module__, "__main__"))
    places = [getattr(item, "__globals__", {}), *(vars(module) for module in modules if module)]
    found = (name for place in places for name, value in list(place.items()) if value is item)
    return next((name for name in found if not name.startswith("_")), None)


def _port_names(block: Block, twin: Block) -> dict[str, list[str]]:
    names = {side: adapter.port_names(block, side) for side in ("input", "output")}
    return {f"{side}_names": own for side, own in names.items() if own != adapter.port_names(twin, side)}


def _has_same_inside(block: Any, twin: Any) -> bool:
    contents = [Writer({}).level(copy_diagram(each.subsystem)) for each in (block, twin)]
    return contents[0]["blocks"] == contents[1]["blocks"]


def _address(diagram: Diagram, port: PortOf, side: str) -> str:
    """Return the plainest text that leads to a port. Names may hold dots, so some would lead elsewhere."""
    block, index = port
    is_only = len(adapter.port_names(block, side)) == 1
    # In the last resort, port 0 of "gain" is "gain.00", as there is a block "gain.0".
    for text in [adapter.name_of(block)] * is_only + [port_text(port, side), f"{block.name}.0{index}"]:
        with contextlib.suppress(ValueError):
            if find_port(diagram.blocknames, text, side) == port:
                return text
    raise ValueError(f"there is no {side} {port_text(port, side)}; remove the wire from it")


def _signals(diagram: Diagram) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, tap in diagram.signals.items():
        block = diagram.blocknames.get(tap.block)
        if block is not None and tap.side == "derivative":
            yield name, _present(derivative=tap.block, ndim=tap.ndim)
        elif block is not None and tap.port < len(adapter.port_names(block, tap.side)):
            yield name, _present(**{tap.side: _address(diagram, (block, tap.port), tap.side)}, ndim=tap.ndim)
