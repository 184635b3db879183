"""A drawing as TikZ for a person to edit: named nodes, shared styles, and wires that follow their blocks."""

from __future__ import annotations

import re
import string
from collections.abc import Iterator

from ...blocks.core import arguments
from .layout.geometry import SIZE_DROP, Drawing, Mark, Shape
from .layout.lettering import CELL
from .layout.shapes import IN_PRINT, ON_SCREEN
from .sheet import (
    ACCENT,
    ACCENT_FILL,
    FRAME_FILL,
    GREY,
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
from .tex_text import UNICODE_MACRO, tex_of

_FILE = string.Template(r"""% A block diagram from bdseek. \input it into a paper that loads amsmath, amssymb and tikz,
% or compile it by itself. Move a block by its "at"; its labels and the ends of its wires follow.
\ifdefined\tikzpicture\else
  \documentclass{article}
  \usepackage{amsmath, amssymb, tikz}
  \usepackage[papersize={${width}in,${height}in}, margin=0pt]{geometry}
  \def\endofdiagram{\end{document}}
  \begin{document}\enlargethispage{1in}\noindent
\fi
\begin{tikzpicture}[
  x=${cell}bp, y=${cell}bp, line width=${wire}pt, inner sep=0pt, outer sep=0pt,
  size/.style 2 args={minimum width=#1*${cell}bp, minimum height=#2*${cell}bp},
  formula/.style={align=center, font=\fontsize{$formula}{$formula}\selectfont},
  signal/.style={font=\fontsize{$signal}{$signal}\selectfont},
  word/.style={font=\sffamily\fontsize{$word}{$word}\selectfont, text height=1.6ex, text depth=0.3ex},
  note/.style={word, text=notes},
  title/.style={word, font=\sffamily\fontsize{$formula}{$formula}\selectfont},
  block/.style={draw, fill=white, line width=${outline}pt},
  sum/.style={block, circle},
  port/.style={block, rounded corners=${corner}bp},
  subsystem/.style={block, preaction={fill=shadows, transform canvas={shift={(${shadow}bp,-${shadow}bp)}}}},
  frame/.style={draw=notes, dashed, fill=frames},
  tag/.style={draw=notes, fill=tags, very thin},
  highlight/.style={draw=accents, fill=highlights, line width=${thick}pt},
  deployed/.style={fill=shade},
  partly deployed/.style={fill=light shade},
  wire/.style={-latex},
  dot/.style={circle, fill, minimum size=${dot}bp},
]
$colours
\useasboundingbox $extent;
$body
\end{tikzpicture}%
\csname endofdiagram\endcsname
""")
_COLOURS = {
    "notes": GREY,
    "shadows": SHADOW,
    "frames": FRAME_FILL,
    "tags": TAG_FILL,
    "accents": ACCENT,
    "highlights": ACCENT_FILL,
    "shade": SHADES["deployed"],
    "light shade": SHADES["partly deployed"],
}
_STYLES = {"box": "block", "circle": "sum", "triangle": "block"}
_SIDES = {(1, 0): "east", (-1, 0): "west", (0, 1): "north", (0, -1): "south"}


def tikz_of(sheet: Sheet) -> str:
    """Return a file that a paper can include, and that also compiles by itself."""
    writer, scale, (width, height) = _Writer(sheet), sheet.scale, sheet.inches
    lines = [*writer.blocks(sheet.drawing), "", "% Wires", *writer.wires(sheet.drawing), *writer.margins()]
    body = "\n".join(lines)
    lengths = {"cell": CELL, "wire": 1, "outline": 1.2, "thick": 1.8, "corner": 9, "shadow": 2.5, "dot": 4.6}
    # Whole points, since TeX's own fonts come in no others.
    sizes = IN_PRINT if sheet.is_for_print else ON_SCREEN
    fonts = {"formula": sizes.formula, "signal": sizes.signal, "word": sizes.name}
    colours = [rf"\definecolor{{{name}}}{{HTML}}{{{code[1:].upper()}}}" for name, code in _COLOURS.items()]
    if unknown := "".join(dict.fromkeys(re.findall(r"\\unicode\{(.)\}", body))):
        arguments.warn(
            f"pdfLaTeX cannot set {unknown!r}, and shows their numbers; compile with XeLaTeX or LuaLaTeX and a "
            "font that has them"
        )
    return _FILE.substitute(
        {name: f"{length * scale:.4g}" for name, length in lengths.items()},
        **{name: min(12, round(size * scale - 0.01)) for name, size in fonts.items()},
        width=f"{width:.4g}",
        height=f"{height + 0.02:.4g}",
        colours="\n".join([*colours, *[UNICODE_MACRO] * bool(unknown)]),
        extent=f"{_point(*sheet.extent[:2])} rectangle {_point(sheet.extent[2] - 0.02, sheet.extent[3])}",
        body=body,
    )


class _Writer:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.nodes: dict[int, str] = {}  # by the id of a shape

    def blocks(self, drawing: Drawing) -> Iterator[str]:
        for shape in drawing.shapes:
            node, (x, y) = self._new_node(shape), _centre(shape)
            yield ""
            marks = list(shape.marks)
            if shape.kind == "terminal":
                yield rf"\coordinate ({node}) at {_point(x, y)};"
            else:
                styles = [
                    _STYLES.get(shape.kind, shape.kind),
                    *["highlight"] * (shape.name in self.sheet.highlight),
                ]
                styles += [self.sheet.shades[shape.name]] if shape.name in self.sheet.shades else []
                yield from _outline(shape, node, styles, marks)
            for mark in marks:
                yield _label(mark, shape, node)
                if mark.role == "size":
                    foot = _point(mark.x - x - 0.17, mark.y - y + SIZE_DROP - 0.27)
                    yield rf"\draw ({node}) ++{foot} -- +(0.34,0.54);"
            for tag in shape.tags:
                flag, name = flag_of(shape, tag)
                outline = " -- ".join(f"+{_point(a - x, b - y)}" for a, b in flag)
                yield rf"\draw[tag] ({node}) {outline} -- cycle;"
                yield _label(name, shape, node)
            if shape.inside is not None:
                yield from self.blocks(shape.inside)

    def wires(self, drawing: Drawing) -> Iterator[str]:
        for arrow in arrows(drawing):
            yield self._wire(arrow)
            for mark in (arrow.slot.mark, arrow.name):
                if mark and mark.lettering.text and arrow.target:
                    yield _label(mark, arrow.target, self.nodes[id(arrow.target)])
        for shape in drawing.shapes:
            if shape.inside is not None:
                yield from self.wires(shape.inside)

    def margins(self) -> Iterator[str]:
        for mark in self.sheet.marks:
            yield ""
            if mark.role == "key":
                left, bottom, *size = swatch_of(mark)
                yield rf"\draw[{mark.lettering.text}] {_point(left, bottom)} rectangle +{_point(*size)};"
            style, x = (
                ("note, right", mark.x - mark.lettering.width / 2)
                if mark.role == "key"
                else ("title", mark.x)
            )
            yield rf"\node[{style}] at {_point(x, mark.y)} {{{tex_of(mark.lettering)}}};"

    def _wire(self, arrow: Arrow) -> str:
        """Return a wire whose first and last corners are given by -| or |-, so that they stay square."""
        first, *bends = arrow.bends
        start = self._on(arrow.source, first)
        if arrow.is_branch and arrow.source:
            x, y = _centre(arrow.source)
            start = f"({self.nodes[id(arrow.source)]}) ++{_point(first[0] - x, first[1] - y)} node[dot] {{}}"
        steps = [("--", _point(*bend)) for bend in bends] + [("--", self._on(arrow.target, arrow.tip))]
        if bends:
            steps[-2:] = [("|-" if arrow.slot.dx else "-|", steps[-1][1])]
        if len(bends) > 2:
            steps[:2] = [("-|" if first[1] == bends[0][1] else "|-", steps[1][1])]
        elif len(bends) == 2 and not arrow.is_branch:
            steps[0] = "--", f"++{_point(bends[0][0] - first[0], 0)}"
        return rf"\draw{'[wire]' * arrow.has_head} {start} {' '.join(map(' '.join, steps))};"

    def _on(self, shape: Shape | None, point: tuple[float, float]) -> str:
        """Return a point by the side of a block that it lies on."""
        if shape is None:
            return _point(*point)
        node, (x, y), box = self.nodes[id(shape)], _centre(shape), shape.box
        if shape.kind == "terminal":
            return f"({node})"
        dx = (point[0] > x) - (point[0] < x) if box.bottom < point[1] < box.top else 0
        dy = 0 if dx else 1 if point[1] > y else -1
        shift = point[0] - x - dx * box.width / 2, point[1] - y - dy * (box.top - box.bottom) / 2
        return f"({f'[shift={{{_point(*shift)}}}]' if any(shift) else ''}{node}.{_SIDES[dx, dy]})"

    def _new_node(self, shape: Shape) -> str:
        """Return a name in the few characters that TikZ allows."""
        stem = re.sub(r"[^A-Za-z0-9]+", "-", shape.name).strip("-")[:40] or "block"
        name, count = stem, 1
        while name in self.nodes.values():
            name = f"{stem}-{(count := count + 1)}"
        self.nodes[id(shape)] = name
        return name


def _outline(shape: Shape, node: str, styles: list[str], marks: list[Mark]) -> Iterator[str]:
    """Yield a block's node. It takes from `marks` the text in its middle."""
    (x, y), box = _centre(shape), shape.box
    size, text = f"size={{{box.width}}}{{{box.top - box.bottom}}}", ""
    if shape.kind == "triangle":
        base, tip = ("west", "east")[:: shape.facing]
        yield rf"\node[{size}] ({node}) at {_point(x, y)} {{}};"
        yield rf"\draw[{', '.join(styles)}] ({node}.north {base}) -- ({node}.{tip}) -- ({node}.south {base}) -- cycle;"
        return
    if marks and (marks[0].x, marks[0].y) == (x, y):
        styles, text = [*styles, _font(marks[0], shape)], tex_of(marks.pop(0).lettering)
    yield rf"\node[{', '.join(styles)}, {size}] ({node}) at {_point(x, y)} {{{text}}};"


def _label(mark: Mark, shape: Shape, node: str) -> str:
    x, y = _centre(shape)
    style, place = _font(mark, shape), mark.x
    # TeX's letters are narrower than those that were measured, so keep the end that matters in its place.
    is_beside = mark.role == "port" and abs(mark.y - y) < (shape.box.top - shape.box.bottom) / 2 - 0.9
    if mark.role == "signal" or is_beside or (mark.role == "name" and "note" in style):
        side = (1 if mark.x > x else -1) * (-1 if is_beside else 1) if mark.role != "name" else shape.facing
        style, place = f"{style}, {'right' if side > 0 else 'left'}", mark.x - side * mark.lettering.width / 2
    return rf"\path ({node}) +{_point(place - x, mark.y - y)} node[{style}] {{{tex_of(mark.lettering)}}};"


def _font(mark: Mark, shape: Shape) -> str:
    if is_small_print(mark, shape):
        return "note"
    if mark.lettering.outline is None:
        return "word"
    return {"formula": "formula", "signal": "signal"}.get(mark.role, "word")


def _centre(shape: Shape) -> tuple[float, float]:
    return (shape.box.left + shape.box.right) / 2, (shape.box.bottom + shape.box.top) / 2


def _point(x: float, y: float) -> str:
    return f"({round(x, 2) + 0:g},{round(y, 2) + 0:g})"
