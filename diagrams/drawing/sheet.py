"""A drawing on its sheet, and the arrows to put there: what matplotlib and TikZ both start from."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from .layout.geometry import TAG_LEAD, Drawing, Mark, Point, Shape, Slot, Tag
from .layout.lettering import CELL, plain
from .layout.shapes import IN_PRINT, ON_SCREEN

INK, GREY, ACCENT, ACCENT_FILL = "#000000", "#555555", "#c2410c", "#ffedd5"
FRAME_FILL, TAG_FILL, SHADOW = "#f6f7f9", "#e8edf3", "#b8bcc4"
SHADES = {"deployed": "#c9dcf2", "partly deployed": "#e9f0f9"}

SMALLEST_TEXT = 6.0  # points
_LEAST_SCALE = SMALLEST_TEXT / IN_PRINT.small
_MOST_SCALE = 0.8  # which sets formulas in 10 points, like the text around them
_MARGIN, _PRINT_MARGIN, _TITLE_SIZE, _TITLE_ROOM, _KEY_ROOM = 1.0, 0.7, 13.0, 2.5, 2.0
_STUB, _LONG_WIRE = 1.6, 35


class Sheet(NamedTuple):
    """A drawing with what stands around it.

    highlight  the names of the blocks to colour
    shades     by the name of a block, its key in `SHADES`
    marks      the title, and the words of the key to the shades. A swatch stands to the left of each of those
    extent     left, bottom, right and top, in cells
    scale      the factor on every length and font size
    """

    drawing: Drawing
    highlight: Collection[str]
    shades: Mapping[str, str]
    marks: list[Mark]
    extent: tuple[float, float, float, float]
    scale: float

    @property
    def is_for_print(self) -> bool:
        """Whether it was laid out for a width."""
        return self.scale < 1

    @property
    def inches(self) -> tuple[float, float]:
        left, bottom, right, top = self.extent
        return (right - left) * CELL * self.scale / 72, (top - bottom) * CELL * self.scale / 72


def cells_in(width: float) -> int:
    """Return how wide a drawing may be, for its smallest text to be legible in this many inches."""
    return math.floor(width * 72 / (CELL * _LEAST_SCALE) - 2 * _PRINT_MARGIN + 1e-9)


def inches_for(drawing: Drawing) -> float:
    """Return the least width on the page at which a drawing's smallest text is legible."""
    return (drawing.width + 2 * _PRINT_MARGIN) * CELL * _LEAST_SCALE / 72


def sheet_of(
    drawing: Drawing,
    highlight: Collection[str],
    shades: Mapping[str, str],
    title: str | None,
    width: float | None,
) -> Sheet:
    """Add the title and the key, and scale it all to `width` inches, or say what width it needs."""
    margin, small = (_MARGIN, ON_SCREEN.name) if width is None else (_PRINT_MARGIN, IN_PRINT.small)
    left, bottom, right, top = map(float, drawing.bounds)
    middle, reach, marks = (left + right) / 2, (right - left) / 2, []
    bottom, top = bottom - margin, top + margin
    if title:
        heading = plain(title, _TITLE_SIZE)
        marks.append(Mark(heading, middle, top + _TITLE_ROOM / 2 - 0.3, "title"))
        reach, top = max(reach, heading.width / 2), top + _TITLE_ROOM
    for word in (word for word in SHADES if word in shades.values()):
        key, bottom = plain(word, small), bottom - _KEY_ROOM
        marks.append(Mark(key, left + 2.6 + key.width / 2, bottom + _KEY_ROOM / 2, "key"))
        reach = max(reach, left + 2.6 + key.width - middle)
    reach, scale = reach + margin, 1.0
    if width is not None:
        scale = min(_MOST_SCALE, width * 72 / (2 * reach * CELL))
        if scale < _LEAST_SCALE - 1e-9:
            needed = math.ceil(10 * width * _LEAST_SCALE / scale - 1e-9) / 10
            is_title = bool(title) and marks[0].lettering.width > drawing.width
            remedy = (
                "shorten the title" if is_title else "show less with names=False, sizes=False, hide= or fold="
            )
            raise ValueError(
                f"width={width:g} is too narrow: with no text under {SMALLEST_TEXT:g} pt, this drawing needs "
                f"width={needed:g}; pass that, or {remedy}"
            )
        reach = width * 72 / (2 * scale * CELL)
    return Sheet(drawing, highlight, shades, marks, (middle - reach, bottom, middle + reach, top), scale)


def swatch_of(key: Mark) -> tuple[float, float, float, float]:
    """Return the left, bottom, width and height of the swatch before a word of the key."""
    return key.x - key.lettering.width / 2 - 2.1, key.y - 0.5, 1.6, 1.0


class Arrow(NamedTuple):
    """A line through `bends` that ends at a slot.

    label           such as "plant[0] → washout[0]"
    source, target  the blocks at its ends, where there are any
    is_branch       True if it starts at a dot on another wire
    name            its signal's name, written again at the end of a long way
    """

    label: str
    bends: Sequence[tuple[float, float]]
    slot: Slot
    source: Shape | None
    target: Shape | None
    is_branch: bool = False
    name: Mark | None = None

    @property
    def tip(self) -> tuple[float, float]:
        return self.slot.x + self.slot.inset * self.slot.dx, self.slot.y + self.slot.inset * self.slot.dy

    @property
    def has_head(self) -> bool:
        """A wire goes on beyond the wall of a frame, so it gets its arrowhead where it ends."""
        return self.target is None or self.target.kind != "terminal"


def arrows(drawing: Drawing) -> Iterator[Arrow]:
    """Yield the wires of one level, the arrows of its tags, and a short arrow for each loose end."""
    for index, shape in enumerate(drawing.shapes):
        if shape.kind != "terminal":
            yield from _loose_ends(drawing, index)
        for tag in shape.tags:
            yield Arrow(tag.label, flag_of(shape, tag)[0][:1], shape.slot_of(tag), None, shape)
    drawn: dict[tuple[int, int], set[Point]] = {}
    for link, points, slot in drawing.wires:
        source, target = drawing.shapes[link.source], drawing.shapes[link.target]
        shared = drawn.setdefault(link[:2], set())
        branch = max((i for i, point in enumerate(points) if point in shared), default=0)
        name, again = source.outlets[link.port].name, None
        is_plain = len(target.arrivals) == 1 and target.kind in ("box", "subsystem", "triangle")
        if name and name.width < 1.3 and name.height < 1.5 and is_plain and len(points) > _LONG_WIRE:
            again = Mark(name, slot.x - slot.dx, slot.y + 0.45 + name.height / 2, "signal")
        yield Arrow(link.label, corners(points[branch:])[:-1], slot, source, target, bool(shared), again)
        shared.update(points)


def _loose_ends(drawing: Drawing, index: int) -> Iterator[Arrow]:
    shape, label = drawing.shapes[index], f"loose {drawing.shapes[index].name}"
    taken = {link.arrival: slot for link, _, slot in drawing.wires if link.target == index}
    for arrival, slots in enumerate(shape.arrivals):
        if arrival not in taken:
            slot = taken[arrival] = next(s for s in slots if not any(map(s.crowds, taken.values())))
            yield Arrow(label, [(slot.x - _STUB * slot.dx, slot.y - _STUB * slot.dy)], slot, None, shape)
    for x, y, length, _ in drawing.spare_outlets(index).values():
        yield Arrow(
            label, [(x, y)], Slot(x + shape.facing * length, y, shape.facing, 0, inset=-0.4), shape, None
        )


def flag_of(shape: Shape, tag: Tag) -> tuple[list[tuple[float, float]], Mark]:
    """Return the corners of a tag's flag, from its tip, and the name in it."""
    slot, half = shape.slot_of(tag), 0.45 if tag.name.size < IN_PRINT.small else 0.75
    tip, shoulder, tail = (slot.x - slot.dx * gap for gap in (TAG_LEAD, TAG_LEAD + 0.45, tag.reach))
    top, bottom = slot.y + half, slot.y - half
    flag = [(tip, slot.y), (shoulder, top), (tail, top), (tail, bottom), (shoulder, bottom)]
    return flag, Mark(tag.name, (shoulder + tail) / 2, slot.y, "tag")


def corners(points: Sequence[Point]) -> list[Point]:
    """Return the ends of a wire and its bends."""
    triples = zip(points, itertools.islice(points, 1, None), points[2:], strict=False)
    return [points[0], *(b for a, b, c in triples if a[0] != c[0] and a[1] != c[1]), points[-1]]


def is_small_print(mark: Mark, shape: Shape | None) -> bool:
    """Say whether lettering is of the kind that is set in grey: all but what is in a block, and signals."""
    is_caption = mark.role == "name" and shape is not None and not shape.box.bottom < mark.y < shape.box.top
    return is_caption or mark.role in ("port", "size", "period", "key")
