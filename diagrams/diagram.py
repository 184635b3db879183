"""`Diagram`: a bdsim diagram that is wired by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import bdsim
from bdsim.block import Block

from ..blocks import arguments
from ..blocks.base import Part, describe, fits
from . import bdsim_adapter as adapter
from .ports import find_block, find_port, port_text, split


class Tap(NamedTuple):
    """Where a named signal is read: an "output" or "input" port of a block, or the "derivative" of its state."""

    block: str
    side: str
    port: int
    ndim: int | None = None


class Diagram(adapter.QuietDiagram):
    """A `bdsim.BlockDiagram` whose blocks and ports go by name. bdsim's factories, such as `.GAIN`, work too.

    loop = Diagram()
    loop.add("state", blocks.Integrator(1.0))
    loop.GAIN(-2.0, name="feedback")
    loop.chain("state", "feedback", "state")
    """

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self.signals: dict[str, Tap] = {}
        # What a scheme compensates: a delay in seconds, and a further lag of each probe in radians.
        self.declared_delay = 0.0
        self.declared_lag: arguments.Array | None = None
        # Set by a scheme that chose its own frequencies: builds it again for a sample time.
        self.for_sample_time: Callable[[float], Diagram] | None = None

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, str):
            return find_block(self.blocknames | self.subsystems, name)
        return super().__getitem__(name)

    def add(self, name: str, block: Any) -> Any:
        """Add a block under a name and return it.

        A function θ → J becomes a `StaticMap`, and a scheme or other diagram becomes a subsystem.
        A block that already serves in a diagram is copied.
        """
        from .structure import as_block

        if not isinstance(name, str) or not name:
            raise TypeError(f"name={arguments.show(name)} is not a name; write add('name', block)")
        if name in self.blocknames:
            raise ValueError(f"the diagram already has a block named {name!r}; choose another name")
        if not isinstance(block, Block) or adapter.owner_of(block) is not None:
            block = as_block(block, self)
        adapter.rename(block, name)
        self.add_block(block)
        self._note_change()
        return block

    def connect(self, start: Any, *ends: Any, name: str | None = None) -> None:
        """Wire an output to one or more inputs, each written "block" or "block.port", or as in bdsim.

        A bare name stands for the block's first output, or its only input.
        """
        self._note_change()
        if not any(isinstance(address, str) for address in (start, *ends)):
            super().connect(start, *ends, name=name)
            return
        source = find_port(self.blocknames, self._address(start), "output")
        drivers = {end: driver for driver, end in adapter.links(self)}
        targets = [find_port(self.blocknames, self._address(end), "input") for end in ends]
        for target in targets:
            _check_link(source, target, drivers.get(target))
            drivers[target] = source
        for target in targets:
            self.link(source, target)

    def chain(self, *addresses: str) -> None:
        """Wire each block to the next. After the first, "block.port" names an input."""
        for position in range(1, len(addresses)):
            start = addresses[position - 1]
            if position > 1:
                start = adapter.name_of(split(self.blocknames, start)[0])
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

    def compile(self, *args: Any, **kwargs: Any) -> bool:
        """Check the wiring, and prepare the diagram for bdsim's own runner. `simulate` needs no call to it."""
        from .model import Model

        if not args and not kwargs.get("subsystem"):
            Model(self)
        return super().compile(*args, **kwargs)

    def graph(self, format: str = "dot", filename: Any = None, shapes: Any = None) -> str:
        """Return the diagram as DOT, Mermaid, GraphML or ELK text, from bdsim's export, with the names quoted."""
        from .drawing.export import export_text

        return export_text(self, format, filename, shapes)

    def _note_change(self) -> None:
        self.compiled = False
        self.for_sample_time = None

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


def check_declared_size(source: adapter.PortOf, target: adapter.PortOf) -> None:
    """Refuse a wire whose two ports declare different sizes."""
    if isinstance(source[0], Part):
        shape = source[0].output_shapes[source[1]]
        if shape is not None and -1 not in shape:
            check_size(source, shape, target)


def check_size(source: adapter.PortOf, shape: tuple[int, ...], target: adapter.PortOf) -> None:
    """Refuse a wire whose signal does not fit the input that it ends on."""
    block, port = target
    if isinstance(block, Part) and not fits(shape, block.input_shapes[port]):
        raise ValueError(
            f"size mismatch: {port_text(source, 'output')} gives {describe(shape)}, but "
            f"{port_text(target, 'input')} takes {describe(block.input_shapes[port])}; "
            "build both blocks for the same number of parameters"
        )


def doubly_driven(target: adapter.PortOf, first: adapter.PortOf, second: adapter.PortOf) -> ValueError:
    """Return the error for two wires into one input."""
    return ValueError(
        f"input {port_text(target, 'input')} is driven twice, by {port_text(first, 'output')} and by "
        f"{port_text(second, 'output')}; remove one wire, or join them in a SUM block"
    )


def _factory(cls: Callable[..., Block]) -> Callable[..., Block]:
    def create(self: Diagram, *args: Any, **kwargs: Any) -> Block:
        self._note_change()
        before = len(self.blocklist)
        try:
            return cls(*args, bd=self, **kwargs)
        except Exception:
            for block in self.blocklist[before:]:  # a block joins the diagram before it checks its arguments
                self.delete_block(block)
            raise

    create.__doc__ = cls.__doc__
    return create


# On the class, so that a copy's factories add to the copy.
for _name, _cls in adapter.library().items():
    setattr(Diagram, _name, _factory(_cls))
