"""Opens the subsystems of a diagram, and checks its wiring."""

from __future__ import annotations

from typing import Any

import bdsim
from bdsim.block import Block, SubsystemBlock

from ...blocks.core.base import Static
from ...blocks.core.naming import shared_names
from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf
from .copying import copy_as
from .gating import Gating
from .named import NamedDiagram, Tap
from .ordering import algebraic_loop, evaluation_order
from .ports import doubly_driven, port_text


class External(Static):
    """Stands in for the INPORT of an open diagram, whose signals come from outside. They start as `values`."""

    inputs = ()

    def __init__(self, names: list[str]) -> None:
        self.outputs, self.values = names, (0.0,) * len(names)
        super().__init__()

    def compute(self, t: float) -> Any:
        return self.values if self.nout > 1 else self.values[0]


class Opened:
    """A copy of a diagram with its subsystems opened and its sinks left out. No block has run yet.

    blocks      by full name, such as "seeker/phase"
    order       the blocks in an order in which their outputs can be computed
    sources     the output that drives each input of each block
    external, results     the stand-in for the top INPORT, if any, and what drives the top OUTPORT
    beyond_bdsim          why bdsim's own runner cannot run the diagram, if it cannot
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        self.blocks: dict[str, Block] = {}
        self.sinks: list[Block] = []
        self.external: External | None = None
        self.drivers: dict[PortOf, PortOf] = {}
        self.taps: dict[str, tuple[Block, Tap]] = {}
        self.subsystems: list[SubsystemBlock] = []
        self._holders: dict[Block, SubsystemBlock] = {}  # by INPORT
        top = copy_as(NamedDiagram, diagram)
        self._open(top, "")
        self.levels: list[Any] = [top, *(outer.subsystem for outer in self.subsystems)]
        named = {level.parameter_names for level in self.levels} - {()}
        self.parameter_names = (
            top.parameter_names
            if len(named) > 1
            else shared_names(self.blocks.values(), next(iter(named), ()))
        )
        self._rewire(Gating(self.blocks, self.drivers, self.taps))
        self.sources = {
            block: [self.origin(self.drivers[block, port]) for port in range(block.nin)]
            for block in self.blocks.values()
        }
        self.results = [
            self.origin(self.drivers[block, port])
            for block in top.blocklist
            if block.type == "outport"
            for port in range(block.nin)
        ]
        self.order, looped = evaluation_order(self.sources)
        self.beyond_bdsim = [
            f"it would find an algebraic loop through block {block.name!r}; it solves none, and needs x0 or start "
            "on the systems and delays in a loop"
            for block in looped
        ]

    def _rewire(self, gating: Gating) -> None:
        gating.apply(self.subsystems)

    def _open(self, level: Any, prefix: str) -> None:
        for block in level.blocklist:
            adapter.rename(block, f"{prefix}{block.name}")
        for start, end in adapter.links(level):
            for (block, port), side in ((start, "output"), (end, "input")):
                if not 0 <= port < len(names := adapter.port_names(block, side)):
                    raise ValueError(f"block {block.name!r} has no {side} {port}; it has: {', '.join(names)}")
            if end in self.drivers:
                raise doubly_driven(end, self.drivers[end], start)
            self.drivers[end] = start
        for name, tap in level.signals.items():
            if tap.block in level.blocknames:
                self.taps[prefix + name] = level.blocknames[tap.block], tap
        for block in level.blocklist:
            for port in range(block.nin):
                if (block, port) not in self.drivers:
                    address = port_text((block, port), "input")
                    raise ValueError(
                        f"input {address} is not connected; wire it with connect(..., {address!r})"
                    )
            self._enter(block, is_top=not prefix)

    def _enter(self, block: Block, is_top: bool) -> None:
        name = adapter.name_of(block)
        if isinstance(block, SubsystemBlock):
            self.subsystems.append(block)
            self._holders[block.inport] = block
            self._open(block.subsystem, f"{name}/")
        elif adapter.is_sink(block):
            self.sinks.append(block)
        elif block.type == "inport" and is_top:
            self.external = self.blocks[name] = External(adapter.port_names(block, "output"))
            adapter.rename(self.external, name)
        elif block.type not in ("inport", "outport"):
            if name in self.blocks:
                raise ValueError(f"two blocks are named {name!r}, one inside a subsystem; rename one")
            self.blocks[name] = block

    def origin(self, source: PortOf) -> PortOf:
        """Follow an output back through the walls of subsystems to the block that computes it."""
        passed = []
        while source not in passed:
            passed.append(source)
            block, port = source
            if isinstance(block, SubsystemBlock):
                source = self.drivers[block.outport, port]
            elif block.type == "inport":
                outer = self._holders.get(block)
                if outer is None:
                    return self.blocks[adapter.name_of(block)], port
                source = self.drivers[outer, port]
            else:
                return source
        raise algebraic_loop([block for block, _ in reversed(passed)])
