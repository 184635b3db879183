"""A bdsim diagram that is wired by name."""

from __future__ import annotations

from typing import Any, NamedTuple

import bdsim
from bdsim.block import Block

from ...blocks.core.base import Part
from . import bdsim_adapter as adapter
from .ports import check_declared_size, doubly_driven, find_block, find_port, split


class Tap(NamedTuple):
    """Where a named signal is read: an "output" or "input" port of a block, or the "derivative" of its state."""

    block: str
    side: str
    port: int
    ndim: int | None = None


class NamedDiagram(adapter.QuietDiagram):
    """Blocks, wires and signals by name. `Diagram` adds what needs a whole model, and bdsim's factories."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self.signals: dict[str, Tap] = {}
        self.parameter_names: tuple[str, ...] = ()
        # The `Declared` roles and a scheme's `Recipe`, of seeking/. Both are frozen, so copies share them.
        self._declared: Any = None
        self._recipe: Any = None

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, str):
            return find_block(self.blocknames | self.subsystems, name)
        return super().__getitem__(name)

    def connect(self, start: Any, *ends: Any, name: str | None = None) -> None:
        """Wire an output to one or more inputs, each written "block" or "block.port", or as in bdsim.

        A bare name stands for the block's first output, or its only input.
        """
        self._note_change()
        if not any(isinstance(address, str) for address in (start, *ends)):
            super().connect(start, *ends, name=name)
            return
        source = find_port(self.blocknames, self._address(start), "output")
        targets = [find_port(self.blocknames, self._address(end), "input") for end in ends]
        for i, target in enumerate(targets):
            _check_link(source, target, source if target in targets[:i] else self._driver_of(target))
        for target in targets:
            self.link(source, target)

    def chain(self, *addresses: Any) -> None:
        """Wire each block, or name of one, to the next. After the first, "block.port" names an input."""
        for position in range(1, len(addresses)):
            start = addresses[position - 1]
            if position > 1:
                start = adapter.name_of(split(self.blocknames, self._address(start))[0])
            self.connect(start, addresses[position])

    def label(self, signal: str, address: str, *, ndim: int | None = None) -> None:
        """Name a signal for results and drawings: an output or input "block.port", or "block.derivative".

        The name survives `swap`. A one-element signal gets `ndim` axes, by default those of its port.
        """
        block, port = split(self.blocknames, address)
        if port == "derivative" and block.nstates:
            side, index, shape = "derivative", 0, getattr(block, "state_shape", None)
        else:
            is_input = port in set(adapter.port_names(block, "input")) - set(
                adapter.port_names(block, "output")
            )
            side = "input" if is_input else "output"
            index = find_port(self.blocknames, address, side)[1]
            shape = getattr(block, f"{side}_shapes")[index] if isinstance(block, Part) else None
        if ndim is None and shape is not None:
            ndim = len(shape)
        self.signals[signal] = Tap(adapter.name_of(block), side, index, ndim)

    def _note_change(self) -> None:
        self.compiled = False
        self._recipe = self._recipe and self._recipe.after_rewiring()

    def _address(self, port: Any) -> str:
        if isinstance(port, bdsim.Plug):
            return f"{self._address(port.block)}.{port.port}"
        if isinstance(port, Block):
            if adapter.owner_of(port) is None:
                self.add_block(port)
            if adapter.owner_of(port) is not self:
                raise ValueError(f"block {port.name!r} is in another diagram; add it to this one first")
            return adapter.name_of(port)
        return port


def _check_link(source: adapter.PortOf, target: adapter.PortOf, driver: adapter.PortOf | None) -> None:
    if driver is not None:
        raise doubly_driven(target, driver, source)
    check_declared_size(source, target)
