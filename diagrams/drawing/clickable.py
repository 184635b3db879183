"""Drawings for a web page, in which each block and wire can be clicked."""

from __future__ import annotations

import html
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import bdsim
from bdsim.block import Block
from matplotlib.path import Path

from ..seeking.diagram import copy_diagram
from .abridging import Folded, shown_levels
from .formulas import formula_of
from .layout.geometry import Drawing
from .layout.lettering import CELL, formula
from .render import laid_out, painted, shades_of
from .scene import Detail
from .selecting import Blocks
from .sheet import corners, inches_for

_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C", Path.CLOSEPOLY: "Z"}
_FORMULA_SIZE = 18.0
_WIDTH = 6.0  # inches: half of a laptop's screen, and somewhat less than a sheet of paper
_BLOCKS_IN_WIDTH = 14  # a drawing with more blocks than this gets wider as well as taller

Output = tuple[str, int]
"""The full name of a block, and the number of an output."""


def clickable_svgs(
    diagram: bdsim.BlockDiagram, signals: Mapping[Output, str], marked: list[str]
) -> list[str]:
    """Return an <svg> element, and a second with the subsystems open if there are any. The `marked` are coloured.

    An unpainted shape of the class "block" or "wire" lies over each, with its block's full name as `data-block`.
    A wire has the names of its `signals` as `data-signals`, and the box of a group its first block as `data-fold`.
    """
    top = copy_diagram(diagram)
    blocks, svgs = Blocks(top), list[str]()
    closed, opened = (blocks.select(expand, (), None, set()) for expand in (False, True))
    for selection in [closed] if closed == opened else [closed, opened]:
        shown = {
            prefix + str(b.name): b for prefix, level in shown_levels(top, selection) for b in level.blocks
        }
        width = _WIDTH * max(1, len(shown) / _BLOCKS_IN_WIDTH) ** 0.5
        try:
            drawing = laid_out(top, selection, Detail(), width, insist=False)
        except ValueError:  # too large. The closed drawing may yet be of use
            if svgs:
                break
            raise
        coloured = {blocks.drawn_as(block, selection) for block in blocks.named("highlight", marked)}
        shades = shades_of(top, selection) if selection.plant else {}
        figure = painted(drawing, coloured, shades, None, max(_WIDTH / 2, inches_for(drawing)))
        svg = figure.to_bytes("svg").decode()
        picture = re.sub(r"^.*?(?=<svg)|<metadata>.*?</metadata>|</svg>\s*$", "", svg, flags=re.DOTALL)
        picture = picture.replace("<svg", f'<svg style="--inches: {figure.get_figwidth():.2f}"', 1)
        (left, _, _, upper), cell = figure.sheet.extent, CELL * figure.sheet.scale
        folds = {name: block for name, block in shown.items() if isinstance(block, Folded)}
        layer = "".join(_targets(drawing, signals, folds))
        svgs.append(
            f'{picture}<g transform="scale({cell:g} {-cell:g}) translate({-left:g} {-upper:g})">{layer}</g></svg>'
        )
    return svgs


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


def _targets(drawing: Drawing, signals: Mapping[Output, str], folds: Mapping[str, Folded]) -> Iterator[str]:
    def inside(name: str, member: Block) -> str:
        return name.removesuffix(str(folds[name].name)) + str(member.name)

    lines: dict[Output, list[Sequence[tuple[float, float]]]] = defaultdict(list)
    for link, points, _ in drawing.wires:
        source = drawing.shapes[link.source]
        name = source.name.removesuffix(f"[{link.port}]") if source.kind == "terminal" else source.name
        lines[name, link.port].append(corners(points))
    for index, shape in enumerate(drawing.shapes):
        name, (left, bottom, right, top) = shape.name, shape.box
        for tag in shape.tags:
            x, y = shape.slot_of(tag)[:2]
            lines[tag.source, tag.port].append([(x - shape.facing * tag.reach, y), (x, y)])
        if shape.kind != "terminal":
            for port, (x, y, length, _) in drawing.spare_outlets(index).items():
                lines[name, port].insert(0, [(x, y), (x + shape.facing * length, y)])
            fold = (
                f' data-fold="{html.escape(inside(name, folds[name].members[0]))}"' if name in folds else ""
            )
            yield (
                f'<rect class="block" data-block="{html.escape(name)}"{fold} x="{left}" y="{bottom}" '
                f'width="{right - left}" height="{top - bottom}"/>'
            )
        if shape.inside is not None:
            yield from _targets(shape.inside, signals, folds)
    # One path for each signal, so that its colour is even where its wires run together.
    for (name, port), runs in lines.items():
        outputs = (
            [(inside(name, b), p) for b, p in folds[name].carried[port]] if name in folds else [(name, port)]
        )
        names = [signals[output] for output in outputs if output in signals]
        steps = "".join("M" + " ".join(f"{x:g},{y:g}" for x, y in run) for run in runs)
        yield f'<path class="faded" d="{steps}"/>' * (not names)
        yield (
            f'<path class="wire{" unrecorded" * (not names)}" data-block="{html.escape(name)}" '
            f'data-signals="{html.escape(json.dumps(names))}" d="{steps}"/>'
        )
