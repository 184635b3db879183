"""`Diagram`, and diagrams as blocks of other diagrams."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block, SubsystemBlock

from ...blocks.core import arguments
from ...blocks.digital.discrete_system import DiscreteSystem
from ...blocks.linear.realization import is_linear_system
from ...blocks.plants.maps import StaticMap
from ...blocks.plants.models import LinearSystem
from ..wiring import bdsim_adapter as adapter
from ..wiring.copying import copy_as
from ..wiring.graph_text import export_text
from ..wiring.model import Model
from ..wiring.named import NamedDiagram
from ..wiring.ports import find_block, find_port, unknown
from .cutting import remove_plant
from .inference.description import roles_of
from .inference.sides import labelled, sides_of
from .roles import LABELS, REPORTS, SETTINGS, Roles, checked_setting, checked_side, declared_in

_AXES = {"theta": 1, "estimate": 1, "cost": 0, "margins": 1, "hessian": 2, "inverse_hessian": 2}


class Diagram(NamedDiagram):
    """A `bdsim.BlockDiagram` whose blocks and ports go by name. bdsim's factories, such as `.GAIN`, work too.

    loop = Diagram()
    loop.add("state", blocks.Integrator(1.0))
    loop.GAIN(-2.0, name="feedback")
    loop.chain("state", "feedback", "state")
    """

    def add(self, name: str, block: Any, *, side: str | None = None) -> Any:
        """Add a block under a name and return it.

        A function θ → J becomes a `StaticMap`, a system of python-control or scipy.signal a `LinearSystem` or
        `DiscreteSystem`, and a scheme or other diagram a subsystem. A block that already serves in a diagram is copied.

        side  "controller" for a block that is deployed, or "plant" for one that models the machine
        """
        if not isinstance(name, str) or not name:
            raise TypeError(f"name={arguments.show(name)} is not a name; write add('name', block)")
        if name in self.blocknames:
            raise ValueError(f"the diagram already has a block named {name!r}; choose another name")
        stated, sides = checked_side(side), declared_in(self).sides
        if not isinstance(block, Block) or adapter.owner_of(block) is not None:
            block = as_block(block, self)
        adapter.rename(block, name)
        self.add_block(block)
        self._note_change()
        if stated:
            self._state(sides={**sides, name: stated})
        elif name in sides:  # of a block that has been deleted
            self._state(sides={other: own for other, own in sides.items() if other != name})
        return block

    def condition(self, name: str, address: str, *, hold: bool = False) -> None:
        """Make the output "block.port" a measured condition: it is simulated here, and measured on the machine.

        It becomes the input `name` of `Controller.step` and of the exports, which leave out the blocks that give it.
        With `hold`, the search stands still while it is above ½.
        """
        if not isinstance(name, str) or not name or not name.isprintable() or "/" in name:
            raise ValueError(
                f"name={arguments.show(name)} cannot name a condition; use plain text without a '/'"
            )
        if name in (*LABELS.values(), *REPORTS, "missing"):
            raise ValueError(
                f"{name!r} is the name of one of the loop's own signals; call the condition otherwise"
            )
        if not isinstance(hold, bool | np.bool_):
            raise TypeError(
                f"hold={arguments.show(hold)} must be True or False; wire a block that is 1 while the search should "
                "stand still, and make its output the condition"
            )
        port, conditions = find_port(self.blocknames, address, "output"), declared_in(self).conditions
        for other in conditions:
            if other != name and labelled(self, other) == port:
                raise ValueError(f"{address!r} is the condition {other!r} already; give each output one name")
        self.label(name, f"{port[0].name}.{port[1]}" if address not in self.blocknames else address)
        self.signals[name] = self.signals[name]._replace(side="output", port=port[1])
        self._state(conditions={**conditions, name: bool(hold)})

    def declare(self, **roles: Any) -> None:
        """State roles, in the place of what would be read from the blocks or guessed. See them all in `roles`.

        plant, controller  the names of blocks on that side
        theta, estimate, cost, margins, hessian, inverse_hessian   the output "block.port" that plays it, or None
        goal               "min" or "max"
        bounds, max_rate   the limits that the controller's blocks put on θ. Stating them enforces nothing
        delay, lag         what the controller compensates: seconds, and further radians at each probe
        """
        changes, labels, declared = dict[str, Any](), {}, declared_in(self)
        sides, absent = dict(declared.sides), set(declared.absent)
        for role, value in roles.items():
            if role in ("plant", "controller"):
                names = [value] if isinstance(value, str) else value
                sides |= {adapter.name_of(find_block(self.blocknames, name)): role for name in names}  # type: ignore[misc]
            elif role in LABELS:
                labels[role] = value and find_port(self.blocknames, value, "output") and value
                absent = absent - {role} if value else absent | {role}
            elif role in SETTINGS:
                changes[role] = checked_setting(role, value)
            else:
                raise unknown("role", role, ["plant", "controller", *LABELS, *SETTINGS])
        for role, address in labels.items():
            self.signals.pop(LABELS[role], None)
            if address:
                self.label(LABELS[role], address, ndim=_AXES[role])
        self._state(sides=sides, absent=frozenset(absent), **changes)

    @property
    def roles(self) -> Roles:
        """The description of the loop: what has been declared, and what was guessed for the rest."""
        return roles_of(Model(self))

    @property
    def declared_delay(self) -> float:
        """The seconds of delay that this level of the diagram compensates."""
        return declared_in(self).delay

    @declared_delay.setter
    def declared_delay(self, delay: float) -> None:
        self.declare(delay=delay)

    @property
    def declared_lag(self) -> arguments.Array | None:
        """The further radians of lag that it compensates at each probe."""
        return declared_in(self).lag

    @declared_lag.setter
    def declared_lag(self, lag: Any) -> None:
        self.declare(lag=lag)

    def _state(self, **changes: Any) -> None:
        self._declared = declared_in(self).but(**changes)

    def compile(self, *args: Any, **kwargs: Any) -> bool:
        """Check the wiring, and prepare the diagram for bdsim's own runner. `simulate` needs no call to it."""
        if not args and not kwargs.get("subsystem") and (why := Model(self).beyond_bdsim):
            raise ValueError(f"bdsim's own runner cannot run this diagram: {why[0]}. diagrams.simulate can")
        return super().compile(*args, **kwargs)

    def _check(self) -> None:
        """Check the wiring, and compile the diagram if bdsim's own runner can take it."""
        if not Model(self).beyond_bdsim:
            super().compile()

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
            return adapter.construct(cls, *args, bd=self, **kwargs)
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
            return DiscreteSystem(item) if item.dt else LinearSystem(item)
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
    """Return a diagram as one block. A scheme loses its plant, and takes `J` and gives `theta`.

    It also takes any margins, and any conditions that came from its plant.
    """
    return Subsystem(cut_plant(diagram), name=name)


def cut_plant(diagram: bdsim.BlockDiagram) -> Diagram:
    """Return the controller of a loop, with an INPORT for J and an OUTPORT for θ. An open diagram stays as it is."""
    loop = copy_diagram(diagram)
    if any(block.type == "inport" for block in loop.blocklist):
        return loop
    sides = sides_of(loop, Diagram)
    remove_plant(sides, keep_sources=True)
    for block, doubt in sides.doubts.items():
        if block in sides.left_out:
            arguments.warn(doubt)
    return sides.loop
