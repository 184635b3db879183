"""Putting a drawing on a matplotlib figure.

Each artist's label says what it stands for, as in "block plant" or "wire plant[0] → washout[0]".
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyBboxPatch, Patch, PathPatch, Polygon, Rectangle
from matplotlib.path import Path
from matplotlib.text import Text

from .layout.geometry import SIZE_DROP, Drawing, Mark, Shape
from .layout.lettering import fonts_for
from .sheet import (
    ACCENT,
    ACCENT_FILL,
    FRAME_FILL,
    GREY,
    INK,
    SHADES,
    SHADOW,
    TAG_FILL,
    Arrow,
    Sheet,
    arrows,
    flag_of,
    is_small_print,
    swatch_of,
)

_ARROW_LENGTH, _ARROW_HALF_WIDTH, _DOT_RADIUS = 0.75, 0.27, 0.23
_FRAMES, _WIRES, _BLOCKS, _LETTERING = range(4)


def paint(figure: Figure, sheet: Sheet) -> None:
    """Size a figure to a sheet and fill it."""
    figure.set_size_inches(sheet.inches)
    painter = _Painter(figure, sheet)
    for mark in sheet.marks:
        painter.write(mark)
        if mark.role == "key":
            left, bottom, *size = swatch_of(mark)
            swatch = Rectangle(
                (left, bottom), *size, facecolor=SHADES[mark.lettering.text], edgecolor=INK, lw=0.6
            )
            painter.add(swatch, f"swatch {mark.lettering.text}", _BLOCKS)
    painter.level(sheet.drawing)


class _Painter:
    def __init__(self, figure: Figure, sheet: Sheet) -> None:
        self.sheet, self.axes = sheet, figure.add_axes((0, 0, 1, 1))
        self.axes.set_axis_off()
        self.axes.set(xlim=sheet.extent[::2], ylim=sheet.extent[1::2], aspect="equal")

    def level(self, drawing: Drawing) -> None:
        for shape in drawing.shapes:
            if shape.kind != "terminal":
                self._block(shape)
            for tag in shape.tags:
                flag, name = flag_of(shape, tag)
                self.add(
                    Polygon(flag, facecolor=TAG_FILL, edgecolor=GREY, lw=0.5), f"flag {tag.label}", _BLOCKS
                )
                self.write(name)
            for mark in shape.marks:
                self.write(mark, shape)
                if mark.role == "size":
                    xs, ys = np.add([(-0.17, -0.27), (0.17, 0.27)], (mark.x, mark.y + SIZE_DROP)).T
                    self.add(Line2D(xs, ys, color=INK, lw=0.8), f"stroke {shape.name}", _WIRES)
            if shape.inside is not None:
                self.level(shape.inside)
        for arrow in arrows(drawing):
            self._arrow(arrow)

    def _block(self, shape: Shape) -> None:
        left, bottom, right, top = shape.box
        width, height = right - left, top - bottom
        style: dict[str, Any] = {"facecolor": "white", "edgecolor": INK, "lw": 1.2, "joinstyle": "miter"}
        if shape.kind == "frame":
            style |= {"facecolor": FRAME_FILL, "edgecolor": GREY, "lw": 0.9, "linestyle": (0, (5, 3))}
        if shape.name in self.sheet.highlight:
            style |= {"facecolor": ACCENT_FILL, "edgecolor": ACCENT, "lw": 1.8}
        if shape.name in self.sheet.shades:
            style["facecolor"] = SHADES[self.sheet.shades[shape.name]]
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
            self.add(outline, f"frame {shape.name}", _FRAMES)
            return
        if shape.kind == "subsystem":  # a shadow, for the blocks that lie behind it
            shadow = Rectangle((left + 0.25, bottom - 0.25), width, height, color=SHADOW, lw=0)
            self.add(shadow, f"shadow {shape.name}", _FRAMES)
        self.add(outline, f"block {shape.name}", _BLOCKS)

    def _arrow(self, arrow: Arrow) -> None:
        (x, y), dx, dy = arrow.tip, arrow.slot.dx, arrow.slot.dy
        if arrow.is_branch:
            self.add(Circle(arrow.bends[0], _DOT_RADIUS, color=INK, lw=0), f"dot {arrow.label}", _WIRES)
        if arrow.has_head:
            back_x, back_y = x - _ARROW_LENGTH * dx, y - _ARROW_LENGTH * dy
            barbs = [
                (back_x + side * dy, back_y + side * dx) for side in (_ARROW_HALF_WIDTH, -_ARROW_HALF_WIDTH)
            ]
            self.add(Polygon([(x, y), *barbs], color=INK, lw=0), f"arrow {arrow.label}", _WIRES)
            x, y = (x + back_x) / 2, (y + back_y) / 2  # a line up to the tip would blunt it
        xs, ys = zip(*arrow.bends, (x, y), strict=True)
        line = Line2D(xs, ys, color=INK, lw=1.0, solid_joinstyle="miter", solid_capstyle="butt")
        self.add(line, f"wire {arrow.label}", _WIRES)
        for mark in (arrow.slot.mark, arrow.name):
            if mark and mark.lettering.text:
                self.write(mark)

    def write(self, mark: Mark, shape: Shape | None = None) -> None:
        lettering, colour = mark.lettering, GREY if is_small_print(mark, shape) else INK
        if shape and shape.name in self.sheet.highlight and mark.role == "name":
            colour = ACCENT
        artist: PathPatch | Text
        if (
            lettering.outline is not None
        ):  # outlines, because a viewer of the SVG will not have the maths fonts
            points = np.add(lettering.outline.vertices, (mark.x, mark.y)).round(3)  # for a smaller SVG
            artist = PathPatch(Path(points, lettering.outline.codes), facecolor=colour, lw=0, snap=False)
        else:
            baseline, size = mark.y - 0.28 * lettering.height, lettering.size * self.sheet.scale
            families = [*fonts_for(lettering.text)[0], "sans-serif"]
            artist = Text(mark.x, baseline, lettering.text, color=colour, size=size, family=families)
            artist.set(horizontalalignment="center", parse_math=False, usetex=False)
        self.add(artist, f"{mark.role} {lettering.text}", _LETTERING)

    def add(self, artist: Any, label: str, zorder: int) -> None:
        if not isinstance(artist, Text):
            artist.set_linewidth(artist.get_linewidth() * self.sheet.scale)
        artist.set_label(label)
        artist.set_zorder(zorder)
        artist.set_clip_on(False)
        self.axes.add_artist(artist)
