"""What a drawing is made of. Coordinates are in grid cells, with y upwards."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

from .lettering import Lettering

Point = tuple[int, int]

LEAD = 2
"""Cells that a wire runs straight before its arrowhead. Passing wires keep as far from a block."""

TAG_LEAD = 1.2
"""The length of the arrow from a tag to its block."""

SIZE_DROP = 0.8
"""How far below its wire a signal's size stands, under the stroke that marks it."""


class Box(NamedTuple):
    """A rectangle of grid points, edges included."""

    left: int
    bottom: int
    right: int
    top: int

    @property
    def width(self) -> int:
        return self.right - self.left

    def grown(self, margin: int) -> Box:
        return Box(self.left - margin, self.bottom - margin, self.right + margin, self.top + margin)

    def moved(self, x: int, y: int, facing: int = 1) -> Box:
        left, right = sorted((x + facing * self.left, x + facing * self.right))
        return Box(left, y + self.bottom, right, y + self.top)


def hull(boxes: Iterable[Box]) -> Box:
    """Return the smallest box around some boxes."""
    lefts, bottoms, rights, tops = zip(*boxes, strict=True)
    return Box(min(lefts), min(bottoms), max(rights), max(tops))


class Mark(NamedTuple):
    """Lettering centred on a point: a "formula", "name", "signal", "size", "period", "port" or "sign"."""

    lettering: Lettering
    x: float
    y: float
    role: str

    def moved(self, x: int, y: int, facing: int = 1) -> Mark:
        return Mark(self.lettering, x + facing * self.x, y + self.y, self.role)


class Slot(NamedTuple):
    """A place where a wire may end, travelling along (dx, dy). On a big circle it runs on for `inset`."""

    x: int
    y: int
    dx: int
    dy: int
    mark: Mark | None = None
    penalty: float = 0.0
    inset: float = 0.0

    @property
    def approach(self) -> Point:
        return self.x - LEAD * self.dx, self.y - LEAD * self.dy

    def moved(self, x: int, y: int, facing: int = 1) -> Slot:
        mark = self.mark and self.mark.moved(x, y, facing)
        return Slot(x + facing * self.x, y + self.y, facing * self.dx, self.dy, mark, *self[5:])

    def crowds(self, other: Slot) -> bool:
        """Say whether two slots of one block are too close for both arrows and their port names."""
        if (self.dx, self.dy) != (other.dx, other.dy):
            return False
        if self.dx:
            return self.y == other.y
        widths = sum(slot.mark.lettering.width for slot in (self, other) if slot.mark)
        return abs(self.x - other.x) < max(2, widths / 2 + 0.5)


class Outlet(NamedTuple):
    """Where a signal leaves a block, and how far it runs straight, under its name."""

    x: int
    y: int
    length: int
    name: Lettering | None


class Link(NamedTuple):
    """A wire to be drawn, from an output port of one shape to an arrival of another, all by number."""

    source: int
    port: int
    target: int
    arrival: int
    label: str


class Tag(NamedTuple):
    """A flag with a signal's name that stands before an input in place of its wire, as Simulink's From does.

    source, port  the full name of the block that gives the signal, and its output
    label         that of the wire
    height        above the bottom of its block
    """

    name: Lettering
    source: str
    port: int
    label: str
    height: int = 0

    @property
    def reach(self) -> float:
        """How far the flag's tail is from its block."""
        return TAG_LEAD + self.name.width + 0.9


@dataclasses.dataclass(frozen=True)
class Shape:
    """A block as drawn.

    kind      "box", "subsystem", "port", "circle", "triangle", "frame", or "terminal": a port in a frame's wall
    arrivals  for each wire that comes in, and each unwired input, the slots that it may choose from
    outlets   by output port
    keep_out  where no passing wire may go
    facing    1 if signals flow through it to the right, -1 if to the left
    inside    the drawing in a frame
    tags      of the inputs that get no wire
    """

    name: str
    kind: str
    box: Box
    marks: tuple[Mark, ...]
    arrivals: tuple[tuple[Slot, ...], ...]
    outlets: dict[int, Outlet]
    keep_out: tuple[Box, ...]
    facing: int = 1
    inside: Drawing | None = None
    tags: tuple[Tag, ...] = ()

    @property
    def footprint(self) -> Box:
        return hull(self.keep_out)

    def moved(self, x: int, y: int, facing: int = 1) -> Shape:
        """Return the shape mirrored if `facing` is -1, and then shifted."""
        return Shape(
            self.name,
            self.kind,
            self.box.moved(x, y, facing),
            tuple(mark.moved(x, y, facing) for mark in self.marks),
            tuple(tuple(slot.moved(x, y, facing) for slot in slots) for slots in self.arrivals),
            {port: at._replace(x=x + facing * at.x, y=y + at.y) for port, at in self.outlets.items()},
            tuple(box.moved(x, y, facing) for box in self.keep_out),
            self.facing * facing,
            self.inside and self.inside.moved(x, y),
            self.tags,
        )

    def slot_of(self, tag: Tag) -> Slot:
        """Return where the arrow of a tag ends."""
        front = self.box.left if self.facing > 0 else self.box.right
        return Slot(front, self.box.bottom + tag.height, self.facing, 0)


class Wire(NamedTuple):
    """Every grid point from an outlet to a slot. Wires of one signal share their points until they branch."""

    link: Link
    points: tuple[Point, ...]
    slot: Slot


class Drawing(NamedTuple):
    """One level of a diagram, laid out."""

    shapes: list[Shape]
    wires: list[Wire]

    @property
    def bounds(self) -> Box:
        boxes = [shape.footprint for shape in self.shapes]
        for wire in self.wires:
            xs, ys = zip(*wire.points, strict=True)
            boxes.append(Box(min(xs), min(ys), max(xs), max(ys)))
        return hull(boxes or [Box(0, 0, 0, 0)])

    @property
    def width(self) -> int:
        return self.bounds.width

    def spare_outlets(self, index: int) -> dict[int, Outlet]:
        """Return the outlets of a shape that no wire leaves."""
        wired = {wire.link.port for wire in self.wires if wire.link.source == index}
        return {port: outlet for port, outlet in self.shapes[index].outlets.items() if port not in wired}

    def moved(self, x: int, y: int) -> Drawing:
        wires = [
            Wire(link, tuple((a + x, b + y) for a, b in points), slot.moved(x, y))
            for link, points, slot in self.wires
        ]
        return Drawing([shape.moved(x, y) for shape in self.shapes], wires)


def walk(*corners: Point) -> list[Point]:
    """Return every grid point along a line of horizontal and vertical runs."""
    points = [corners[0]]
    for end in corners[1:]:
        while points[-1] != end:
            x, y = points[-1]
            points.append((x + (end[0] > x) - (end[0] < x), y + (end[1] > y) - (end[1] < y)))
    return points
