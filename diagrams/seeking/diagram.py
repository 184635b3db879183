"""`Diagram`, and diagrams as blocks of other diagrams."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import bdsim
from bdsim.block import Block, SubsystemBlock

from ...blocks.core import arguments
from ...blocks.plants.maps import StaticMap
from ...blocks.plants.models import LinearSystem, is_linear_system
from ..wiring import bdsim_adapter as adapter
from ..wiring.copying import copy_as
from ..wiring.graph_text import export_text
from ..wiring.model import Model
from ..wiring.named import NamedDiagram
from .cutting import remove_plant


class Diagram(NamedDiagram):
    """A `bdsim.BlockDiagram` whose blocks and ports go by name. bdsim's factories, such as `.GAIN`, work too.

    loop = Diagram()
    loop.add("state", blocks.Integrator(1.0))
    loop.GAIN(-2.0, name="feedback")
    loop.chain("state", "feedback", "state")
    """

    def add(self, name: str, block: Any) -> Any:
        """Add a block under a name and return it.

        A function θ → J becomes a `StaticMap`, a system of python-control or scipy.signal a `LinearSystem`, and
        a scheme or other diagram a subsystem. A block that already serves in a diagram is copied.
        """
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

    def compile(self, *args: Any, **kwargs: Any) -> bool:
        """Check the wiring, and prepare the diagram for bdsim's own runner. `simulate` needs no call to it."""
        if not args and not kwargs.get("subsystem"):
            Model(self)
        return super().compile(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        # `compile` ties each block to the next, and pickle would follow a long chain until the stack is full.
        return {"uncompiled": copy_diagram(self)} if self.compiled else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(state["uncompiled"]) if "uncompiled" in state else state)
        if "uncompiled" in state:
            super().compile(evaluate=False)

    def graph(self, format: str = "dot", filename: Any = None, shapes: Any = None) -> str:
        """Return the diagram as DOT, Mermaid, GraphML or ELK text, from bdsim's export, with the names quoted."""
        return export_text(self, format, filename, shapes)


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


adapter.Runtime.diagram_class = Diagram


def copy_diagram(diagram: bdsim.BlockDiagram) -> Diagram:
    """Return an independent, uncompiled copy of any bdsim diagram."""
    return copy_as(Diagram, diagram)


class Subsystem(SubsystemBlock):
    """A diagram with an INPORT and an OUTPORT, as one block."""

    def __init__(self, diagram: Diagram, **options: Any) -> None:
        super().__init__(subsystem=diagram, **options)
        self.inport_names(adapter.port_names(self, "input"))
        self.outport_names(adapter.port_names(self, "output"))


def as_block(item: Any, diagram: bdsim.BlockDiagram | None = None) -> Block:
    """Return a new block that is in no diagram, from a block, a function θ → J, a linear system or a diagram.

    `diagram.GAIN(2)` joins `diagram` at once. Unwired and unnamed, it was only made to be passed on, and leaves.
    """
    if isinstance(item, bdsim.BlockDiagram):
        return subsystem(item)
    if isinstance(item, type):
        raise TypeError(f"{item.__name__} is a class; call it to make a block: {item.__name__}(...)")
    if not isinstance(item, Block):
        if is_linear_system(item):  # those of python-control can be called, as a function can
            return LinearSystem(item)
        if not callable(item):
            raise TypeError(f"{arguments.show(item)} is not a block, a function θ → J or a diagram; pass one")
        return StaticMap(item)
    owner = adapter.owner_of(item)
    if isinstance(item, SubsystemBlock):
        holder = bdsim.BlockDiagram()
        holder.blocklist = [item]
        is_dissolved = owner is not None and item in adapter.dissolved(owner)
        block = (
            copy_diagram(owner)[item.name] if owner and is_dissolved else copy_diagram(holder).blocklist[0]
        )
        adapter.release(block, item.name_tex)
    else:
        block = adapter.clone([item])[item]
    if (
        diagram is not None
        and item in diagram.blocklist
        and adapter.has_default_name(item)
        and not any(item in (start[0], end[0]) for start, end in adapter.links(diagram))
    ):
        diagram.delete_block(item)
    return block


def subsystem(diagram: bdsim.BlockDiagram, name: str | None = None) -> Block:
    """Return a diagram as one block. A scheme loses its plant, and takes `J` and gives `theta`."""
    return Subsystem(cut_plant(diagram), name=name)


def cut_plant(diagram: bdsim.BlockDiagram) -> Diagram:
    """Return the controller of a loop, with an INPORT for J and an OUTPORT for θ. An open diagram stays as it is."""
    loop = copy_diagram(diagram)
    if not any(block.type == "inport" for block in loop.blocklist):
        remove_plant(loop)
    return loop
