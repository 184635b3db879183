"""Putting a drawing on a matplotlib figure.

Each artist's label says what it stands for, as in "block plant" or "wire plant[0] → washout[0]".
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyBboxPatch, Patch, PathPatch, Polygon, Rectangle
from matplotlib.path import Path
from matplotlib.text import Text

from .layout.geometry import SIZE_DROP, TAG_LEAD, Drawing, Mark, Point, Shape, Slot, Tag
from .layout.lettering import CELL, fonts_for, plain

INK, GREY, ACCENT, ACCENT_FILL, FRAME_FILL = "#000000", "#555555", "#c2410c", "#ffedd5", "#f6f7f9"
_ARROW_LENGTH, _ARROW_HALF_WIDTH, _DOT_RADIUS, _STUB = 0.75, 0.27, 0.23, 1.6
TAG_FILL = "#e8edf3"
_MARGIN, _TITLE_SIZE, _TITLE_ROOM = 1, 13.0, 2.5
_LONG_WIRE = 35
_FRAMES, _WIRES, _BLOCKS, _LETTERING = range(4)


def paint(figure: Figure, drawing: Drawing, highlight: Collection[str], title: str | None) -> None:
    """Size a figure to a drawing and fill it."""
    left, bottom, right, top = map(float, drawing.bounds.grown(_MARGIN))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    if title:
        heading, middle = plain(title, _TITLE_SIZE), (left + right) / 2
        _write(axes, Mark(heading, middle, top + _TITLE_ROOM / 2 - 0.3, "title"))
        reach = max(right - middle, heading.width / 2 + _MARGIN)
        left, right, top = middle - reach, middle + reach, top + _TITLE_ROOM
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    figure.set_size_inches((right - left) * CELL / 72, (top - bottom) * CELL / 72)
    _paint_level(axes, drawing, highlight)


def _paint_level(axes: Axes, drawing: Drawing, highlight: Collection[str]) -> None:
    for index, shape in enumerate(drawing.shapes):
        if shape.kind != "terminal":
            _paint_block(axes, shape, shape.name in highlight)
            _paint_loose_ends(axes, drawing, index)
        for tag in shape.tags:
            _paint_tag(axes, tag, shape.slot_of(tag))
        for mark in shape.marks:
            _write(axes, mark, ACCENT if shape.name in highlight and mark.role == "name" else None)
            if mark.role == "size":
                xs, ys = np.add([(-0.17, -0.27), (0.17, 0.27)], (mark.x, mark.y + SIZE_DROP)).T
                _add(axes, Line2D(xs, ys, color=INK, lw=0.8), f"stroke {shape.name}", _WIRES)
        if shape.inside is not None:
            _paint_level(axes, shape.inside, highlight)
    drawn: dict[tuple[int, int], set[Point]] = {}
    for link, points, slot in drawing.wires:
        shared = drawn.setdefault(link[:2], set())
        branch = max((i for i, point in enumerate(points) if point in shared), default=0)
        if shared:
            _add(axes, Circle(points[branch], _DOT_RADIUS, color=INK, lw=0), f"dot {link.label}", _WIRES)
        shared.update(points)
        # The wire goes on beyond the wall of a frame, so it gets its arrowhead where it ends.
        target = drawing.shapes[link.target]
        _paint_wire(axes, corners(points[branch:])[:-1], slot, link.label, target.kind != "terminal")
        # After a long way, name the signal again, if that fits over the last straight.
        name = drawing.shapes[link.source].outlets[link.port].name
        is_plain = len(target.arrivals) == 1 and target.kind in ("box", "subsystem", "triangle")
        if name and name.width < 1.3 and is_plain and len(points) > _LONG_WIRE:
            _write(axes, Mark(name, slot.x - slot.dx, slot.y + 0.45 + name.height / 2, "signal"))


def _paint_block(axes: Axes, shape: Shape, is_highlighted: bool) -> None:
    left, bottom, right, top = shape.box
    width, height = right - left, top - bottom
    style: dict[str, Any] = {"facecolor": "white", "edgecolor": INK, "lw": 1.2, "joinstyle": "miter"}
    if shape.kind == "frame":
        style |= {"facecolor": FRAME_FILL, "edgecolor": GREY, "lw": 0.9, "linestyle": (0, (5, 3))}
    if is_highlighted:
        style |= {"facecolor": ACCENT_FILL, "edgecolor": ACCENT, "lw": 1.8}
    outline: Patch
    if shape.kind == "circle":
        outline = Circle((left + width / 2, bottom + height / 2), width / 2, **style)
    elif shape.kind == "triangle":
        base, tip = (left, right)[:: shape.facing]
        outline = Polygon([(base, bottom), (base, top), (tip, bottom + height / 2)], **style)
    elif shape.kind == "port":
        outline = FancyBboxPatch((left, bottom), width, height, "round,pad=0,rounding_size=0.9", **style)
    else:
        outline = Rectangle((left, bottom), width, height, **style)
    if shape.kind == "frame":
        _add(axes, outline, f"frame {shape.name}", _FRAMES)
        return
    if shape.kind == "subsystem":  # a shadow, for the blocks that lie behind it
        shadow = Rectangle((left + 0.25, bottom - 0.25), width, height, color="#b8bcc4", lw=0)
        _add(axes, shadow, f"shadow {shape.name}", _FRAMES)
    _add(axes, outline, f"block {shape.name}", _BLOCKS)


def _paint_tag(axes: Axes, tag: Tag, slot: Slot) -> None:
    tip, shoulder, tail = (slot.x - slot.dx * gap for gap in (TAG_LEAD, TAG_LEAD + 0.45, tag.reach))
    top, bottom = slot.y + 0.45, slot.y - 0.45
    flag = [(tip, slot.y), (shoulder, top), (tail, top), (tail, bottom), (shoulder, bottom)]
    _add(axes, Polygon(flag, facecolor=TAG_FILL, edgecolor=GREY, lw=0.5), f"flag {tag.label}", _BLOCKS)
    _write(axes, Mark(tag.name, (shoulder + tail) / 2, slot.y, "tag"))
    _paint_wire(axes, [(tip, slot.y)], slot, tag.label)


def _paint_loose_ends(axes: Axes, drawing: Drawing, index: int) -> None:
    """Give a short arrow to each input and each outlet that has no wire."""
    shape, label = drawing.shapes[index], f"loose {drawing.shapes[index].name}"
    taken = {link.arrival: slot for link, _, slot in drawing.wires if link.target == index}
    for arrival, slots in enumerate(shape.arrivals):
        if arrival not in taken:
            slot = taken[arrival] = next(s for s in slots if not any(map(s.crowds, taken.values())))
            _paint_wire(axes, [(slot.x - _STUB * slot.dx, slot.y - _STUB * slot.dy)], slot, label)
    for x, y, length, _ in drawing.spare_outlets(index).values():
        end = Slot(x + shape.facing * length, y, shape.facing, 0, inset=-0.4)
        _paint_wire(axes, [(x, y)], end, label)


def _paint_wire(
    axes: Axes, bends: Sequence[tuple[float, float]], slot: Slot, label: str, has_head: bool = True
) -> None:
    dx, dy = slot.dx, slot.dy
    x, y = slot.x + slot.inset * dx, slot.y + slot.inset * dy
    if has_head:
        back_x, back_y = x - _ARROW_LENGTH * dx, y - _ARROW_LENGTH * dy
        barbs = [(back_x + side * dy, back_y + side * dx) for side in (_ARROW_HALF_WIDTH, -_ARROW_HALF_WIDTH)]
        _add(axes, Polygon([(x, y), *barbs], color=INK, lw=0), f"arrow {label}", _WIRES)
        x, y = (x + back_x) / 2, (y + back_y) / 2  # a line up to the tip would blunt it
    xs, ys = zip(*bends, (x, y), strict=True)
    line = Line2D(xs, ys, color=INK, lw=1.0, solid_joinstyle="miter", solid_capstyle="butt")
    _add(axes, line, f"wire {label}", _WIRES)
    if slot.mark and slot.mark.lettering.text:
        _write(axes, slot.mark)


def corners(points: Sequence[Point]) -> list[Point]:
    """Return the ends of a wire and its bends."""
    triples = zip(points, itertools.islice(points, 1, None), points[2:], strict=False)
    return [points[0], *(b for a, b, c in triples if a[0] != c[0] and a[1] != c[1]), points[-1]]


def _write(axes: Axes, mark: Mark, colour: str | None = None) -> None:
    lettering = mark.lettering
    is_small = mark.role in ("port", "size", "period") or (mark.role == "name" and lettering.size < 10)
    colour = colour or (GREY if is_small else INK)
    artist: PathPatch | Text
    if lettering.outline is not None:  # outlines, because a viewer of the SVG will not have the maths fonts
        points = np.add(lettering.outline.vertices, (mark.x, mark.y)).round(3)  # for a smaller SVG
        outline = Path(points, lettering.outline.codes)
        artist = PathPatch(outline, facecolor=colour, lw=0, snap=False)
    else:
        baseline = mark.y - 0.28 * lettering.height
        families = [*fonts_for(lettering.text)[0], "sans-serif"]
        artist = Text(mark.x, baseline, lettering.text, color=colour, size=lettering.size, family=families)
        artist.set(horizontalalignment="center", parse_math=False, usetex=False)
    _add(axes, artist, f"{mark.role} {lettering.text}", _LETTERING)


def _add(axes: Axes, artist: Any, label: str, zorder: int) -> None:
    artist.set_label(label)
    artist.set_zorder(zorder)
    artist.set_clip_on(False)
    axes.add_artist(artist)
