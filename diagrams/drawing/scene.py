"""Deciding what to draw for each block and wire of a diagram, level by level."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import bdsim
from bdsim.block import Block, SubsystemBlock

from ...blocks.structure.control_ports import Trigger
from ..seeking.diagram import Diagram
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from .abridging import Folded, Selection, abridged, blocks_in
from .formulas import formula_of
from .graph import port_name
from .layout.chains import Hints
from .layout.geometry import Drawing, Link, Shape, Tag
from .layout.search import lay_out, lay_out_on_tracks
from .layout.shapes import (
    IN_PRINT,
    ON_SCREEN,
    Content,
    Output,
    TextSizes,
    frame_around,
    port_lettering,
    shape_of,
)
from .sizes import Shapes, known_shapes

_PORT_BLOCKS = ("inport", "outport")
# What bdsim calls the blocks that its operators make, as in 10 * (a - b).
_OPERATOR_NAME = re.compile(r"_(sum|prod|const|gain|pow)\.\d+")
# A level is tangled from this many wires, and wires for each block. A signal is busy from this many inputs.
_TANGLE, _TANGLE_PER_BLOCK, _BUSY = 24, 2, 3
_AIMS = (150, 100, 70, 48, 34, 24)  # widths in cells
_FRAME_ROOM = 8  # cells, for the wires outside a frame


class Detail(NamedTuple):
    """Whether to write the names of blocks and ports, and the sizes of signals with the periods of clocks."""

    names: bool = True
    sizes: bool = True


def draw(level: Diagram, selection: Selection, detail: Detail, width: int | None, insist: bool) -> Drawing:
    """Return the drawing of an uncompiled diagram, laid out for `width` cells.

    If that comes out wider, `insist` tries narrower layouts, and returns the first that fits or else the narrowest.
    """
    shapes = known_shapes(level) if detail.sizes else {}
    top = _Level(level, selection, detail, shapes, "")
    drawing = top.drawing(width)
    if width is None or drawing.width <= width or not insist:
        return drawing
    # The same aims for every width, so that the narrowest drawing is found again when the user asks for its width.
    drawings = []
    for aim in [aim for aim in _AIMS if aim < width] or _AIMS[-1:]:
        drawings.append(top.drawing(aim))
        if drawings[-1].width <= width:
            break
    return min(drawings, key=lambda each: each.width)


class _Level:
    """One level of a diagram, as numbered contents and links. In a frame, each port is a terminal of its own."""

    def __init__(
        self, diagram: Diagram, selection: Selection, detail: Detail, shapes: Shapes, prefix: str
    ) -> None:
        self.selection, self.detail, self.shapes, self.prefix = selection, detail, shapes, prefix
        blocks, wires, self.signals, cut_off = abridged(diagram, selection)
        self.wires = sorted(wires, key=lambda wire: wire[1][1])
        self.tagged, self.is_triggered = self._tagged(blocks), _has_trigger(diagram.blocklist)
        # A node is a block with None, or one port of a framed INPORT or OUTPORT.
        self.nodes: list[tuple[Block, int | None]] = []
        for block in blocks:
            if prefix and block.type in _PORT_BLOCKS:
                self.nodes += [(block, port) for port in range(block.nin + block.nout)]
            else:
                self.nodes.append((block, None))
        self.arrivals: list[list[int]] = [[] for _ in self.nodes]
        self.links = [self._link(start, end) for start, end in self.wires if (start, end) not in self.tagged]
        flagged = {end for _, end in self.tagged} | cut_off
        for (block, port), arrivals in zip(self.nodes, self.arrivals, strict=True):
            inputs = range(block.nin) if port is None else [port] * bool(block.nin)
            arrivals += [index for index in inputs if index not in arrivals and (block, index) not in flagged]
        self._sort_arrivals()
        plants = {block for block in blocks if any(each in selection.plant for each in blocks_in(block))}
        self.hints = Hints(
            [node for node, (block, _) in enumerate(self.nodes) if block in plants],
            [node for node, (block, _) in enumerate(self.nodes) if block.type == "inport"],
            [node for node, (block, _) in enumerate(self.nodes) if block.type == "outport"],
            [node for node, (block, _) in enumerate(self.nodes) if block.nstates],
            [node for node, (block, _) in enumerate(self.nodes) if isinstance(block, Folded)],
        )

    def drawing(self, width: int | None) -> Drawing:
        if not self.nodes:
            return Drawing([], [])
        sizes = ON_SCREEN if width is None else IN_PRINT
        contents = [self._content(node, sizes) for node in range(len(self.nodes))]
        shapes = [
            self._frame(node, content, width) if content.kind == "frame" else shape_of(content)
            for node, content in enumerate(contents)
        ]
        upside_down = {
            node: shape_of(content._replace(outputs=dict(reversed(content.outputs.items()))))
            for node, content in enumerate(contents)
            if len(content.outputs) > 1
            and content.kind != "frame"
            and not any(output.port for output in content.outputs.values())
        }
        if (drawing := lay_out(shapes, self.links, self.hints, upside_down, width)) is not None:
            return drawing
        shapes = [
            shape if content.kind == "frame" else shape_of(content._replace(ordered=True))
            for shape, content in zip(shapes, contents, strict=True)
        ]
        return lay_out_on_tracks(shapes, self.links, self.hints)

    def node_of(self, port: PortOf) -> int:
        return self.nodes.index(port if port in self.nodes else (port[0], None))

    def _tagged(self, blocks: list[Block]) -> list[tuple[PortOf, PortOf]]:
        """Return the wires that give way to tags: in a tangled level, those of busy signals with names of their own.

        Each block keeps its wires from the feeder that was added most lately before it, which is the main flow.
        """
        if len(self.wires) < max(_TANGLE, _TANGLE_PER_BLOCK * len(blocks)):
            return []
        readers = Counter(start for start, _ in self.wires)
        names = Counter(self.signals.values())
        gaps = [
            (blocks.index(end[0]) - blocks.index(start[0]) - 1) % len(blocks) for start, end in self.wires
        ]
        nearest = {
            end[0]: gap for gap, (_, end) in sorted(zip(gaps, self.wires, strict=True), key=lambda p: -p[0])
        }
        return [
            (start, end)
            for gap, (start, end) in zip(gaps, self.wires, strict=True)
            if readers[start] >= _BUSY
            and names[self.signals.get(start, "")] == 1
            and gap > nearest[end[0]]
            and start[0].type != "inport"
            and self._kind(end[0], [], []) in ("box", "subsystem")
        ]

    def _tag(self, start: PortOf, end: PortOf, sizes: TextSizes) -> tuple[str, Tag]:
        signal, port = self.signals[start], self._port_name(end, "input")
        tag = Tag(
            port_lettering(signal, sizes), f"{self.prefix}{start[0].name}", start[1], self._label(start, end)
        )
        return "" if port == signal else port, tag

    def _port_name(self, port: PortOf, side: str) -> str:
        return port_name(port, side) if self.detail.names and not isinstance(port[0], Folded) else ""

    def _label(self, start: PortOf, end: PortOf) -> str:
        return " → ".join(f"{self.prefix}{block.name}[{port}]" for block, port in (start, end))

    def _link(self, start: PortOf, end: PortOf) -> Link:
        target = self.node_of(end)
        self.arrivals[target].append(end[1])
        return Link(
            self.node_of(start), start[1], target, len(self.arrivals[target]) - 1, self._label(start, end)
        )

    def _sort_arrivals(self) -> None:
        """Put the unwired inputs in their places among the wired ones."""
        for position, link in enumerate(self.links):
            ports = self.arrivals[link.target]
            rank = sorted(range(len(ports)), key=ports.__getitem__).index(link.arrival)
            self.links[position] = link._replace(arrival=rank)
        for ports in self.arrivals:
            ports.sort()

    def _content(self, node: int, sizes: TextSizes) -> Content:
        (block, terminal), arrivals = self.nodes[node], self.arrivals[node]
        name = f"{self.prefix}{block.name}"
        wired = sorted({start[1] for start, _ in self.wires if start[0] is block})
        if terminal is not None:
            signal = self.signals.get((block, terminal), "")
            outputs = (
                {terminal: Output("", signal, self._size(block, terminal))} if block.type == "inport" else {}
            )
            return Content(
                f"{name}[{terminal}]", "terminal", None, "", [""] * len(arrivals), outputs, sizes=sizes
            )
        kind = self._kind(block, arrivals, wired)
        if isinstance(block, Folded) or not any(map(str.isdecimal, adapter.port_names(block, "output"))):
            # Named outputs may come in any order. Those that branch go lowest, nearest to the side chains.
            wired.sort(key=lambda port: sum(link[:2] == (node, port) for link in self.links))
        outputs = {}
        for port in wired or range(block.nout):  # spare outputs would only clutter the picture
            own, signal = self._port_name((block, port), "output"), self.signals.get((block, port), "")
            size = self._size(block, port) if wired else ""
            has_wire = any(link[:2] == (node, port) for link in self.links)
            outputs[port] = Output(own if block.nout > 1 and own.isdecimal() else "", signal, size, has_wire)
        body = formula_of(block)
        is_named = not adapter.has_default_name(block) and not _OPERATOR_NAME.fullmatch(str(block.name))
        tags = [self._tag(start, end, sizes) for start, end in self.tagged if end[0] is block]
        inputs = [
            self._port_name((block, port), "input") if len(arrivals) + len(tags) > 1 else ""
            for port in arrivals
        ]
        if isinstance(block, bdsim.blocks.Sum) and kind == "circle":
            body, inputs = r"$\Sigma$", [block.signs[port] for port in arrivals]
        elif isinstance(block, bdsim.blocks.Prod) and kind == "circle":
            body, inputs = r"$\times$", [r"\div" if block.ops[port] == "/" else "" for port in arrivals]
        caption = str(block.name_tex) if is_named or kind == "frame" else "" if body else block.type
        if isinstance(block, Folded) or (body and kind != "frame" and not self.detail.names):
            caption = ""
        # Ports that have only numbers are easier to find in order.
        is_ordered = block.type == "mux" or (len(inputs) > 3 and all(map(str.isdecimal, inputs)))
        period = _periods(block) if self.detail.sizes and not self.is_triggered else ""
        return Content(name, kind, body, caption, inputs, outputs, is_ordered, period, tags, sizes)

    def _size(self, block: Block, port: int) -> str:
        carried = block.carried[port] if isinstance(block, Folded) else [(block, port)]
        shape = self.shapes.get(carried[0], ()) if len(carried) == 1 else ()
        return "×".join(map(str, shape)) if math.prod(shape) > 1 else ""

    def _kind(self, block: Block, arrivals: list[int], outputs: list[int]) -> str:
        # An input driven twice, or a port that does not exist, needs the room of a plain box.
        if _is_sound(block, arrivals, outputs):
            if isinstance(block, bdsim.blocks.Sum | bdsim.blocks.Prod):
                return "circle"
            is_gain = isinstance(block, bdsim.blocks.Gain) or getattr(block, "is_gain", False)
            if is_gain and block.nin == block.nout == 1:
                return "triangle"
            if block in self.selection.opened and _has_sound_ports(block):
                return "frame"
        if isinstance(block, SubsystemBlock | Folded):
            return "subsystem"
        return "port" if block.type in _PORT_BLOCKS else "box"

    def _frame(self, node: int, content: Content, width: int | None) -> Shape:
        block: Any = self.nodes[node][0]
        inner = _Level(block.subsystem, self.selection, self.detail, self.shapes, f"{content.name}/")
        inlets = [inner.node_of((block.inport, port)) for port in self.arrivals[node]]
        outlets = {port: inner.node_of((block.outport, port)) for port in content.outputs}
        inner.is_triggered |= self.is_triggered
        return frame_around(inner.drawing(width and max(1, width - _FRAME_ROOM)), content, inlets, outlets)


def _periods(block: Block) -> str:
    """Return the period of a block's clock, or those of the clocks in a subsystem. A trigger overrules them."""
    periods = sorted(set(_clock_periods(block)))
    return f"T = {', '.join(f'{period:.4g}' for period in periods)} s" if periods else ""


def _clock_periods(block: Block) -> Iterator[float]:
    if isinstance(block, Folded | SubsystemBlock):
        members = block.members if isinstance(block, Folded) else block.subsystem.blocklist
        for member in () if _has_trigger(members) else members:
            yield from _clock_periods(member)
    elif clock := adapter.clock_of(block):
        yield clock.T


def _has_trigger(blocks: Iterable[Block]) -> bool:
    return any(isinstance(block, Trigger) for block in blocks)


def _is_sound(block: Block, inputs: list[int], outputs: list[int]) -> bool:
    return (
        len(set(inputs)) == len(inputs)
        and set(inputs) <= set(range(block.nin))
        and all(0 <= port < block.nout for port in outputs)
    )


def _has_sound_ports(subsystem: Any) -> bool:
    wires = adapter.links(subsystem.subsystem)
    return all(
        _is_sound(
            block,
            [end[1] for _, end in wires if end[0] is block],
            [start[1] for start, _ in wires if start[0] is block],
        )
        for block in (subsystem.inport, subsystem.outport)
    )
