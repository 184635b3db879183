"""Drawings for a web page, in which each block and wire can be clicked."""

from __future__ import annotations

import html
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import bdsim
from bdsim.block import Block
from matplotlib.path import Path

from .formulas import formula_of
from .layout.geometry import Drawing
from .layout.lettering import CELL, formula
from .render import render
from .sheet import corners

_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C", Path.CLOSEPOLY: "Z"}
_FORMULA_SIZE = 18.0


def clickable_svg(diagram: bdsim.BlockDiagram, *, expand: bool) -> str:
    """Return an <svg> element with an unpainted shape of the class "block" or "wire" over each.

    Each has the full name of its block as `data-block`. A wire has the output that it leaves as `data-port`.
    """
    figure = render(diagram, expand=expand)
    svg = figure.to_bytes("svg").decode()
    picture = re.sub(r"^.*?(?=<svg)|<metadata>.*?</metadata>|</svg>\s*$", "", svg, flags=re.DOTALL)
    left, top = figure.axes[0].get_xlim()[0], figure.axes[0].get_ylim()[1]
    layer = "".join(_targets(figure.drawing))
    transform = f"scale({CELL:g} {-CELL:g}) translate({-left:g} {-top:g})"
    return f'{picture}<g transform="{transform}">{layer}</g></svg>'


def formula_svg(block: Block) -> str:
    """Return an <svg> element with a block's formula, or "" if it has none in mathtext."""
    lettering = formula(formula_of(block) or "", _FORMULA_SIZE)
    if lettering.outline is None:
        return ""
    steps = "".join(
        _COMMANDS[code] + " ".join(f"{value:.3f}" for value in points) * bool(code != Path.CLOSEPOLY)
        for points, code in lettering.outline.iter_segments(simplify=False)
    )
    width, height = lettering.width + 0.2, lettering.height + 0.2
    return (
        f'<svg width="{width * CELL:.0f}pt" viewBox="{-width / 2:.3f} {-height / 2:.3f} {width:.3f} {height:.3f}" '
        f'role="img" aria-label="{html.escape(lettering.text)}"><path transform="scale(1 -1)" d="{steps}"/></svg>'
    )


def _targets(drawing: Drawing) -> Iterator[str]:
    lines: dict[tuple[str, int], list[Sequence[tuple[float, float]]]] = defaultdict(list)
    for link, points, _ in drawing.wires:
        source = drawing.shapes[link.source]
        name = source.name.removesuffix(f"[{link.port}]") if source.kind == "terminal" else source.name
        lines[name, link.port].append(corners(points))
    for index, shape in enumerate(drawing.shapes):
        left, bottom, right, top = shape.box
        for tag in shape.tags:
            x, y = shape.slot_of(tag)[:2]
            lines[tag.source, tag.port].append([(x - shape.facing * tag.reach, y), (x, y)])
        if shape.kind != "terminal":
            for port, (x, y, length, _) in drawing.spare_outlets(index).items():
                lines[shape.name, port].insert(0, [(x, y), (x + shape.facing * length, y)])
            yield (
                f'<rect class="block" data-block="{html.escape(shape.name)}" x="{left}" y="{bottom}" '
                f'width="{right - left}" height="{top - bottom}"/>'
            )
        if shape.inside is not None:
            yield from _targets(shape.inside)
    # One path for each signal, so that its colour is even where its wires run together.
    for (name, port), runs in lines.items():
        steps = "".join("M" + " ".join(f"{x:g},{y:g}" for x, y in run) for run in runs)
        yield f'<path class="wire" data-block="{html.escape(name)}" data-port="{port}" d="{steps}"/>'
