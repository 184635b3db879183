"""The workarounds for bdsim's habits. Only this file and `bdsim_events` use its private parts in `bdseek.diagrams`."""

from __future__ import annotations

import contextlib
import copy
import functools
import io
import threading
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NoReturn

import bdsim
import bdsim.blocks
import numpy as np
from bdsim.block import Block, Parameter, SubsystemBlock
from bdsim.components import Clock
from bdsim.connect import EndPlug, StartPlug, Wire
from bdsim.exceptions import BlockRuntimeError

from ...blocks.core.base import Part, Shape, accepts

PortOf = tuple[Block, int]
Link = tuple[PortOf, PortOf]
"""A wire, from an output to an input."""

# What `compile` leaves on a block, all of it tied to the old diagram.
_WIRING = ("_input_wires", "_output_wires", "_inport_slots", "_outport_slots", "_parents", "_sequence")
_STDOUT_LOCK = threading.RLock()


class Runtime(bdsim.BDSim):
    """What bdsim's blocks ask for a new diagram, as its PID does. `diagram.py` supplies the class."""

    diagram_class: ClassVar[type[bdsim.BlockDiagram]]

    def blockdiagram(self, name: str | None = None) -> Any:
        return self.diagram_class(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return runtime, ()  # it holds thread-local data, which would keep diagrams from pickling


@functools.cache
def runtime() -> bdsim.BDSim:
    """Return a silent runtime that leaves `sys.argv` and figures alone.

    It loads no block library: bdsim keeps the first one loaded for the whole process, and ours would hide
    the user's toolboxes.
    """
    return Runtime(sysargs=False, banner=False, load=False, graphics=False, progress=False, quiet=True)


def library() -> dict[str, type[Block]]:
    """Return bdsim's block classes by factory name, such as GAIN."""
    return {
        name.upper(): cls
        for name, cls in vars(bdsim.blocks).items()
        if isinstance(cls, type) and issubclass(cls, Block) and not name.endswith("Block")
    }


class QuietDiagram(bdsim.BlockDiagram):
    """A diagram that does not print, keeps names as typed and raises a block's real error."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(name)
        self.runtime = runtime()
        self._drivers: dict[PortOf, PortOf] = {}
        self._indexed: list[Wire] = []

    def add_block(self, block: Block) -> None:
        if block.name_tex is not None:
            rename(block, block.name_tex)
        super().add_block(block)

    def add_wire(self, wire: Wire, name: str | None = None) -> None:
        vars(wire)["id"] = next(self._wire_id_counter)  # bdsim's also searches the call stack, slowly
        self.wirelist.append(wire)

    def link(self, start: PortOf, end: PortOf) -> None:
        """Add a wire, unchecked."""
        self.add_wire(Wire(StartPlug(*start), EndPlug(*end)))

    def _driver_of(self, end: PortOf) -> PortOf | None:
        """Return the output that is wired to an input, if any. Only the wires since the last call are read."""
        count = len(self._indexed)
        if self.wirelist[count - 1 : count] != self._indexed[-1:]:  # a wire has been taken away
            self._drivers, self._indexed = {}, []
        for wire in self.wirelist[len(self._indexed) :]:
            driver, driven = _ends(wire)
            self._drivers[driven] = driver
            self._indexed.append(wire)
        return self._drivers.get(end)

    def compile(self, *args: Any, **kwargs: Any) -> bool:
        self._drivers, self._indexed = {}, []  # it moves the wires of subsystems
        # bdsim overlooks the clocks of subsystems.
        clocks = [clock for block in walk(self) if (clock := clock_of(block))]
        self.clocklist = list(dict.fromkeys([*self.clocklist, *clocks]))
        for block in walk(self):  # or zero crossings in a subsystem would evaluate the wrong diagram
            block._bd = self
        if kwargs.get("verbose") or kwargs.get("report"):
            return super().compile(*args, **kwargs)
        with _STDOUT_LOCK, contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            return super().compile(*args, **kwargs)

    def _handle_block_runtime_error(self, err: BlockRuntimeError) -> NoReturn:
        raise err


class FlatDiagram(QuietDiagram):
    """Blocks whose order is known. bdsim's own way to compile them takes a time that grows as their number squared."""

    def __init__(self, sources: dict[Block, list[PortOf]], order: list[Block]) -> None:
        super().__init__()
        self._order = order
        for block, listed in sources.items():
            self.add_block(block)
            for port, source in enumerate(listed):
                self.link(source, (block, port))

    def compile(self, *args: Any, **kwargs: Any) -> bool:
        blocks = self.blocklist
        try:
            return super().compile(*args, **kwargs)
        finally:
            self.blocklist = blocks  # in the order of the states

    def _subsystem_import(self, *args: Any, **kwargs: Any) -> tuple[list[Block], list[Wire]]:
        # In this order bdsim's search for loops goes one block deep, and not as deep as the longest chain.
        return _Members(self._order), self.wirelist

    def schedule_generate(self) -> None:
        self.plan = [self._order]


class _Members(list[Block]):
    """A list of blocks that tells at once whether it holds one."""

    def __init__(self, blocks: list[Block]) -> None:
        super().__init__(blocks)
        self._members = set(blocks)

    def __contains__(self, block: object) -> bool:
        return block in self._members


def construct(cls: Callable[..., Block], /, *args: Any, **kwargs: Any) -> Block:
    """Return a new block. bdsim's FUNCTION counts a function's parameters, and so would refuse *args and defaults."""
    function = args[0] if args else kwargs.get("func")
    if cls is not bdsim.blocks.Function or not callable(function):
        return cls(*args, **kwargs)
    kwargs.pop("func", None)
    block: Any = cls([function], *args[1:], **kwargs)  # a list of functions it takes on trust
    block.func = function
    if not block.kwargs and not accepts(function, count := block.nin + len(block.args)):
        raise ValueError(
            f"argument count mismatch: the function cannot take {count} arguments; set nin to the number of its inputs"
        )
    return block


def rename(block: Block, name: str, typed: str | None = None) -> None:
    """Name a block exactly. bdsim's setter drops $, \\, ^ and braces, and keeps what was typed as `name_tex`."""
    block._name, block._name_tex = name, typed or name


def release(block: Block, name: str | None) -> None:
    """Make a block free to join another diagram."""
    block._bd, block._name, block._name_tex = None, name, name


def has_default_name(block: Block) -> bool:
    """Say whether bdsim made up a block's name, as in "gain.0"."""
    stem, _, count = name_of(block).rpartition(".")
    return block.name is None or (stem == block._default_name_stem() and count.isdecimal())


def name_of(block: Block) -> str:
    """Return the name that bdsim knows a block by."""
    return str(block.name)


def owner_of(block: Block) -> bdsim.BlockDiagram | None:
    """Return the diagram that holds a block, if any."""
    return block._bd


def clock_of(block: Block) -> Clock | None:
    """Return the clock of a sampled block."""
    return block._clock


def port_names(block: Block, side: str) -> list[str]:
    """Return the names of the ports on the "input" or "output" side. Unnamed ports are "0", "1", ..."""
    if isinstance(block, SubsystemBlock):
        return port_names(block.inport, "output") if side == "input" else port_names(block.outport, "input")
    names, count = (block._inport_names, block.nin) if side == "input" else (block._outport_names, block.nout)
    return list(names) if names else [str(port) for port in range(count)]


def set_inputs(block: Block, shapes: dict[str, Shape]) -> None:
    """Give a block in a model these inputs in place of its own."""
    vars(block).update(nin=len(shapes), _inport_names=list(shapes))
    if isinstance(block, Part):
        block.inputs, block.input_shapes = shapes, tuple(shapes.values())


def add_input(block: Block, name: str) -> int:
    """Give a block in a model one more input, of which its own code knows nothing, and return its number."""
    vars(block).update(_inport_names=[*port_names(block, "input"), name], nin=block.nin + 1)
    return block.nin - 1


def is_sink(block: Block) -> bool:
    """Say whether a block only shows or stores its input."""
    return block.blockclass in ("sink", "graphics")


def has_feedthrough(block: Block) -> bool:
    """Say whether a block's outputs need its present inputs."""
    return block.nin > 0 and (not block.hasstate or bool(getattr(block, "feedthrough", False)))


def links(diagram: bdsim.BlockDiagram) -> list[Link]:
    """Return the wires of one level of a diagram."""
    return [_ends(wire) for wire in diagram.wirelist]


def _ends(wire: Wire) -> Link:
    return (wire.start.block, wire.start.portlist[0]), (wire.end.block, wire.end.portlist[0])


def walk(diagram: bdsim.BlockDiagram) -> Iterator[Block]:
    """Yield every block at every depth once, with the subsystems that `compile` has dissolved."""
    seen: set[Block] = set()
    waiting = [*diagram.blocklist, *diagram.subsystems.values()]
    for block in waiting:
        if block not in seen:
            seen.add(block)
            yield block
            if isinstance(block, SubsystemBlock):
                waiting += [*block.subsystem.blocklist, *block.subsystem.subsystems.values()]


def dissolved(diagram: bdsim.BlockDiagram) -> list[SubsystemBlock]:
    """Return the subsystems that `compile` has merged into a diagram."""
    return [block for block in diagram.subsystems.values() if block._ports_elided]


def clone(blocks: Iterable[Block]) -> dict[Any, Any]:
    """Return unwired copies of blocks and of their clocks, by original.

    A deep copy would also copy users' objects, which may be large, shared on purpose, or a live connection.
    """
    twins: dict[Any, Any] = {}
    for block in blocks:
        twin = twins[block] = object.__new__(type(block))
        vars(twin).update({key: value for key, value in vars(block).items() if key not in _WIRING})
    clocks = dict.fromkeys(clock for block in twins if (clock := clock_of(block)))
    originals = list(twins)
    for clock in clocks:
        twins[clock] = copy.copy(clock)
        twins[clock].bd, twins[clock].blocklist = None, [twins[b] for b in clock.blocklist if b in twins]
    for block in originals:
        state = vars(twins[block])
        state.update(_bd=None, _output_values=None, _running=False)
        state.update({key: _rebind(value, twins) for key, value in state.items() if key != "built_with"})
        if isinstance(block, SubsystemBlock):
            state.update(_ports_elided=False, _source_inports=[], _source_outports=[])
        elif block.type in ("inport", "outport"):  # `compile` gave them a second side
            state["nin" if block.type == "inport" else "nout"] = 0
    return twins


def _rebind(value: Any, twins: dict[Any, Any], depth: int = 2) -> Any:
    """Return an attribute with its containers copied, and pointing at the copies of other blocks."""
    kind = type(value)
    if value is None or kind in (int, float, str, bool):
        return value
    if kind is np.ndarray:
        return value.copy()
    if kind is types.MethodType and Block in type(value.__self__).__mro__:
        return types.MethodType(value.__func__, twins.get(value.__self__, value.__self__))
    if kind is Parameter:
        if value.validate is None and value.forward is None:
            return value
        value = copy.copy(value)
        value.validate, value.forward = _rebind(value.validate, twins), _rebind(value.forward, twins)
    elif depth and kind in (list, tuple):
        return kind(_rebind(item, twins, depth - 1) for item in value)
    elif depth and kind is dict:
        return {key: _rebind(item, twins, depth - 1) for key, item in value.items()}
    elif isinstance(value, Block | Clock):
        return twins.get(value, value)
    return value


def publish(block: Block, outputs: Sequence[Any]) -> None:
    """Put a block's outputs on its wires."""
    block._publish_output_values(list(outputs))


def share_states(diagram: bdsim.BlockDiagram, states: dict[Block, Any]) -> None:
    """Show the states to bdsim's STATE blocks, which read them from the diagram."""
    diagram._state_map = states


def states_read_by(block: Block) -> list[Block]:
    """Return the blocks whose states a STATE block puts out."""
    return block._blocks() if getattr(block, "_reads_state", False) else []


def state_reader(block: Block) -> Block:
    """Return a new STATE block that puts out the state of this one."""
    clock = clock_of(block)
    reader = bdsim.blocks.State_S(clock, [block]) if clock else bdsim.blocks.State([block])
    rename(reader, f"the state of {block.name}")
    return reader
