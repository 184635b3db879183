"""`Model`: a checked, flat, private copy of a diagram, which the engines and the analysis work on."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import bdsim
import networkx as nx
import numpy as np
from bdsim.block import Block, SubsystemBlock
from bdsim.exceptions import BlockRuntimeError

from ..blocks.arguments import Array
from ..blocks.base import Dynamic, Static, describe
from ..blocks.tracing.functions import flatten
from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf
from .diagram import Tap, check_declared_size, check_size, doubly_driven
from .ports import port_text
from .structure import copy_diagram


class Signal(NamedTuple):
    """A signal that a run can record: an output port, or with `port` None the derivative of a state."""

    block: Block
    port: int | None
    shape: tuple[int, ...]


class External(Static):
    """Stands in for the INPORT of an open diagram, whose signals come from outside. They start as zeros."""

    inputs = ()

    def __init__(self, names: list[str]) -> None:
        self.outputs = names
        super().__init__()

    def compute(self, t: float) -> Any:
        return (0.0,) * self.nout if self.nout > 1 else 0.0


class Model:
    """A diagram with its subsystems opened, its sinks left out, and its wiring and sizes checked at t = 0.

    blocks      by full name, such as "seeker/phase"; all are copies
    order       the blocks in an order in which their outputs can be computed
    sources     the output that drives each input of each block
    shapes      the shape of each output; None if it is not made of real numbers
    continuous, sampled   the blocks with a state, in the order of the state vectors
    start       the state of each of them at t = 0
    signals     by label, by block name and by "block.port"
    external, results     the stand-in for the top INPORT, if any, and what drives the top OUTPORT
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        self.blocks: dict[str, Block] = {}
        self.sinks: list[Block] = []
        self.external: External | None = None
        self._drivers: dict[PortOf, PortOf] = {}
        self._taps: dict[str, tuple[Block, Tap]] = {}
        self._subsystems: list[SubsystemBlock] = []
        top = copy_diagram(diagram)
        self._open(top, "")
        levels: list[Any] = [top, *(outer.subsystem for outer in self._subsystems)]
        self.declared_delay = max(level.declared_delay for level in levels)
        self.declared_lag = next(
            (level.declared_lag for level in levels if level.declared_lag is not None), None
        )
        self.sources = {
            block: [self._origin(self._drivers[block, port]) for port in range(block.nin)]
            for block in self.blocks.values()
        }
        self.results = [
            self._origin(self._drivers[block, port])
            for block in top.blocklist
            if block.type == "outport"
            for port in range(block.nin)
        ]
        self.order = self._evaluation_order()
        self.diagram = self._flat_diagram()
        self.continuous = [block for block in self.blocks.values() if block.nstates]
        self.sampled = [block for clock in self.diagram.clocklist for block in clock.blocklist]
        self.shapes: dict[PortOf, tuple[int, ...] | None] = {}
        self.start: dict[Block, Array] = {}
        with np.errstate(all="ignore"):
            self._evaluate_start()
        self.signals = self._name_signals()

    @property
    def tones(self) -> Array:
        """The frequencies that the diagram's sources generate, in rad/s and rising."""
        found = [float(tone) for block in self.order for tone in getattr(block, "tones", ())]
        found += [
            waveform_frequency(block) for block in self.order if isinstance(block, bdsim.blocks.WaveForm)
        ]
        return np.unique([tone for tone in found if tone > 0])

    @property
    def is_probing(self) -> bool:
        """Whether one of our blocks generates a tone, as in every extremum-seeking loop."""
        return any(len(getattr(block, "tones", ())) for block in self.order)

    def start_vector(self, blocks: list[Block]) -> Array:
        """Return the states of these blocks at t = 0, end to end."""
        return np.concatenate([np.zeros(0), *(self.start[block] for block in blocks)])

    def states(self, x: Any, held: Any) -> dict[Block, Any]:
        """Return each block's part of the continuous state x and of the sampled state `held`."""
        result = {}
        for blocks, vector in ((self.continuous, x), (self.sampled, held)):
            end = 0
            for block in blocks:
                begin, end = end, end + (block.nstates or block.ndstates)
                result[block] = vector[begin:end]
        return result

    def _open(self, level: Any, prefix: str) -> None:
        for block in level.blocklist:
            adapter.rename(block, f"{prefix}{block.name}")
        for start, end in adapter.links(level):
            for (block, port), side in ((start, "output"), (end, "input")):
                if not 0 <= port < len(names := adapter.port_names(block, side)):
                    raise ValueError(f"block {block.name!r} has no {side} {port}; it has: {', '.join(names)}")
            if end in self._drivers:
                raise doubly_driven(end, self._drivers[end], start)
            self._drivers[end] = start
        for name, tap in level.signals.items():
            if tap.block in level.blocknames:
                self._taps[prefix + name] = level.blocknames[tap.block], tap
        for block in level.blocklist:
            for port in range(block.nin):
                if (block, port) not in self._drivers:
                    address = port_text((block, port), "input")
                    raise ValueError(
                        f"input {address} is not connected; wire it with connect(..., {address!r})"
                    )
            self._enter(block, is_top=not prefix)

    def _enter(self, block: Block, is_top: bool) -> None:
        name = adapter.name_of(block)
        if isinstance(block, SubsystemBlock):
            self._subsystems.append(block)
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

    def _origin(self, source: PortOf) -> PortOf:
        """Follow an output back through the walls of subsystems to the block that computes it."""
        passed = []
        while source not in passed:
            passed.append(source)
            block, port = source
            if isinstance(block, SubsystemBlock):
                source = self._drivers[block.outport, port]
            elif block.type == "inport":
                outer = next((outer for outer in self._subsystems if outer.inport is block), None)
                if outer is None:
                    return self.blocks[adapter.name_of(block)], port
                source = self._drivers[outer, port]
            else:
                return source
        raise _algebraic_loop([block for block, _ in reversed(passed)])

    def _evaluation_order(self) -> list[Block]:
        needs = nx.DiGraph()
        needs.add_nodes_from(self.sources)
        for block, sources in self.sources.items():
            if adapter.has_feedthrough(block):
                needs.add_edges_from((source, block) for source, _ in sources)
        try:
            return list(nx.topological_sort(needs))
        except nx.NetworkXUnfeasible:
            # A block that does not fit is the likelier mistake.
            for block, sources in self.sources.items():
                for port, source in enumerate(sources):
                    check_declared_size(source, (block, port))
            raise _algebraic_loop([block for block, _ in nx.find_cycle(needs)]) from None

    def _flat_diagram(self) -> adapter.QuietDiagram:
        if not self.blocks:
            raise ValueError("the diagram has no block with an output; add one")
        flat = adapter.QuietDiagram()
        for block, sources in self.sources.items():
            flat.add_block(block)
            for port, source in enumerate(sources):
                flat.link(source, (block, port))
        with self.blaming():
            flat.compile(evaluate=False)
        return flat

    def _evaluate_start(self) -> None:
        with self.blaming():
            self.diagram.reset()
            self.start = {block: np.array(x, float) for block, x in self.diagram.initial_state_map().items()}
        adapter.share_states(self.diagram, self.start)
        for block in self.order:
            if adapter.has_feedthrough(block):
                self._take_inputs(block)
            with self.blaming(block):
                outputs = block.output(0.0, block.inport_values, self.start.get(block))
                if not isinstance(outputs, list | tuple) or len(outputs) != block.nout:
                    raise TypeError(f"output must return a list of {block.nout} values")
                for port, value in enumerate(outputs):
                    self.shapes[block, port] = numeric_shape(value)
                    if self.shapes[block, port] is not None and not np.all(np.isfinite(value)):
                        raise ValueError("its output is NaN or infinite; start where it is defined")
            adapter.publish(block, outputs)
        for block in (*self.continuous, *self.sampled):
            if not adapter.has_feedthrough(block):
                self._take_inputs(block)
            with self.blaming(block):
                update = getattr(block, "deriv" if block.nstates else "next")
                size = np.size(update(0.0, block.inport_values, self.start[block].copy()))
                if size != len(self.start[block]):
                    raise ValueError(
                        f"its state has {len(self.start[block])} values, not {size}; match its x0"
                    )

    def _take_inputs(self, block: Block) -> None:
        for port, source in enumerate(self.sources[block]):
            if (shape := self.shapes[source]) is not None:
                check_size(source, shape, (block, port))
        if isinstance(block, Dynamic) and block.initial is not None:
            with self.blaming(block):
                inputs, given = block.inport_values, block.x0
                self.start[block] = block.first_state(inputs).astype(float)
                before, after = (flatten(block.output(0.0, inputs, x)) for x in (given, self.start[block]))
                if not block.feedthrough and before != after:
                    raise TypeError(
                        "its first output depends on its inputs, through `initial`; "
                        "add the inputs to the arguments of its compute method"
                    )

    @contextlib.contextmanager
    def blaming(self, block: Block | None = None) -> Iterator[None]:
        """Turn an error of a block before the run into one that names the block and what feeds it."""
        try:
            yield
        except Exception as error:
            cause: BaseException = error
            if isinstance(error, BlockRuntimeError):
                block, cause = error.block, error.cause
            if block is None:
                raise
            shapes = getattr(self, "shapes", {})
            fed = "; ".join(
                f"{port_text((block, port), 'input')} gets {describe(shapes[source])} "
                f"from {port_text(source, 'output')}"
                for port, source in enumerate(self.sources[block])
                if source in shapes
            )
            kind = TypeError if isinstance(cause, TypeError) else ValueError
            text = str(cause) if type(cause) in (TypeError, ValueError) else repr(cause)
            raise kind(
                f"block {block.name!r} fails at the start: {text}" + (f" ({fed})" if fed else "")
            ) from cause

    def _name_signals(self) -> dict[str, Signal]:
        labelled = {name: self._tapped(block, tap) for name, (block, tap) in self._taps.items()}
        # A label of a subsystem also goes by its bare name, if that is not ambiguous.
        bare = [name.rpartition("/")[2] for name in labelled]
        signals = {
            short: signal
            for short, signal in zip(bare, labelled.values(), strict=True)
            if bare.count(short) == 1 and short not in self.blocks
        }
        signals |= labelled
        for block in (*self.blocks.values(), *self._subsystems):
            for port, port_name in enumerate(adapter.port_names(block, "output")):
                signal = self._tapped(block, Tap("", "output", port))
                signals.setdefault(f"{block.name}.{port_name}" if port else adapter.name_of(block), signal)
        return {name: signal for name, signal in signals.items() if signal is not None}

    def _tapped(self, block: Block, tap: Tap) -> Signal | None:
        port: int | None
        shape: tuple[int, ...] | None
        if (
            tap.side == "derivative"
            and block.nstates
            and block.nstates == math.prod(self.shapes.get((block, 0)) or ())
        ):
            port, shape = None, getattr(block, "state_shape", (block.nstates,))
        else:
            # If a swap took the state away, the input of the block stands in for its derivative.
            source = (block, tap.port) if tap.side == "output" else self._drivers.get((block, tap.port))
            if source is None or source[1] >= source[0].nout:
                return None
            block, port = self._origin(source)
            shape = self.shapes[block, port]
        if shape is None:
            return None
        return Signal(
            block, port, (1,) * tap.ndim if tap.ndim is not None and math.prod(shape) == 1 else shape
        )


def numeric_shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape of a signal made of real numbers, or None."""
    if not isinstance(value, np.ndarray | np.generic | int | float | list | tuple):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.shape if array.dtype.kind in "biuf" else None


def waveform_frequency(block: Any) -> float:
    """Return the frequency of bdsim's WAVEFORM in rad/s."""
    return float(block.freq * (2 * math.pi if block.unit == "Hz" else 1))


def _algebraic_loop(blocks: list[Block]) -> ValueError:
    path = " → ".join(adapter.name_of(block) for block in (*blocks, blocks[0]))
    return ValueError(
        f"algebraic loop: {path}. Each of these blocks needs its input to compute its output; "
        "put an integrator, a filter or a sample-and-hold in the loop"
    )
